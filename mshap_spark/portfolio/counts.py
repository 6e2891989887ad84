"""Two measures of the input: the policies at each level, and the ids that repeat."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mshap_spark.checks import Check
from mshap_spark.errors import InputError
from mshap_spark.spark.lazy import Column
from mshap_spark.spark.scan import GroupBy, Measure

MOST_LEVELS = 200_000  # Over all features. The driver holds them, and every task is sent them.

LevelCounts: TypeAlias = dict[str, dict[str | None, int]]  # By feature, then by level. None is missing.


def count_levels(
    columns: Mapping[str, Column], keys: Mapping[str, str] | None = None
) -> Measure[LevelCounts]:
    """Count the rows at each level of these text columns. `keys` are their names in other measures."""
    names = list(columns)

    def of_batch(batch: pa.RecordBatch) -> Counter[tuple[str, bytes | None]]:
        counts = (column.cast(pa.binary()).value_counts() for column in batch.columns)  # It may not be UTF-8.
        return Counter(
            {
                (name, level): count
                for name, found in zip(names, counts, strict=True)
                for level, count in zip(found.field(0).to_pylist(), found.field(1).to_pylist(), strict=True)
            }
        )

    def merge(one: Counter, other: Counter) -> Counter:
        if len(one) <= MOST_LEVELS:  # Past the limit, the run is refused anyway.
            one.update(other)
        return one

    def result(found: Counter | None) -> LevelCounts:
        counts: dict[str, Counter[str | None]] = {name: Counter() for name in names}
        for (name, level), count in sorted((found or {}).items(), key=lambda item: item[0][1] or b""):
            counts[name][None if level is None else level.decode(errors="replace")] += count
        if len(found or ()) > MOST_LEVELS:
            widest = max(counts, key=lambda name: len(counts[name]))
            raise InputError(
                f"The features have over {MOST_LEVELS:,} levels, most of them in {widest!r}. Group them."
            )
        return {name: dict(each) for name, each in counts.items()}

    keys = keys or {name: f"levels {j}" for j, name in enumerate(names)}
    return Measure({keys[name]: columns[name] for name in names}, of_batch, merge, result)


class Buyers(NamedTuple):
    """The policies that bought a coverage."""

    n_policies: int
    level_counts: LevelCounts


def count_buyers(bought: Column, levels: Measure[LevelCounts]) -> Measure[Buyers]:
    """Count the rows that have a flag, and count `levels` among them alone."""

    count, merge = levels.of_batch, levels.merge  # `levels` holds Spark columns, which no worker can take.

    def of_batch(batch: pa.RecordBatch) -> tuple[int, Any]:
        own = batch.filter(batch["bought"])
        return len(own), count(own.drop_columns("bought"))

    return Measure(
        {**(levels.columns or {}), "bought": bought},
        of_batch,
        lambda one, other: (one[0] + other[0], merge(one[1], other[1])),
        lambda found: Buyers(found[0] if found else 0, levels.result(found and found[1])),
    )


class _Repeats(NamedTuple):
    n_rows: int
    example: bytes | None  # The first of their ids, in alphabetical order.


def repeated_ids(policy_id: Column) -> Measure[Check]:
    """Warn of rows that share an id. They stay: a policy may have one for each period or vehicle."""

    def by_id(batch: pa.RecordBatch) -> dict[str, Any]:
        ids = batch["policy_id"].drop_null().cast(pa.binary())
        return {"key": ids, "rows": np.ones(len(ids))}

    def of_batch(ids: pa.RecordBatch) -> _Repeats:
        repeats = ids.filter(pc.greater(ids["rows"], 1))
        return _Repeats(int(pc.sum(repeats["rows"]).as_py() or 0), pc.min(repeats["key"]).as_py())

    def merge(one: _Repeats, other: _Repeats) -> _Repeats:
        examples = (each.example for each in (one, other) if each.example is not None)
        return _Repeats(one.n_rows + other.n_rows, min(examples, default=None))

    def result(found: _Repeats | None) -> Check:
        if found is None or found.example is None:
            return Check("repeated_ids", 0, 0, "No id is repeated.", blocking=False)
        example = found.example.decode(errors="replace")
        message = f"{found.n_rows:,} rows share their id with another, such as {example!r}. Each is priced."
        return Check("repeated_ids", found.n_rows, 0, message, blocking=False)

    return Measure({"policy_id": policy_id}, of_batch, merge, result, GroupBy(by_id, ["rows"]))
