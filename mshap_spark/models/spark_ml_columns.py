"""Follow a Spark ML pipeline's columns back to the portfolio's, and work them out in NumPy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from mshap_spark.arrays import Vector
from mshap_spark.errors import InputError
from mshap_spark.models.axes import NO_PRICE, LevelAxis, require_priced
from mshap_spark.models.blackbox import NoExactMethod
from mshap_spark.models.features import SOURCE_NUMBER, Feature, features_called, positional_names
from mshap_spark.models.levels import NamedLevels
from mshap_spark.models.rows import Rows
from mshap_spark.models.spark_ml_files import Stage, as_array

_REFUSED = np.inf  # What a step gives where Spark would raise an error, or drop the row.
_NO_NUMBERS = "VectorAttributeRewriter", "ColumnPruner"  # RFormula's stages that only rename or drop.
_WAY_OUT = "A stage of its pipeline refuses that. Recode those policies, or train with handleInvalid='keep'."


@dataclass(frozen=True, eq=False)
class Slot:
    """One number in the pipeline: a feature as it is read, or a step applied to another slot."""

    feature: int
    source: "Slot | LevelAxis | None" = None
    step: Callable[[Vector, Feature], Vector] | None = None

    def then(self, step: Callable[..., Vector], *settings: Any) -> "Slot":
        return Slot(self.feature, self, partial(step, *settings))


@dataclass(frozen=True)
class Assembly:
    """Works out the vector that the last stage is given."""

    slots: Sequence[Slot]
    features: list[Feature]  # One for each slot.

    def __call__(self, rows: Rows) -> Rows:
        @cache
        def numbers(slot: Slot) -> Vector:
            if isinstance(slot.source, LevelAxis):
                return slot.source(rows).astype(np.float64)
            if slot.source is None or slot.step is None:
                return rows.numbers(slot.feature)
            found = slot.step(numbers(slot.source), rows.features[slot.feature])
            if np.isinf(found).any():
                require_priced(rows, slot.feature, np.where(np.isinf(found), NO_PRICE, 0), _WAY_OUT)
            return found

        columns = list(map(numbers, self.slots))
        numbers.cache_clear()  # It refers to itself, so its arrays would wait for the garbage collector.
        return Rows(self.features, columns)

    def takes_null(self, features: list[Feature], j: int, must_fill: bool) -> bool:
        """Try a null in one feature. `must_fill` says that the last stage cannot price NaN."""
        own = replace(self, slots=[slot for slot in self.slots if slot.feature == j])
        nulls = [np.array([-1 if feature.levels else np.nan]) for feature in features]
        try:
            return not (np.isnan(own(Rows(features, nulls)).columns).any() and must_fill)
        except InputError:
            return False


class Trace:
    """Finds the stage that made each column. Raises NoExactMethod at one that it cannot work out."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.features: list[Feature] = []
        self.has_gaps = False  # Whether a stage may refuse a number.
        self._makers = {name: stage for stage in stages for name in stage.columns("output")}
        self._found: dict[str, list[Slot]] = {}
        for stage in stages:
            if not (stage.columns("output") or stage.kind in _NO_NUMBERS):  # It may change any column.
                raise _unknown(stage)

    def is_made(self, column: str) -> bool:
        return column in self._makers

    def labels_of(self, column: str) -> list[str] | None:
        """Return the labels that a column's numbers stand for, if a StringIndexer made it."""
        stage = self._makers.get(column)
        if stage is None or stage.kind != "StringIndexerModel":
            return None
        saved = stage.data
        return (
            saved["labelsArray"][stage.columns("output").index(column)]
            if "labelsArray" in saved
            else saved["labels"]
        )

    def bare_vector(self, size: int) -> list[Slot]:
        """Read a vector that was made outside the pipeline, and so has no names."""
        self.features = features_called(positional_names(size))
        return [Slot(j) for j in range(size)]

    def slots(self, column: str) -> list[Slot]:
        if column not in self._found:
            is_made = self.is_made(column)
            self._found[column] = self._made(column) if is_made else [Slot(self._add(column))]
        return self._found[column]

    def _add(self, column: str, levels: NamedLevels | None = None) -> int:
        if any(feature.name == column for feature in self.features):
            raise NoExactMethod(f"reads {column!r} in two ways")
        self.features.append(Feature(column, column, levels, dtype="object" if levels else SOURCE_NUMBER))
        return len(self.features) - 1

    def _made(self, column: str) -> list[Slot]:
        stage = self._makers[column]
        keeps = stage.params.get("handleInvalid") == "keep"
        if stage.kind == "VectorAssembler":
            slots = [slot for name in stage.columns("input") for slot in self.slots(name)]
            return (
                slots if keeps else [slot.then(_required) if slot.source is None else slot for slot in slots]
            )
        if stage.kind not in (*_STEPS, "StringIndexerModel"):
            raise _unknown(stage)
        k = stage.columns("output").index(column)
        source = stage.columns("input")[k]
        if stage.kind != "StringIndexerModel":
            inputs = self.slots(source)
            is_choosy = stage.kind not in ("ImputerModel", "StandardScalerModel")
            self.has_gaps |= is_choosy and not all(self.features[slot.feature].levels for slot in inputs)
            return _STEPS[stage.kind](inputs, stage, k, keeps)
        if self.is_made(source):
            raise NoExactMethod(f"indexes {source!r}, which another stage makes")
        levels = NamedLevels(tuple(self.labels_of(column) or ()))
        j, rest = self._add(source, levels), len(levels.names) if keeps else NO_PRICE
        return [Slot(j, LevelAxis(j, levels, rest, rest))]


