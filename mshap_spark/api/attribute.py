"""`attribute`: add each row's premium and contributions to a Spark DataFrame, with no tables written."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.api.pricing import Pricing, from_own_mean
from mshap_spark.api.reference import Reference
from mshap_spark.attribution.mshap import require_rule
from mshap_spark.attribution.policies import allocation_of
from mshap_spark.attribution.scoring import Scorer
from mshap_spark.attribution.tasks import task_count
from mshap_spark.checks import enforce
from mshap_spark.config import MOST_BACKGROUND, ConfigSource, GatesConfig, Mean
from mshap_spark.display.terminal import money, note
from mshap_spark.errors import InputError, listing, plural
from mshap_spark.models.loading import load_part
from mshap_spark.models.part import Part
from mshap_spark.portfolio.columns import Columns, column_key
from mshap_spark.portfolio.portfolio import Portfolio, match, require_small_enough
from mshap_spark.portfolio.price_gate import try_on_sample
from mshap_spark.portfolio.profile import profile
from mshap_spark.portfolio.unseen_levels import unseen_levels
from mshap_spark.spark.errors import worker_errors

_ADDED = ("premium", "expected_value", "contributions", "feature_names")
_FEWEST_ROWS = 1_000  # A smaller frame gets a warning: it is more likely some quotes than a book.


class _Default(str):
    """Marks an argument that the caller left out, so that a reference run's setting can replace it."""


_ABSOLUTE, _ROWS = _Default("absolute"), _Default("rows")


def attribute(
    spark_frame: DataFrame,
    frequency: Any = None,
    severity: Any = None,
    *,
    exposure_as: str | None = None,
    exposure: str | None = None,
    alpha: str = _ABSOLUTE,
    mean: str = _ROWS,
    background: int | None = None,
    max_unseen_share: float = GatesConfig().max_unseen_share,
    reference: ConfigSource | None = None,
    run_id: str | None = None,
    variables: Mapping[str, Any] | None = None,
) -> DataFrame:
    """Add `premium`, `expected_value`, `contributions` and their `feature_names` to every row.

    Each model is a part from `load_part`, or anything that it takes; a bare frequency model needs
    `exposure_as`. Contributions start from the frame's own mean, by rows and by the `absolute` rule.

    For quotes, give a config as `reference`. Each row is then explained as a policy of that book's latest
    complete run, or of `run_id`, whose models and settings are used for any that are left out.
    """
    _check_arguments(spark_frame, alpha, background)
    models = {"frequency": frequency, "severity": severity}
    if reference is None:
        run = None
        _check_own_mean(mean, exposure, run_id is not None or variables is not None)
        parts = {
            role: _part(role, model, exposure_as, exposure).interventional(background)
            for role, model in models.items()
        }
    else:
        run = Reference.opened(reference, run_id, variables, spark_frame.sparkSession)
        run.require_settings(None if mean is _ROWS else mean, background)
        parts = _parts_of(run, models, exposure_as, exposure)
    require_small_enough(parts.values())
    roles = {"exposure": exposure} if exposure and run is None else {}
    book, n_policies = _checked(match(Columns(spark_frame, "the frame"), parts, roles), run, max_unseen_share)

    n_tasks = task_count(book, n_policies)
    if run:
        allocation = allocation_of(run.record)
        rule = allocation.rule if alpha is _ABSOLUTE else alpha
        pricing = Pricing(Scorer.of(book), replace(allocation, rule=rule))
    else:
        with worker_errors():
            pricing = from_own_mean(book, n_policies, n_tasks, str(alpha), str(mean))
        _warn_if_small(n_policies, pricing.allocation.expected_value)
    rows = book.columns.frame.repartition(n_tasks).withColumn("priced", pricing.column(book))
    return rows.select(
        *(F.col(column_key(j)).alias(name) for j, name in enumerate(spark_frame.columns)),
        F.col("priced.premium"),
        F.lit(pricing.allocation.expected_value).alias("expected_value"),
        F.col("priced.contributions"),
        F.lit(book.features).alias("feature_names"),
    )


