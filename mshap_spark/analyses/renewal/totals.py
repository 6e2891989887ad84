"""Add up renewal_changes by group, for the two small tables."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from mshap_spark.analyses.common.bin_sums import band_sample_of
from mshap_spark.analyses.renewal.tables import CHANGE, OF_FEATURE, OF_KEPT, RENEWED, STATUS
from mshap_spark.arrays import Array, Vector
from mshap_spark.attribution.policies import Policies
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.spark.batches import matrix, vector
from mshap_spark.spark.measures import Totals, totals, totals_by
from mshap_spark.spark.scan import Measure, by_name
from mshap_spark.stats.bands import automatic_edges
from mshap_spark.stats.binning import bands_of
from mshap_spark.stats.factors import MISSING, banded, natural_key
from mshap_spark.storage.queries import as_shown

MOST_LEVELS = 220  # A column with more gets no groups. The count is rough, and 200 must pass.
BANDS = (
    "Down over 20%",
    "Down 10 to 20%",
    "Down 5 to 10%",
    "Down 5% or less",
    "No change",
    "Up 5% or less",
    "Up 5 to 10%",
    "Up 10 to 20%",
    "Up over 20%",
)
_EDGES = 1e-9, 0.05 + 1e-9, 0.1 + 1e-9, 0.2 + 1e-9  # A rise of just 5% may be rounded to a little more.
_NO_CHANGE = len(_EDGES)
_FEW_VALUES = 12
_MEANS = "price_before", "price", "policy_change", "rate_change", "loading_change"
_PRICES = "price_before", "price", "rate_change", "loading_change", "contributions"


class Grouping(NamedTuple):
    grouped_by: str
    name: str
    edges: tuple[float, ...] | None = None  # Of its bands. Without them, each value is a level.
    is_float32: bool = False

    @property
    def bands(self) -> tuple[str, ...] | None:
        if self.grouped_by == CHANGE:
            return BANDS
        return None if self.edges is None else banded(self.name, self.edges).names


def groupings(policies: Policies) -> dict[Grouping, Column]:
    """Return the features and kept columns that renewals are grouped by, each with its values."""
    [sample], found, texts = policies.scan(band_sample_of(policies)), {}, {}
    for j, (name, traits) in enumerate(policies.traits.items()):
        if traits.is_categorical:
            texts[Grouping(OF_FEATURE, name)] = traits.held_at(j)
        elif traits.is_flag:
            texts[Grouping(OF_FEATURE, name)] = F.when(traits.held_at(j) == 1, "yes").otherwise("no")
        elif not traits.is_exposure:
            values = sample[name].dropna().to_numpy()
            if len(np.unique(values)) <= _FEW_VALUES and (values % 1 == 0).all() and not traits.markers:
                texts[Grouping(OF_FEATURE, name)] = F.expr(as_shown(f"feature_values[{j}]", "NULL"))
            else:
                edges = tuple(automatic_edges(values, np.ones(len(values))))
                found[Grouping(OF_FEATURE, name, edges, traits.is_float32)] = policies.value(name)
    for j, name in enumerate(policies.record.kept_names or ()):
        if name not in policies.traits:
            texts[Grouping(OF_KEPT, name)] = F.col("kept_values")[j]
    sizes = policies.part_shap.agg(
        F.lit(0), *(F.approx_count_distinct(each, 0.02) for each in texts.values())
    ).collect()[0][1:]
    return found | {key: texts[key] for key, size in zip(texts, sizes, strict=True) if size <= MOST_LEVELS}


def band_of(batch: pa.RecordBatch) -> Array:
    """Return each renewal's position in BANDS."""
    before = vector(batch, "price_before")
    change = vector(batch, "price") - before
    with np.errstate(all="ignore"):
        size = np.nan_to_num(np.abs(change / before))
    return _NO_CHANGE + np.sign(change).astype(int) * np.searchsorted(_EDGES, size)


