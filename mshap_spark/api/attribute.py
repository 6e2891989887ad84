"""`attribute`: add each row's premium and contributions to a Spark DataFrame, with no tables written."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.api.coverages import (
    from_own_means,
    from_reference,
    loading_columns,
    read_coverages,
    read_loadings,
    with_premium,
)
from mshap_spark.api.reference import Reference
from mshap_spark.attribution.mshap import require_rule
from mshap_spark.attribution.tasks import task_count
from mshap_spark.checks import enforce
from mshap_spark.config import MOST_BACKGROUND, ConfigSource, GatesConfig, Mean
from mshap_spark.display.terminal import money, note
from mshap_spark.errors import InputError, listing, plural
from mshap_spark.models.loading import load_part
from mshap_spark.models.part import Part
from mshap_spark.parts import PARTS, PREMIUM, SEVERITY, Coverage, split_role
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.keys import column_key
from mshap_spark.portfolio.portfolio import Makeup, Portfolio, match, require_small_enough
from mshap_spark.portfolio.price_gate import try_on_sample
from mshap_spark.portfolio.profile import profile
from mshap_spark.portfolio.unseen_levels import unseen_levels
from mshap_spark.spark.errors import worker_errors

_ADDED = ("premium", "expected_value", "contributions", "feature_names")
_OF_LOADINGS = ("loadings", "loading_names", "price")
_FEWEST_ROWS = 1_000  # A smaller frame gets a warning: it is more likely some quotes than a book.


class _Default(str):
    """Marks an argument that the caller left out, so that a reference run's setting can replace it."""


_ABSOLUTE, _ROWS = _Default("absolute"), _Default("rows")


def attribute(
    spark_frame: DataFrame,
    frequency: Any = None,
    severity: Any = None,
    *,
    premium: Any = None,
    coverages: Mapping[str, Mapping[str, Any]] | None = None,
    loadings: Sequence[Mapping[str, Any]] | None = None,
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

    Each model is a part from `load_part`, or anything that it takes; a bare frequency or premium model needs
    `exposure_as`. Contributions start from the frame's own mean, by rows and by the `absolute` rule.

    In place of the two parts, give one `premium` model, or `coverages` as in the config. With `loadings`,
    also as in the config, the rows get `loadings`, `loading_names` and `price` too.

    For quotes, give a config as `reference`. Each row is then explained as a policy of that book's latest
    complete run, or of `run_id`, whose models and settings are used for any that are left out.
    """
    _check_arguments(spark_frame, alpha, background)
    run = (
        None
        if reference is None
        else Reference.opened(reference, run_id, variables, spark_frame.sparkSession)
    )
    given = {"frequency": frequency, "severity": severity, PREMIUM: premium}
    makeup, models = _makeup(
        {part: each for part, each in given.items() if each is not None}, coverages, loadings, run
    )
    _require_free_names(spark_frame, [*_ADDED, *(_OF_LOADINGS if makeup.loadings else ())])
    if run is None:
        _check_own_mean(mean, exposure, run_id is not None or variables is not None)
        parts = {
            role: _part(role, model, exposure_as, exposure).interventional(background)
            for role, model in models.items()
        }
    else:
        run.require_settings(None if mean is _ROWS else mean, background)
        parts = _parts_of(run, models, exposure_as, exposure)
    require_small_enough(parts.values())
    roles = {"exposure": exposure} if exposure and run is None else {}
    matched = match(Columns(spark_frame, "the frame"), parts, roles, makeup=makeup)
    book, n_policies = _checked(matched, run, max_unseen_share)

    if run:
        priced = list(from_reference(book, run, run.rule(None if alpha is _ABSOLUTE else alpha)))
    else:
        with worker_errors():
            priced = list(from_own_means(book, n_policies, str(alpha), str(mean)))
    expected_value = float(sum(each.take_up * each.buyers_mean for each in priced))
    if run is None:
        _warn_if_small(n_policies, expected_value)
    rows = with_premium(book.columns.frame.repartition(task_count(book, n_policies)), book, priced)
    return rows.select(
        *(F.col(column_key(j)).alias(name) for j, name in enumerate(spark_frame.columns)),
        "premium",
        F.lit(expected_value).alias("expected_value"),
        "contributions",
        F.lit(book.features).alias("feature_names"),
        *loading_columns(book),
    )


def _makeup(
    given: dict[str, Any], coverages: Any, loadings: Any, run: Reference | None
) -> tuple[Makeup, dict[str, Any]]:
    """Return what the price is made of, and the models by role. None stands for the reference run's own."""
    if (coverages is not None and given) or (PREMIUM in given and len(given) > 1):
        raise InputError("Give frequency and severity, or premium, or coverages, but only one of the three.")
    named, models = read_coverages(coverages) if coverages is not None else ((), given)
    if run is None:
        roles = list(models) if named or PREMIUM in given else PARTS
        return Makeup(named, read_loadings(loadings or [])), {role: models.get(role) for role in roles}
    theirs = tuple(Coverage(*own.coverage[:3]) for own in run.record.state.coverages.values())
    if not set(models) <= set(run.record.roles) or (named and named != theirs):
        raise InputError(
            f"The reference run {run.record.run_id!r} has other coverages or parts: "
            f"{', '.join(run.record.roles)}. Leave the models out to use that run's own."
        )
    loadings = run.record.state.settings.get("loadings", []) if loadings is None else loadings
    return Makeup(theirs, read_loadings(loadings)), {role: models.get(role) for role in run.record.roles}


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


def _require_free_names(frame: DataFrame, added: list[str]) -> None:
    if taken := [name for name in frame.columns if name.lower() in added]:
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
            if exposure_as and _is_yearly(role):
                options["exposure_as"] = exposure_as
            part = load_part(model, exposure=exposure or run.exposure, **options)
            part = _part(role, part, None, None)
        parts[role] = part if part.has_background else part.interventional(run.record.background)
    return parts


def _part(role: str, model: Any, exposure_as: str | None, exposure: str | None) -> Part:
    """Load a model, or check a loaded part, for one role. `exposure_as` does not apply to a severity."""
    exposure_as = exposure_as if _is_yearly(role) else "none"
    if model is None:
        raise InputError(f"attribute needs the {role} model, or a `reference` to take it from.")
    if not isinstance(model, Part):
        if exposure_as is None:
            raise InputError(f"Say how the {role} model's training used exposure, with exposure_as.")
        model = load_part(model, exposure_as, exposure=exposure, part=split_role(role)[1])
    elif _is_yearly(role) and exposure_as is not None:
        raise InputError(f"The {role} part is already loaded. Give exposure_as to load_part instead.")
    if exposure and any(each.answers_to(exposure) and not each.is_exposure for each in model.inputs):
        raise InputError(
            f"The {role} part reads {exposure!r} as it stands, so its price is not for a year. "
            f"Give exposure={exposure!r} to load_part too."
        )
    return replace(model, title=f"The {role} model")


def _is_yearly(role: str) -> bool:
    return split_role(role)[1] != SEVERITY
