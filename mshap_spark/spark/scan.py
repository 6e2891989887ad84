"""One pass over a frame that computes any number of measures.

A measure names the columns that it needs, turns each batch into a small state, and merges two states.
The design follows deequ: Schelter and others, "Automating Large-Scale Data Quality Verification".
`measures.py` and `sampling.py` build the common ones.
"""

import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.errors import InputError
from mshap_spark.spark.batches import as_batch
from mshap_spark.spark.tasks import cluster_width

Result = TypeVar("Result")
Other = TypeVar("Other")

_SCHEMA = "measure int, shard int, payload binary"
_REFUSED = -1  # In place of a measure's position, when the payload is an InputError.
_MOST_STATES = 16  # Per measure, on the driver. A wider cluster merges them on a worker.
_SHARDS_A_TASK = 32  # A worker holds one shard of regrouped rows at a time.
_BUFFER_ROWS = 200_000  # Regrouped rows are held back until there are this many, so that shards are not tiny.


@dataclass(frozen=True)
class Measure(Generic[Result]):
    """`of_batch`, `merge` and `regroup` run on the workers. `result` runs on the driver."""

    columns: Mapping[str, Column] | None  # By the names that a batch gets. None is all of the frame's.
    of_batch: Callable[[pa.RecordBatch], Any]
    merge: Callable[[Any, Any], Any]
    result: Callable[[Any], Result]  # From the merged state, which is None if there were no rows.
    # For a measure that must see equal keys together, such as a count of repeated ids. It turns a batch into
    # rows with an integer column `hash`, and `of_batch` then gets all the rows of a hash in one batch.
    regroup: Callable[[pa.RecordBatch], pa.Table] | None = None
    key: Hashable = None  # Measures with equal keys have equal states. See `SharedScans`.

    def then(self, convert: Callable[[Result], Other]) -> "Measure[Other]":
        """Return the same measure with its result converted."""
        changed: dict[str, Any] = {"result": lambda state: convert(self.result(state))}
        return cast("Measure[Other]", replace(self, **changed))

    def known_as(self, *key: Hashable) -> "Measure[Result]":
        return replace(self, key=key)


def by_name(*names: str) -> dict[str, Column]:
    """Return a measure's `columns`, for columns that the frame already has."""
    return {name: F.col(name) for name in names}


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


class _Task(NamedTuple):
    """What a worker needs of a measure. Spark's columns cannot be pickled."""

    names: list[str]
    positions: list[int]
    of_batch: Callable[[pa.RecordBatch], Any]
    merge: Callable[[Any, Any], Any]
    regroup: Callable[[pa.RecordBatch], pa.Table] | None

    def add(self, so_far: Any, state: Any) -> Any:
        return state if so_far is None else self.merge(so_far, state)


def _states(frame: DataFrame, measures: Sequence[Measure[Any]], n_tasks: int | None) -> list[Any]:
    rows, tasks = _selected(frame, measures)
    width = cluster_width(frame.sparkSession)
    rows = rows.repartition(n_tasks) if n_tasks else rows.coalesce(width)
    states = rows.mapInArrow(partial(_measure_rows, tasks, width * _SHARDS_A_TASK), _SCHEMA)
    if any(task.regroup for task in tasks):
        shards = states.repartition(width, "measure", "shard").sortWithinPartitions("measure", "shard")
        states = shards.mapInArrow(partial(_measure_shards, tasks), _SCHEMA)
    if max(width, n_tasks or 0) > _MOST_STATES:
        states = states.repartition(1).mapInArrow(partial(_merge_states, tasks), _SCHEMA)
    merged = _merged(tasks, _unpacked(states.toArrow().to_batches()))
    if _REFUSED in merged:
        raise merged[_REFUSED]
    return [merged.get(k) for k in range(len(tasks))]


def _selected(frame: DataFrame, measures: Sequence[Measure[Any]]) -> tuple[DataFrame, list[_Task]]:
    """Select every measure's columns. One that several measures need is sent to Python only once."""
    selected: dict[tuple[str, str], tuple[int, Column]] = {}
    tasks = []
    for measure in measures:
        columns = by_name(*frame.columns) if measure.columns is None else measure.columns
        positions = [
            selected.setdefault((name, str(column)), (len(selected), column))[0]
            for name, column in columns.items()
        ]
        tasks.append(_Task(list(columns), positions, measure.of_batch, measure.merge, measure.regroup))
    return frame.select(*(column.alias(f"_{j}") for j, column in selected.values())), tasks


def _measure_rows(
    tasks: list[_Task], n_shards: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Yield each measure's state over one partition or, for a regrouped measure, its rows by shard."""
    states: dict[int, Any] = {}
    buffers: dict[int, list[pa.Table]] = {k: [] for k, task in enumerate(tasks) if task.regroup}
    try:
        for batch in filter(len, batches):
            for k, task in enumerate(tasks):
                own = batch.select(task.positions).rename_columns(task.names)
                if task.regroup is None:
                    states[k] = task.add(states.get(k), task.of_batch(own))
                    continue
                buffers[k].append(task.regroup(own))
                if sum(map(len, buffers[k])) >= _BUFFER_ROWS:
                    yield _in_shards(k, buffers[k], n_shards)
                    buffers[k] = []
    except InputError as error:  # Sent as a value, so that the driver can raise it as it is.
        states = {_REFUSED: error}
    yield from (_in_shards(k, tables, n_shards) for k, tables in buffers.items() if tables)
    yield _packed((k, 0, state) for k, state in states.items())


def _in_shards(measure: int, tables: list[pa.Table], n_shards: int) -> pa.RecordBatch:
    rows = pa.concat_tables(tables).combine_chunks()
    shards = (rows["hash"].to_numpy() % n_shards).astype(np.int32)
    order = np.argsort(shards, kind="stable")
    found, starts = np.unique(shards[order], return_index=True)
    pieces = zip(found, np.split(order, starts[1:]), strict=False)
    return _packed((measure, shard, rows.take(places)) for shard, places in pieces)


def _measure_shards(tasks: list[_Task], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Turn each shard of regrouped rows into a state. The input is sorted by measure and shard."""

    def states() -> Iterator[tuple[int, int, Any]]:
        for (k, shard), items in groupby(_unpacked(batches), lambda item: item[:2]):
            if k == _REFUSED or tasks[k].regroup is None:
                yield from items
            else:
                yield k, shard, tasks[k].of_batch(as_batch(pa.concat_tables(item[2] for item in items)))

    yield _packed((k, 0, state) for k, state in _merged(tasks, states()).items())


def _merge_states(tasks: list[_Task], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    yield _packed((k, 0, state) for k, state in _merged(tasks, _unpacked(batches)).items())


def _merged(tasks: list[_Task], states: Iterable[tuple[int, int, Any]]) -> dict[int, Any]:
    merged: dict[int, Any] = {}
    for k, _, state in states:
        merged[k] = state if k == _REFUSED else tasks[k].add(merged.get(k), state)
    return merged


def _packed(items: Iterable[tuple[int, int, Any]]) -> pa.RecordBatch:
    schema = pa.schema({"measure": pa.int32(), "shard": pa.int32(), "payload": pa.binary()})
    rows = [{"measure": k, "shard": shard, "payload": pickle.dumps(value)} for k, shard, value in items]
    return pa.RecordBatch.from_pylist(rows, schema)


def _unpacked(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, int, Any]]:
    for batch in batches:
        for k, shard, payload in zip(*batch.columns, strict=True):
            yield k.as_py(), shard.as_py(), pickle.loads(payload.as_buffer())