def _checked(book: Portfolio, run: Reference | None, max_unseen_share: float) -> tuple[Portfolio, int]:
    """Apply the start stage's gates, and return the prepared portfolio and its number of rows."""
    found = profile(book)
    n_policies = found.n_policies
    book = run.prepared(found.book) if run else found.book.prepared()
    checks = [*found.checks, *unseen_levels(book, n_policies, max_unseen_share)]
    checks += try_on_sample(book, n_policies, lambda _: None)
    enforce(checks)
    for check in checks:
        if not check.passed:
            note(check.message)
    return book, n_policies


def _warn_if_small(n_policies: int, mean: float) -> None:
    if n_policies < _FEWEST_ROWS:
        rows = f"{n_policies:,} {plural('row', n_policies)}"
        warnings.warn(
            f"The frame has only {rows}, and the contributions start "
            f"from its own mean premium, {money(mean, mean)}, not from a book's. To explain quotes against a "
            "book, give the config of a finished run as `reference`.",
            stacklevel=3,
        )


def _check_arguments(frame: Any, alpha: str, background: Any) -> None:
    if not isinstance(frame, DataFrame):
        raise InputError("attribute takes a Spark DataFrame. Make one with spark.createDataFrame.")
    require_rule(alpha)
    if background is not None and (type(background) is not int or not 1 <= background <= MOST_BACKGROUND):
        raise InputError(
            f"background is a number of rows to draw, up to {MOST_BACKGROUND:,}. "
            "Give rows of your own to load_part."
        )
    if taken := [name for name in frame.columns if name.lower() in _ADDED]:
        raise InputError(f"The frame already has {listing(taken)}, which attribute adds. Rename that first.")


def _check_own_mean(mean: str, exposure: str | None, names_a_run: bool) -> None:
    if names_a_run:
        raise InputError("run_id and variables belong to a reference run. Give its config as `reference`.")
    if mean not in get_args(Mean) or (mean == "exposure" and exposure is None):
        raise InputError("mean is 'rows', or 'exposure' together with the exposure column's name.")


def _parts_of(
    run: Reference, models: Mapping[str, Any], exposure_as: str | None, exposure: str | None
) -> dict[str, Part]:
    """Return the given models with the reference run's options, and that run's own for any left out."""
    parts = {}
    for role, model in models.items():
        if model is None:
            part = run.part(role)
        elif isinstance(model, Part):
            part = _part(role, model, exposure_as, exposure)
        else:
            options = run.options(role)
            if exposure_as and role == "frequency":
                options["exposure_as"] = exposure_as
            part = load_part(model, exposure=exposure or run.exposure, **options)
            part = _part(role, part, None, None)
        parts[role] = part if part.has_background else part.interventional(run.record.background)
    return parts


def _part(role: str, model: Any, exposure_as: str | None, exposure: str | None) -> Part:
    """Load a model, or check a loaded part, for one role. `exposure_as` applies only to the frequency."""
    exposure_as = exposure_as if role == "frequency" else "none"
    if model is None:
        raise InputError(f"attribute needs the {role} model, or a `reference` to take it from.")
    if not isinstance(model, Part):
        if exposure_as is None:
            raise InputError("Say how the frequency model's training used exposure, with exposure_as.")
        model = load_part(model, exposure_as, exposure=exposure)
    elif role == "frequency" and exposure_as is not None:
        raise InputError("The frequency part is already loaded. Give exposure_as to load_part instead.")
    if exposure and any(each.answers_to(exposure) and not each.is_exposure for each in model.inputs):
        raise InputError(
            f"The {role} part reads {exposure!r} as it stands, so its price is not for a year. "
            f"Give exposure={exposure!r} to load_part too."
        )
    return replace(model, title=f"The {role} model")
