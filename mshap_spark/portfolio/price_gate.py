"""The price gate: our prices must match what the model's own `predict` gives for the source's own values."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Vector
from mshap_spark.checks import Check
from mshap_spark.errors import InputError, listing
from mshap_spark.links import LINKS
from mshap_spark.models.levels import Levels
from mshap_spark.models.loading import slow_warning
from mshap_spark.models.part import Part
from mshap_spark.models.user_predict import TOLERANCE, as_prices, gaps
from mshap_spark.portfolio import gate_sample
from mshap_spark.portfolio.gate_sample import Sample, as_category, as_given, as_trained
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.portfolio.unpriced import require_all_priced

REBUILD_TOLERANCE = TOLERANCE


def own_predictions(book: Portfolio, role: str, sample: Sample, margins: Vector) -> Iterator[Check]:
    """Check each model of a part against its own predict. Yield the worst result of each check."""
    part, checks = book.parts[role], list[Check]()
    for each in part.members:
        own = margins if each is part else each.explainer.predict_margins(each.rows(sample.converted))
        checks += own_prediction(book, role, each, sample, own)
    checks.sort(key=lambda check: (not check.passed, check.blocking, check.value or 0))
    yield from {check.check: check for check in checks}.values()


def own_prediction(
    book: Portfolio, role: str, part: Part, sample: Sample, margins: Vector
) -> Iterator[Check]:
    """Compare our margins with the model's own predictions for the source's unconverted values.

    Those predictions prove nothing if the source's type differs from the one that the model records. pandas
    then casts the column to training's type, and the model predicts again.
    """
    kept = _known_to(part, sample.converted)
    if not kept.any():
        return
    given = {f.name: as_given(book, f, sample)[kept].reset_index(drop=True) for f in part.inputs}
    margins = margins[kept]
    untouched = {f.name: as_category(f, given[f.name]) for f in part.inputs}
    first = prices = _own_prices(part, untouched, margins)
    if isinstance(first, InputError) or not _worst(part, margins, first) <= TOLERANCE:
        recast = [f for f in part.inputs if f.basis != "source" or isinstance(first, InputError)]
        retyped = untouched | {f.name: as_category(f, as_trained(f, given[f.name])) for f in recast}
        second = _own_prices(part, retyped, margins)
        prices = first if isinstance(second, InputError) else second
        if not (isinstance(first, InputError) or book.columns.decimal) and prices is second:
            yield from _other_types(part, role, untouched, retyped)
    if isinstance(prices, InputError):
        message = f"{part.title} could not be checked against its own predict. {prices}"
        yield Check("own_prediction", None, None, message, blocking=False, part=role, outcome=False)
    else:
        yield _verdict(part, role, margins, prices)


def _known_to(part: Part, policies: pd.DataFrame) -> Array:
    """Mark the policies whose levels training had. We price others as missing, but `predict` may refuse."""
    kept = np.ones(len(policies), bool)
    for feature in part.inputs:
        if isinstance(feature.levels, Levels):
            kept &= ~np.array(list(map(feature.levels.never_saw, policies[feature.column])), bool)
    return kept


def _own_prices(part: Part, columns: dict[str, pd.Series], margins: Vector) -> Vector | InputError:
    try:
        return as_prices(part.link, margins, part.own_prediction(pd.DataFrame(columns)))
    except InputError as refusal:
        return refusal


def _worst(part: Part, margins: Vector, prices: Vector) -> float:
    return float(gaps(part.link, margins, prices).max())


def _other_types(
    part: Part, role: str, given: dict[str, pd.Series], trained: dict[str, pd.Series]
) -> Iterator[Check]:
    def shown(series: pd.Series) -> list[str]:
        return list(map(repr, series.tolist()))

    if names := [
        f.column for f in part.inputs if f.levels and shown(given[f.name]) != shown(trained[f.name])
    ]:
        message = (
            f"{part.title} was trained on {listing(names)} in another type than the portfolio has, or with "
            "another kind of null. It is given training's, so its predict on the unchanged portfolio differs."
        )
        yield Check("training_types", len(names), 0, message, blocking=False, part=role)


def _verdict(part: Part, role: str, margins: Vector, prices: Vector) -> Check:
    errors = gaps(part.link, margins, prices)
    worst, wrong = float(errors.max()), ~(errors <= TOLERANCE)
    message = f"{part.title}: {len(errors):,} prices are within {worst:.1e} of its own predict."
    if wrong.any():
        at = int(np.argmax(np.nan_to_num(errors, nan=np.inf)))
        ours = LINKS[part.link].to_response(margins)[at]
        message = (
            f"{part.title}: {wrong.sum():,} of {len(errors):,} sampled policies would be explained at "
            f"another price than its own predict gives, such as {ours:,.6g} for {prices[at]:,.6g}. "
            "Check its `link`, `levels` and `missing`, and the types of the portfolio's columns."
        )
    return Check("own_prediction", worst, TOLERANCE, message, part=role)


def rebuilds_prediction(role: str, part: Part, margins: Vector, predicted: Vector) -> Check:
    """Compare base plus SHAP with the library's own prediction, never with the trees as we parsed them."""
    errors = gaps(part.link, margins, predicted)
    worst = float(errors.max())
    scale = "relative" if part.link == "identity" else f"on the {part.link} scale"
    message = f"{part.title}: base plus SHAP is within {worst:.1e} ({scale}) of its own prediction"
    message += f" on {len(errors):,} policies."
    if not worst <= REBUILD_TOLERANCE:
        message += (
            f" The limit is {REBUILD_TOLERANCE:.0e}, "
            "so these values would explain another price than the model's."
        )
    return Check("rebuilds_prediction", worst, REBUILD_TOLERANCE, message, part=role)


def try_on_sample(book: Portfolio, n_policies: int, note: Callable[[str], None]) -> Iterator[Check]:
    """Try the gates on a sample before the whole book, and warn of slow models and doubtful types.

    This also compiles the kernel, once, for the workers on this machine.
    """
    for name, own, n_buyers in book.by_coverage(n_policies):
        if n_buyers:
            yield from (replace(check, coverage=name) for check in _try(own, n_buyers, note))


def _try(book: Portfolio, n_policies: int, note: Callable[[str], None]) -> Iterator[Check]:
    require_all_priced(book)
    sample = gate_sample.draw(book, n_policies)
    for role, part in book.parts.items():
        rows = sample.converted[: 10 if part.explainer.slow_because else None]
        margins = part.base_value + part.shap_values(rows).sum(axis=1)
        check = rebuilds_prediction(role, part, margins, part.predict(rows))
        if part.explainer.slow_because:
            note(message := slow_warning(part, rows, n_policies))
            yield Check("exact_method", 1, 0, message, blocking=False, part=role)
            margins = part.explainer.predict_margins(part.rows(sample.converted))
        yield from own_predictions(book, role, sample, margins) if check.passed else [check]
        for doubt in part.doubts(sample.converted):
            yield Check("training_known", 1, 0, doubt, blocking=False, part=role)
