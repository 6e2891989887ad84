"""The rows of table_fit, table_fit_by_price and relativity_interactions."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from mshap_spark.analyses.relativities import tables as t
from mshap_spark.analyses.relativities.fit import SUMS, Fit
from mshap_spark.analyses.relativities.rows import level_rows, stacked
from mshap_spark.analyses.relativities.terms import PartTable, Term
from mshap_spark.storage.table import Table


def of_fit(tables: Sequence[PartTable], fits: Mapping[str, Fit]) -> dict[Table, pd.DataFrame]:
    makers = {t.TABLE_FIT: _by_level, t.TABLE_FIT_BY_PRICE: _by_tenth, t.RELATIVITY_INTERACTIONS: _by_cell}
    return {
        key: stacked([rows for each in tables for rows in make(each, fits[each.part])])
        for key, make in makers.items()
    }


def _by_level(table: PartTable, fit: Fit) -> Iterator[pd.DataFrame]:
    for each in table.factors:
        yield level_rows(each).assign(**_sums(table, fit, (each.feature,)))[each.has_policies]


def _by_tenth(table: PartTable, fit: Fit) -> Iterator[pd.DataFrame]:
    yield pd.DataFrame(
        {"part": table.part, "tenth": np.arange(1, 11)} | dict(zip(SUMS, fit.by_tenth, strict=True))
    )


def _by_cell(table: PartTable, fit: Fit) -> Iterator[pd.DataFrame]:
    """A pair has a row for every two of its factors' levels, so that an engine always finds a value."""
    for pair in table.pairs:
        others = level_rows(pair.second)[["feature", "level", "level_order"]].add_prefix("other_")
        rows = level_rows(pair.first).merge(others, how="cross")
        rows = rows.assign(relativity=pair.values.ravel(), **_sums(table, fit, pair.features))
        yield rows[np.outer(pair.first.shown, pair.second.shown).ravel()]


def _sums(table: PartTable, fit: Fit, term: Term) -> dict[str, np.ndarray]:
    sums = dict(zip(SUMS, fit.by_level[:, table.places[term]], strict=True))
    return sums | {"n_policies": sums["n_policies"].astype(np.int64)}