def _unknown(stage: Stage) -> NoExactMethod:
    return NoExactMethod(f"has a {stage.kind.removesuffix('Model')} stage, which only Spark can work out")


def _required(x: Vector, _: Feature) -> Vector:
    return np.where(np.isnan(x), _REFUSED, x)


def _index(size: int, keeps: bool, x: Vector, _: Feature) -> Vector:
    return np.where((x >= 0) & (x < size), np.floor(x), size if keeps else _REFUSED)


def _equals(index: int, x: Vector, _: Feature) -> Vector:
    return (x == index).astype(np.float64)


def _one_hot(slots: list[Slot], stage: Stage, k: int, keeps: bool) -> list[Slot]:
    size = stage.data["categorySizes"][k]
    index = slots[0].then(_index, size, keeps)
    return [index.then(_equals, place) for place in range(size + keeps - stage.params["dropLast"])]


def _filled(marker: float, value: float, x: Vector, feature: Feature) -> Vector:
    """Spark casts the mean to the column's own type, so a column of integers gets a whole number."""
    cast = np.trunc(value) if str(feature.dtype).startswith("int") else value
    return np.where(np.isnan(x) | (x == marker), np.float32(value) if feature.dtype == "float32" else cast, x)


def _imputer(slots: list[Slot], stage: Stage, k: int, _: bool) -> list[Slot]:
    value = stage.data[stage.columns("input")[k]]
    return [slots[0].then(_filled, float(stage.params["missingValue"]), value)]


def _bucket(splits: Vector, keeps: bool, x: Vector, _: Feature) -> Vector:
    inside = np.searchsorted(splits[1:-1], x, "right")
    found = np.where((x < splits[0]) | (x > splits[-1]), _REFUSED, inside)
    return np.where(np.isnan(x), len(splits) - 1 if keeps else _REFUSED, found)


def _bucketizer(slots: list[Slot], stage: Stage, k: int, keeps: bool) -> list[Slot]:
    splits = stage.params["splitsArray"][k] if "inputCols" in stage.params else stage.params["splits"]
    return [slots[0].then(_bucket, np.array(splits, np.float64), keeps)]


def _scaled(mean: float, scale: float, x: Vector, _: Feature) -> Vector:
    return (x - mean) * scale


def _scaler(slots: list[Slot], stage: Stage, *_: Any) -> list[Slot]:
    means, deviations = (as_array(stage.data[key]) for key in ("mean", "std"))
    _require_size(slots, len(means))
    scales = np.divide(1, deviations, out=np.zeros(len(slots)), where=deviations != 0)
    return [
        slot.then(_scaled, mean if stage.params["withMean"] else 0, scale if stage.params["withStd"] else 1)
        for slot, mean, scale in zip(slots, means, scales, strict=True)
    ]


def _looked_up(values: Vector, codes: Vector, keeps: bool, x: Vector, _: Feature) -> Vector:
    at = np.searchsorted(values, x).clip(max=len(values) - 1)
    return np.where(values[at] == x, codes[at], len(values) if keeps else _REFUSED)


def _vector_indexer(slots: list[Slot], stage: Stage, _: int, keeps: bool) -> list[Slot]:
    _require_size(slots, stage.data["numFeatures"])
    maps = {j: np.array(sorted(pairs), np.float64).T for j, pairs in stage.data["categoryMaps"]}
    return [slot.then(_looked_up, *maps[j], keeps) if j in maps else slot for j, slot in enumerate(slots)]


def _require_size(slots: Sequence[Slot], size: int) -> None:
    if len(slots) != size:
        raise NoExactMethod("reads a column of vectors")


def assembly_of(slots: Sequence[Slot], features: list[Feature]) -> Assembly:
    _require_size(slots, len(features))
    return Assembly(slots, features)


_STEPS: dict[str, Callable[[list[Slot], Stage, int, bool], list[Slot]]] = {
    "OneHotEncoderModel": _one_hot,
    "ImputerModel": _imputer,
    "Bucketizer": _bucketizer,
    "StandardScalerModel": _scaler,
    "VectorIndexerModel": _vector_indexer,
}
