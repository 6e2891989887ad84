"""One pass over a frame that computes any number of measures.

A measure names the columns that it needs, turns each batch into a small state, and merges two states.
The design follows deequ: Schelter and others, "Automating Large-Scale Data Quality Verification".
`measures.py` and `sampling.py` build the common ones.
"""

import math
import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar, cast
from uuid import uuid4

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mshap_spark.errors import InputError
from mshap_spark.spark.batches import enlarged
from mshap_spark.spark.lazy import Column, DataFrame, F, SparkSession

Result = TypeVar("Result")
Other = TypeVar("Other")

_FAN_IN = 8  # The most states of one measure that meet in one place. A wide cluster merges them in rounds.
_ERROR = -1  # In place of a measure's position, when the state is an InputError.


class GroupBy(NamedTuple):
    """Sums by a key that can have as many values as the book has rows. Spark adds them up, not Python."""

    rows: Callable[[pa.RecordBatch], Mapping[str, Any]]  # Returns `key`, as bytes, and each of the sums.
    sums: Sequence[str]


@dataclass(frozen=True)
class Measure(Generic[Result]):
    """`of_batch`, `merge` and `group_by` run on the workers. `result` runs on the driver."""

    columns: Mapping[str, Column] | None  # Name in a batch → expression. None means all the frame's.
    of_batch: Callable[[pa.RecordBatch], Any]
    merge: Callable[[Any, Any], Any]
    result: Callable[[Any], Result]  # From the merged state, which is None if there were no rows.
    # With this, `of_batch` sees each key once, with its totals and a 64-bit `hash`, in place of the rows.
    group_by: GroupBy | None = None
    key: Hashable = None  # Measures with equal keys have equal states. See `SharedScans`.

    def then(self, convert: Callable[[Result], Other]) -> "Measure[Other]":
        """Return the same measure with its result converted."""
        changed: dict[str, Any] = {"result": lambda state: convert(self.result(state))}
        return cast("Measure[Other]", replace(self, **changed))

    def with_key(self, *key: Hashable) -> "Measure[Result]":
        """Let stages share this measure. The key must hold every setting that its state depends on."""
        return replace(self, key=key)


def by_name(*names: str) -> dict[str, Column]:
    """Return a measure's `columns`, for columns that the frame already has."""
    return {name: F.col(name) for name in names}


def cluster_width(spark: SparkSession) -> int:
    """Return the number of tasks that keeps the cluster busy. Serverless does not tell its cores."""
    setting = str(spark.conf.get("spark.sql.shuffle.partitions"))
    return int(setting) if setting.isdigit() else 200  # Databricks may say "auto".


def scan(frame: DataFrame, *measures: Measure[Any], n_tasks: int | None = None) -> list[Any]:
    """Compute the measures in one pass, and return their results in order.

    `n_tasks` spreads the rows evenly first, which pays only if a measure is slow.
    """
    states = _states(frame, measures, n_tasks)
    return [measure.result(state) for measure, state in zip(measures, states, strict=True)]


class SharedScans:
    """Lets stages that run in one process share their passes.

    Each pass also computes the measures that later stages have announced. Their states are kept by key,
    so those stages need no pass of their own. Run alone, a stage makes its own pass and gets the same result.
    """

    def __init__(self) -> None:
        self._states: dict[Hashable, Any] = {}

    def has(self, measure: Measure[Any]) -> bool:
        return measure.key in self._states

    def scan(
        self, frame: DataFrame, *measures: Measure[Any], ahead: Callable[[], Iterable[Measure[Any]]] = tuple
    ) -> list[Any]:
        """As `scan`. `ahead` returns the announced measures, and is called only if a pass is needed."""
        keyed = {measure.key or object(): measure for measure in measures}
        keys = list(keyed)
        assert len(keys) == len(measures)
        states = dict(self._states)
        if not keyed.keys() <= states.keys():
            keyed = {measure.key: measure for measure in ahead() if measure.key} | keyed
            wanted = {key: measure for key, measure in keyed.items() if key not in states}
            states |= zip(wanted, _states(frame, list(wanted.values()), None), strict=True)
            self._states |= {key: states[key] for key, measure in wanted.items() if measure.key}
        return [keyed[key].result(states[key]) for key in keys]


class _WorkerMeasure(NamedTuple):
    """What a worker needs of a measure. Spark's columns cannot be pickled."""

    names: list[str]
    positions: list[int]
    of_batch: Callable[[pa.RecordBatch], Any]
    merge: Callable[[Any, Any], Any]
    group_by: GroupBy | None

    def add(self, so_far: Any, state: Any) -> Any:
        if state is None or so_far is None:  # None is the state of no rows.
            return so_far if state is None else state
        return self.merge(so_far, state)


