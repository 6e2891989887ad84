"""Write challenger_prices: each policy's contributions under the challenger, less those under the champion.

Each side is split by mSHAP around its own mean over this book. A coverage that the challenger leaves as it is
cancels, so it is skipped.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.performance.book import Book
from mshap_spark.analyses.performance.config import CHALLENGER, CHAMPION, Subject
from mshap_spark.analyses.performance.pricing import Model, mapped, with_prices
from mshap_spark.analyses.performance.tables import CHALLENGER_PRICES
from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.attribution.effects import weights_in
from mshap_spark.attribution.premium import Allocation, Product, product_of
from mshap_spark.attribution.total import Share
from mshap_spark.parts import PREMIUM, split_role
from mshap_spark.portfolio.features import features_as_arrays
from mshap_spark.portfolio.places import Place
from mshap_spark.runs.run import Run
from mshap_spark.spark.batches import array_column, vector
from mshap_spark.spark.measures import totals
from mshap_spark.spark.scan import Measure, scan
from mshap_spark.stats.alignment import union, widen

_WHOLE = Subject(None, PREMIUM)
_SHORT = 0.5  # Years.


class Premiums(NamedTuple):
    """Sums over the whole book, by model."""

    means: dict[tuple[str, str | None], float]  # By coverage too, among its buyers. None is the total.
    take_up: dict[str | None, float]
    totals: dict[str, float]  # For the book's exposure.
    short_to_long: float  # The challenger over the champion on short policies, against the same on long ones.

    @property
    def mean_change(self) -> float:
        return self.means[CHALLENGER, None] - self.means[CHAMPION, None]


def premiums(book: Book, mean_by: str) -> Measure[Premiums]:
    layout = book.layout

    def of_batch(batch: pa.RecordBatch) -> dict[Any, Any]:
        weights, years, sums = weights_in(batch, mean_by), vector(batch, "exposure"), dict[Any, Any]()
        for model in layout.columns:
            prices = layout.prices(batch, model)
            for (coverage, part), each in prices.items():
                if part == PREMIUM:
                    sums[model, coverage] = weights @ np.nan_to_num(each), weights @ ~np.isnan(each)
            sums[model] = np.array([years, (years > 0) & (years < _SHORT), years >= _SHORT]) @ prices[_WHOLE]
        return sums

    @np.errstate(all="ignore")
    def result(sums: dict[Any, Vector]) -> Premiums:
        by_model = {model: sums.pop(model) for model in layout.columns}
        _, short, long = by_model[CHALLENGER] / by_model[CHAMPION]
        return Premiums(
            {key: total / (weight or 1) for key, (total, weight) in sums.items()},
            {name: weight / sums[CHAMPION, None][1] for (_, name), (_, weight) in sums.items()},
            {model: each[0] for model, each in by_model.items()},
            short / long,
        )

    return totals(of_batch, book.columns).then(result)


@dataclass(frozen=True)
class _Side:
    """One coverage under the champion or the challenger."""

    model: str
    coverage: str | None
    parts: Mapping[str, tuple[str, Model]]  # Each with the column of its prices, which names it.
    shifts: Mapping[str, float]

    @property
    def features(self) -> list[str]:
        return union(*(model.part.features for _, model in self.parts.values()))

    @property
    def exposure_features(self) -> dict[str, str]:
        inputs = ((part, each) for part, (_, model) in self.parts.items() for each in model.part.inputs)
        return {part: each.column for part, each in inputs if each.is_exposure}

    @property
    def product(self) -> Product:
        bases = {name: (model.part.link, model.part.base_value) for name, (_, model) in self.parts.items()}
        return product_of(bases, self.features, self.exposure_features, self.shifts)

    def bought(self, batch: pa.RecordBatch) -> Array:
        return next(iter(self.parts.values()))[1].bought(batch)

    def shap(self, batch: pa.RecordBatch, known: dict[str, Matrix]) -> dict[str, Matrix]:
        """`known` keeps each model's values for the batch, since both sides may have that model."""
        known |= {key: model.shap(batch) for key, model in self.parts.values() if key not in known}
        return {
            name: widen(known[key], model.part.features, self.features)
            for name, (key, model) in self.parts.items()
        }