def group_sums(by: Mapping[Grouping, Column]) -> Measure[list[dict[str, Any]]]:
    """Measure the rows of renewal_groups that hold renewals."""
    listed = list(by)

    def levels(batch: pa.RecordBatch, bands: Array) -> Iterator[pa.Array]:
        yield from (pa.repeat(RENEWED, len(batch)), pa.array(BANDS).take(bands))
        for k, each in enumerate(listed):
            if each.edges is None:
                yield batch[f"g{k}"].cast(pa.string())
            else:
                codes = bands_of(vector(batch, f"g{k}"), each.edges, each.is_float32)
                yield pa.array([*(each.bands or ()), None], pa.string()).take(codes)

    def of_batch(batch: pa.RecordBatch) -> pa.Table:
        bands, terms = band_of(batch), {name: vector(batch, name) for name in _PRICES[:-1]}
        terms |= {
            "n_policies": np.ones(len(batch)),
            "policy_change": matrix(batch, "contributions").sum(axis=1),
        }
        terms |= {
            "n_rising": (bands > _NO_CHANGE).astype(float),
            "n_falling": (bands < _NO_CHANGE).astype(float),
        }
        return pa.concat_tables(_by_level(k, each, terms) for k, each in enumerate(levels(batch, bands)))

    def result(sums: pd.DataFrame) -> list[dict[str, Any]]:
        kinds = [Grouping(STATUS, ""), Grouping(CHANGE, ""), *listed]
        return [row for k, own in sums.groupby("k") for row in _group_rows(kinds[k], own)]

    columns = by_name(*_PRICES) | {f"g{k}": column for k, column in enumerate(by.values())}
    return totals_by(of_batch, ["k", "level"], columns).then(result)


def _by_level(k: int, levels: pa.Array, terms: Mapping[str, Vector]) -> pa.Table:
    encoded = levels.dictionary_encode("encode")
    sums = {name: np.bincount(encoded.indices.to_numpy(), term) for name, term in terms.items()}
    return pa.table({"k": np.full(len(encoded.dictionary), k), "level": encoded.dictionary} | sums)


def _group_rows(grouping: Grouping, sums: pd.DataFrame) -> Iterator[dict[str, Any]]:
    by_level = {None if pd.isna(row["level"]) else row["level"]: row for row in sums.to_dict("records")}
    order = [
        *(grouping.bands or sorted((each for each in by_level if each is not None), key=natural_key)),
        None,
    ]
    for place, level in enumerate(order, 1):
        if own := by_level.get(level):
            yield {
                "grouped_by": grouping.grouped_by,
                "feature": grouping.name or None,
                "level": MISSING if level is None else level,
                "level_order": place,
                **{name: int(own[name]) for name in ("n_policies", "n_rising", "n_falling")},
                **{name: own[name] / own["n_policies"] for name in _MEANS},
            }


def driver_sums(traits: Mapping[str, FeatureTraits]) -> Measure[list[dict[str, Any]]]:
    """Measure the rows of renewal_drivers."""
    summed = {
        "contribution": "contributions",
        "rate_contribution": "rate_contributions",
        "n_changed": "changed",
    }
    changed = F.array(
        *(
            ~each.held_at(j).eqNullSafe(F.col("levels_before" if each.is_categorical else "values_before")[j])
            for j, each in enumerate(traits.values())
        )
    )

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        in_band = 1.0 * (band_of(batch) == np.arange(len(BANDS))[:, None])
        sums = {name: (in_band @ matrix(batch, column)).ravel() for name, column in summed.items()}
        return sums | {"n": in_band.sum(axis=1)}

    def result(found: Totals) -> list[dict[str, Any]]:
        counts, rows = found.pop("n", np.zeros(len(BANDS))), []
        for band, at in [(None, slice(None)), *((name, slice(k, k + 1)) for k, name in enumerate(BANDS))]:
            if n := counts[at].sum():
                sums = {name: each.reshape(len(BANDS), -1)[at].sum(axis=0) for name, each in found.items()}
                rows += [
                    {"band": band, "feature": feature, "n_changed": int(sums["n_changed"][j])}
                    | {name: sums[name][j] / n for name in ("contribution", "rate_contribution")}
                    for j, feature in enumerate(traits)
                ]
        return rows

    return totals(of_batch, by_name(*_PRICES, "rate_contributions") | {"changed": changed}).then(result)