def _states(frame: DataFrame, measures: Sequence[Measure[Any]], n_tasks: int | None) -> list[Any]:
    """Return each measure's merged state.

    Between the steps, a row is either one pickled state or, for a `group_by`, one key with its sums.
    """
    rows, sent = _selected(frame, measures)
    width = cluster_width(frame.sparkSession)
    sums = [f"sum{j}" for j in range(max(len(each.group_by.sums) if each.group_by else 0 for each in sent))]
    rows = rows.repartition(n_tasks) if n_tasks else rows.coalesce(width)
    states = rows.mapInArrow(partial(_measure_rows, sent, sums), _schema(sums))
    if sums:
        totals = states.groupBy("measure", "is_state", "key").agg(*(F.sum(name).alias(name) for name in sums))
        hashed = totals.withColumn("hash", F.xxhash64("key"))
        states = hashed.mapInArrow(partial(_merge_rows, sent), _schema([]))
    n_states = width if sums else n_tasks or width
    while n_states > _FAN_IN:
        n_states = math.ceil(n_states / _FAN_IN)
        states = states.repartition(n_states).mapInArrow(partial(_merge_rows, sent), _schema([]))
    merged = _merged(sent, states.toArrow().to_batches())
    if _ERROR in merged:
        raise merged[_ERROR]
    return [merged.get(k) for k in range(len(sent))]


def _selected(frame: DataFrame, measures: Sequence[Measure[Any]]) -> tuple[DataFrame, list[_WorkerMeasure]]:
    """Select every measure's columns. One that several measures need is sent to Python only once."""
    selected: dict[tuple[str, str], tuple[int, Column]] = {}
    sent = []
    for measure in measures:
        columns = by_name(*frame.columns) if measure.columns is None else measure.columns
        positions = [
            selected.setdefault((name, str(column)), (len(selected), column))[0]
            for name, column in columns.items()
        ]
        sent.append(
            _WorkerMeasure(list(columns), positions, measure.of_batch, measure.merge, measure.group_by)
        )
    return frame.select(*(column.alias(f"_{j}") for j, column in selected.values())), sent


def _schema(sums: list[str]) -> str:
    return ", ".join(["measure int, is_state boolean, key binary", *(f"{name} double" for name in sums)])


def _measure_rows(
    measures: list[_WorkerMeasure], sums: list[str], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Yield each measure's state over one partition or, for a `group_by`, its keys and sums."""
    states: dict[int, Any] = {}
    try:
        for batch in enlarged(batches):
            for k, measure in enumerate(measures):
                own = batch.select(measure.positions).rename_columns(measure.names)
                if measure.group_by:
                    found = measure.group_by.rows(own)
                    yield _as_rows(
                        np.full(len(found["key"]), k),
                        False,
                        found["key"],
                        [found[name] for name in measure.group_by.sums],
                        sums,
                    )
                else:
                    states[k] = measure.add(states.get(k), measure.of_batch(own))
    except InputError as error:  # Sent as a value, so that the driver can raise it as it is.
        states = {_ERROR: error}
    yield _pickled(states, sums)


def _merge_rows(
    measures: list[_WorkerMeasure], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    yield _pickled(_merged(measures, batches), [])


def _merged(measures: list[_WorkerMeasure], batches: Iterable[pa.RecordBatch]) -> dict[int, Any]:
    merged: dict[int, Any] = {}
    for batch in batches:
        for k, state in _states_in(measures, batch):
            merged[k] = state if k == _ERROR else measures[k].add(merged.get(k), state)
    return merged


def _states_in(measures: list[_WorkerMeasure], batch: pa.RecordBatch) -> Iterator[tuple[int, Any]]:
    pickled, keyed = batch.filter(batch["is_state"]), batch.filter(pc.invert(batch["is_state"]))
    for k, state in zip(pickled["measure"].to_pylist(), pickled["key"], strict=True):
        yield k, pickle.loads(state.as_buffer())[0]
    for k in keyed["measure"].unique().to_pylist():
        own, group_by = keyed.filter(pc.equal(keyed["measure"], k)), measures[k].group_by
        assert group_by is not None
        totals = {name: own[f"sum{j}"] for j, name in enumerate(group_by.sums)}
        yield k, measures[k].of_batch(pa.record_batch({"key": own["key"], "hash": own["hash"]} | totals))


def _pickled(states: Mapping[int, Any], sums: list[str]) -> pa.RecordBatch:
    # The random id keeps two tasks' equal states apart when Spark groups by key.
    keys = pa.array([pickle.dumps((state, uuid4().bytes)) for state in states.values()], pa.binary())
    return _as_rows(list(states), True, keys, [], sums)


def _as_rows(
    measures: Any, is_state: bool, keys: pa.Array, values: list[Any], sums: list[str]
) -> pa.RecordBatch:
    padded = [*values, *[pa.nulls(len(keys))] * (len(sums) - len(values))]
    columns = {
        "measure": pa.array(measures, pa.int32()),
        "is_state": pa.repeat(is_state, len(keys)),
        "key": keys,
    }
    return pa.record_batch(
        columns | {name: pa.array(each).cast(pa.float64()) for name, each in zip(sums, padded, strict=True)}
    )
