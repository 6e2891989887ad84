"""What each group of a term holds, in words."""

from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd

from mshap_spark.runs.records import Record
from mshap_spark.stats.factors import banded

_MOST_NAMED = 6


def merged(levels: pd.DataFrame, label: Callable[[str], str]) -> Iterator[tuple[str, float]]:
    """Yield each group's label and factor, rejoining the levels into which a pair has cut it."""
    bands, others = (levels[(levels["level_kind"] == "band") == is_band] for is_band in (True, False))
    is_new = (bands["group_id"].diff() != 0) | (bands["level_order"].diff() != 1)
    for _, run in bands.groupby(is_new.cumsum()):
        low, high = run["level_from"].iloc[0], run["level_to"].iloc[-1]
        yield (
            label(banded("", filter(pd.notna, (low, high))).names[int(pd.notna(low))]),
            run["factor"].iloc[0],
        )
    for _, group in others.groupby("group_id", sort=False):
        yield ", ".join(group["level"]), group["factor"].iloc[0]


def cells_of(record: Record, group: pd.DataFrame, first: pd.DataFrame, second: pd.DataFrame) -> list[str]:
    """Describe one group of a pair as blocks of cells, the most policies first.

    `first` and `second` are the two features' own rows. Levels of the first that go with the same levels
    of the second make one block.
    """

    def text(levels: pd.DataFrame, orders: tuple[int, ...]) -> str:
        name, own = levels["feature"].iloc[0], levels[levels["level_order"].isin(orders)].assign(group_id=1)
        labels = (each for each, _ in merged(own, partial(record.level_label, name)))
        return f"{record.label(name)} {', '.join(labels)}"

    occupied = [each["level_order"][each["n_policies"] > 0] for each in (first, second)]
    group = group[group["level_order"].isin(occupied[0]) & group["other_level_order"].isin(occupied[1])]
    rows = group.groupby("level_order").agg(others=("other_level_order", tuple), n=("n_policies", "sum"))
    blocks = rows.reset_index().groupby("others").agg(own=("level_order", tuple), n=("n", "sum"))
    blocks = blocks[blocks["n"] > 0].sort_values("n", ascending=False, kind="stable")
    named = [
        f"{text(first, row.own)} with {text(second, row.Index)}" for row in blocks[:_MOST_NAMED].itertuples()
    ]
    n_others = blocks["n"][_MOST_NAMED:].sum()
    return [*named, f"and {n_others:,} more policies, in the workbook"] if n_others else named
