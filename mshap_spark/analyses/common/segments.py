"""Add up any terms by the levels of every feature and kept column, in one measure."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from mshap_spark.analyses.common.bin_sums import band_sample
from mshap_spark.analyses.common.structure import MOST_VALUES
from mshap_spark.arrays import Array, Matrix
from mshap_spark.attribution.policies import Policies
from mshap_spark.portfolio.features import FeatureTraits, feature_key
from mshap_spark.runs.records import Record
from mshap_spark.spark.scan import Measure
from mshap_spark.stats.bands import automatic_edges
from mshap_spark.stats.binning import as_typed, bands_of
from mshap_spark.stats.factors import MISSING, banded, natural_key, number_text
from mshap_spark.stats.level_means import exposure_weights

MOST_LEVELS = 2_000  # A column with more is left out.
_MOST_CODES = 200  # A kept column of whole numbers may be a code, so it keeps more values apart.
_NUMBERS, _TIMES = ("bigint", "double"), ("date", "timestamp_ntz")

Terms = Callable[[pa.RecordBatch], Iterable[tuple[Array | slice, Matrix]]]
_Sums = dict[str | None, Matrix] | None  # By level. None if there are too many.


class Segmenter(NamedTuple):
    """A column whose levels split the book into segments."""

    name: str
    key: str  # Its name in a batch.
    is_text: bool
    is_kept: bool = False
    is_flag: bool = False
    is_float32: bool = False
    edges: tuple[float, ...] | None = None  # Of its bands. Without them, each value is a level.

    def levels_in(self, batch: pa.RecordBatch) -> tuple[Array, Sequence[str | None]]:
        """Return each policy's position in a list of levels, and that list."""
        column = batch[self.key]
        if self.edges is not None:
            codes = bands_of(column.to_numpy(zero_copy_only=False), self.edges, self.is_float32)
            return codes, [*banded(self.name, self.edges).names, None]
        encoded = column.dictionary_encode("encode")
        return encoded.indices.to_numpy(), list(map(self._text, encoded.dictionary.to_pylist()))

    def in_order(self, levels: Iterable[str | None]) -> list[str | None]:
        names = banded(self.name, self.edges).names if self.edges is not None else None
        key: Callable[[str], Any] = names.index if names else natural_key
        return sorted(levels, key=lambda level: (1,) if level is None else (0, key(level)))

    def _text(self, value: str | float | None) -> str | None:
        if value is None or isinstance(value, str):
            return value
        if self.is_flag:
            return "yes" if value else "no"
        return number_text(as_typed(np.array([value]), self.is_float32)[0])


class LevelTotals(NamedTuple):
    levels: list[str]
    sums: Matrix  # By set of terms, term and level.


def segmenters(record: Record, added: Mapping[str, FeatureTraits] | None = None) -> dict[Segmenter, Column]:
    """Return a run's features, then any `added` ones, then its kept columns, with no bands yet.

    The frame needs the features as x0, x1… and `kept_values`. A kept date is grouped by its month.
    """
    traits, found = record.state.features | dict(added or {}), {}
    for j, (name, each) in enumerate(traits.items()):
        if not each.is_exposure:
            is_flag = each.is_flag or each.dtype == "bool"
            own = Segmenter(name, feature_key(j), each.is_categorical, False, is_flag, each.is_float32)
            found[own] = each.unmarked_column(F.col(own.key))
    for j, (name, kind) in enumerate(zip(record.kept_names or (), record.kept_types or (), strict=True)):
        if name not in traits:
            text = F.col("kept_values")[j]
            value = text.cast("double") if kind in _NUMBERS else text.substr(1, 7) if kind in _TIMES else text
            found[Segmenter(name, f"kept{j}", kind not in _NUMBERS, is_kept=True)] = value
    return found


def sample_for_bands(policies: Policies) -> Measure[pd.DataFrame]:
    """Sample part_shap as the relativities do, so that the automatic bands are theirs."""
    more = {
        e.name: column for e, column in segmenters(policies.record).items() if e.is_kept and not e.is_text
    }
    return band_sample(policies.traits, policies.frame, policies.record.n_policies, more=more)


def with_bands(
    columns: Mapping[Segmenter, Column], samples: Sequence[pd.DataFrame], bands: Mapping[str, Any]
) -> dict[Segmenter, Column]:
    """Band each numeric column that has many values. `bands` is relativities.bands."""

    def edges(each: Segmenter) -> tuple[float, ...] | None:
        if each.is_text or bands.get(each.name) == "values":
            return None
        if each.name in bands:
            return tuple(bands[each.name])
        sample = next(found for found in samples if each.name in found)
        present = sample[sample[each.name].notna()]
        values, weights = present[each.name].to_numpy(), exposure_weights(present.iloc[:, -1].to_numpy())
        is_code = each.is_kept and (values % 1 == 0).all()
        has_few = len(np.unique(values)) <= (_MOST_CODES if is_code else MOST_VALUES)
        return None if has_few else tuple(automatic_edges(values, weights))

    return {each._replace(edges=edges(each)): column for each, column in columns.items()}


def by_segment(
    by: Mapping[Segmenter, Column], terms: Terms, columns: Mapping[str, Column]
) -> Measure[dict[Segmenter, LevelTotals | None]]:
    """Add up sets of terms by level. Each set is some of a batch's rows, and their (terms, rows) values.

    A column with too many levels gets None.
    """
    listed = list(by)

    def of_batch(batch: pa.RecordBatch) -> list[_Sums]:
        levels = [each.levels_in(batch) for each in listed]
        sums: list[list[Any]] = [[] for _ in listed]
        for rows, values in terms(batch):
            for found, (codes, names) in zip(sums, levels, strict=True):
                if len(names) <= MOST_LEVELS:
                    own = codes[rows].astype(np.intp)
                    found.append([np.bincount(own, term, len(names)) for term in values])
        return [_by_level(names, found) for found, (_, names) in zip(sums, levels, strict=True)]

    def result(found: list[_Sums] | None) -> dict[Segmenter, LevelTotals | None]:
        return {each: _totals(each, sums) for each, sums in zip(listed, found or (), strict=False)}

    def merge(one: list[_Sums], other: list[_Sums]) -> list[_Sums]:
        return list(map(_added, one, other))

    return Measure({**columns, **{each.key: column for each, column in by.items()}}, of_batch, merge, result)


def filled_levels(levels: Sequence[str], counts: Array) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield the position of each level that has policies, and the start of its row in a table."""
    for k in np.flatnonzero(counts).tolist():
        yield k, {"level": levels[k], "level_order": k + 1, "n_policies": int(counts[k])}


def _by_level(levels: Sequence[str | None], sums: list[Any]) -> _Sums:
    if len(levels) > MOST_LEVELS:
        return None
    found: dict[str | None, Matrix] = {}
    for level, own in zip(levels, np.moveaxis(np.array(sums, np.float64), -1, 0), strict=True):
        found[level] = found.get(level, 0) + own  # 0.0 and -0.0 are one level.
    return found


def _added(one: _Sums, other: _Sums) -> _Sums:
    if one is None or other is None or len(one.keys() | other.keys()) > MOST_LEVELS:
        return None
    return one | {level: one.get(level, 0) + sums for level, sums in other.items()}


def _totals(segmenter: Segmenter, sums: _Sums) -> LevelTotals | None:
    if sums is None:
        return None
    levels, missing = segmenter.in_order(sums), MISSING
    while missing in sums:  # A real level may be spelt so.
        missing = f"({missing})"
    labels = [missing if level is None else level for level in levels]
    return LevelTotals(labels, np.stack([sums[level] for level in levels], axis=-1))