def challenger_prices(run: Run, book: Book, sums: Premiums) -> DataFrame:
    assert book.rows is not None
    layout, traits = book.layout, run.record.state.features | book.added
    shares = _shares(run, book, sums, list(traits))
    carried = ["policy_id", "exposure", "feature_values", "feature_levels", "kept_values"]

    def of_batch(batch: pa.RecordBatch) -> pa.RecordBatch:
        values, known = np.zeros((len(batch), len(traits))), dict[str, Matrix]()
        for side, share in shares:
            own = share.contributions(side.bought(batch), side.shap(batch, known), len(traits))
            values += own if side.model == CHALLENGER else -own
        prices = [layout.prices(batch, model)[_WHOLE] for model in (CHAMPION, CHALLENGER)]
        split = array_column(values) if shares else pa.nulls(len(batch), pa.list_(pa.float64()))
        return pa.record_batch([*batch.select(carried).columns, *map(pa.array, prices), split], names)

    names = [*carried, "premium", "challenger_premium", "contributions"]
    priced = with_prices(book.rows, book.models).select("*", *features_as_arrays(traits))
    added = F.array(*map(F.lit, book.added)).cast("array<string>")
    return mapped(priced, of_batch, CHALLENGER_PRICES.schema_of(names)).withColumns(
        {"mean_change": F.lit(sums.mean_change), "added_features": added}
    )


def _sides(book: Book) -> list[_Side]:
    columns, sides = book.layout.columns, []
    if not set(columns[CHALLENGER].values()) <= set(book.models):  # A column of prices has no features.
        return []
    changed = (role for role, key in columns[CHALLENGER].items() if columns[CHAMPION].get(role) != key)
    for coverage in dict.fromkeys(split_role(role)[0] for role in changed):
        for model, own in columns.items():
            keys = {split_role(role)[1]: key for role, key in own.items() if split_role(role)[0] == coverage}
            sides.append(_Side(model, coverage, {p: (key, book.models[key]) for p, key in keys.items()}, {}))
    return sides


def _shares(run: Run, book: Book, sums: Premiums, names: list[str]) -> list[tuple[_Side, Share]]:
    settings, sides = run.config.attribution, _sides(book)
    if any(side.exposure_features for side in sides):
        shifts = _means(run, book, sides, _exposure_shap)
        sides = [
            replace(side, shifts=dict(zip(side.exposure_features, own, strict=True)))
            for side, own in zip(sides, shifts, strict=True)
        ]
    raw = [np.zeros(len(side.features)) for side in sides]
    if sides and settings.alpha_rule == "centred":  # No other rule reads the means.
        raw = _means(run, book, sides, lambda side, shap: side.product.raw(shap))
    shares = []
    for side, means in zip(sides, raw, strict=True):
        flag = run.record.state.coverages[side.coverage].place.flag if side.coverage else None
        place = Place(0, {}, list(map(names.index, side.features)), flag)
        allocation = Allocation(
            side.product, settings.alpha_rule, sums.means[side.model, side.coverage], means
        )
        shares.append((side, Share(place, allocation, sums.take_up[side.coverage])))
    return shares


def _exposure_shap(side: _Side, shap: Mapping[str, Matrix]) -> Matrix:
    columns = [shap[part][:, side.features.index(name)] for part, name in side.exposure_features.items()]
    return np.array(columns).reshape(len(columns), len(next(iter(shap.values())))).T


def _means(
    run: Run, book: Book, sides: list[_Side], terms: Callable[[_Side, Mapping[str, Matrix]], Matrix]
) -> list[Vector]:
    """Return each side's means of some terms over its buyers. That takes a pass of SHAP."""
    assert book.rows is not None
    mean_by = run.config.attribution.mean

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        sums, known = {}, dict[str, Matrix]()
        for k, side in enumerate(sides):
            weights = weights_in(batch, mean_by)[side.bought(batch)]
            sums[str(k)] = np.append(weights.sum(), weights @ terms(side, side.shap(batch, known)))
        return sums

    [found] = scan(book.rows, totals(of_batch))
    return [found[str(k)][1:] / (found[str(k)][0] or 1) for k in range(len(sides))]
