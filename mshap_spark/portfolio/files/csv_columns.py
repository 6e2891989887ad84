"""The second pass over a CSV: find rows of totals, dashes that mean zero, and how the ids are written.

Each needs a whole column, and needs the decimal mark that the first pass (csv_files.py) found.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from operator import or_

from mshap_spark.config import PortfolioConfig
from mshap_spark.portfolio.columns import WHOLE_DOUBLE, Columns
from mshap_spark.portfolio.files.csv_rows import positions
from mshap_spark.portfolio.files.dialect import Dialect
from mshap_spark.portfolio.files.totals import LABEL, STEMS, Cells, Sheet, find_totals
from mshap_spark.portfolio.numbers import is_dash, trimmed, unit
from mshap_spark.spark.lazy import Column, DataFrame, F
from mshap_spark.text.cells import tidy
from mshap_spark.text.numbers import DASH

MOST_SUSPECTS = 1_000


def inspect_columns(
    rows: DataFrame,
    dialect: Dialect,
    section: PortfolioConfig,
    needed: Sequence[str],
    numbers: Sequence[str],
    title: str,
) -> None:
    """Fill in the dialect's `zero_dashes`, `totals` and `ids_as_written`."""
    frame = rows.select(*positions(dialect)).toDF(*dialect.names)
    columns = Columns(frame, title, None, dialect.decimal, section.null_values or ())
    key, _, described = roles_in(section, needed, numbers)
    stats = _column_stats(columns, numbers, key, _is_suspect(columns, described))
    judge_columns(stats, partial(_suspects, columns, described), dialect, section, needed, numbers, title)


def roles_in(
    section: PortfolioConfig, needed: Sequence[str], numbers: Sequence[str]
) -> tuple[str | None, list[str], list[str]]:
    """Return the id's column, those of exposure and claims, and those that describe a policy."""
    summable = section.exposure, section.claim_count, section.claim_amount
    measures = [name for name in summable if name and name in numbers]
    key = section.id if section.id in needed else None
    return key, measures, [name for name in needed if name not in measures]


def judge_columns(
    stats: Mapping[tuple[str, str], float],
    suspects_by: Callable[[str], list[Cells]],
    dialect: Dialect,
    section: PortfolioConfig,
    needed: Sequence[str],
    numbers: Sequence[str],
    title: str,
) -> None:
    """Do the same from `_column_stats`. `suspects_by` lists the possible totals, by size in a column."""
    key, measures, described = roles_in(section, needed, numbers)
    dialect.zero_dashes = [name for name in numbers if _dash_is_zero(stats, name, name in measures)]
    at = dialect.names.index
    summed = [name for name in numbers if stats["count", name] > stats["stray", name] - stats["dash", name]]
    if summed and stats["suspects", ""]:
        sheet = Sheet(
            n_rows=int(stats["rows", ""]),
            sums={at(name): stats["sum", name] for name in summed},
            counts={at(name): int(stats["count", name]) for name in summed},
            features=[at(name) for name in described if name != key],
            measures=[at(name) for name in measures if name],
            id=at(key) if key else None,
            exposure=at(section.exposure) if section.exposure in summed and section.exposure else None,
            decimal=dialect.decimal,
        )
        largest = next((name for name in measures if name in summed), None) or summed[0]
        suspects = suspects_by(largest)
        stripped = [_stripped(row, section.null_values or ()) for row in suspects]
        totals = find_totals(stripped, sheet, title)
        dialect.totals = [list(row) for row, cells in zip(suspects, stripped, strict=True) if cells in totals]
    if key:
        labels = [row[at(key)] or "" for row in dialect.totals]
        n_labels = sum(bool(tidy(label)) and not re.match(WHOLE_DOUBLE, tidy(label)) for label in labels)
        dialect.ids_as_written = 0 < stats["whole", key] < stats["ids", key] - n_labels


def _column_stats(
    columns: Columns, numbers: Sequence[str], key: str | None, is_suspect: Column
) -> dict[tuple[str, str], float]:
    """Count and sum the columns in one Spark job. The keys are (statistic, column name)."""
    sums = {("rows", ""): F.count("*"), ("suspects", ""): F.count_if(is_suspect)}
    columns = columns.with_numbers(numbers)
    for name in numbers:
        cell, value = columns.raw(name), columns.number(name)
        is_stray = value.isNull() & columns.is_filled(name)
        sums |= {
            ("stray", name): F.count_if(is_stray),
            ("count", name): F.count(value),
            ("sum", name): F.sum(value),
            ("zero", name): F.count_if(value.eqNullSafe(0) & ~cell.rlike(DASH)),
            ("dash", name): F.count_if(is_stray & is_dash(cell)),
            ("padded", name): F.count_if(value.isNull() & cell.rlike(rf"{DASH}\h{{2}}")),  # Excel pads it.
            ("money", name): F.count_if(value.isNotNull() & (unit(cell).isNotNull() | cell.contains("("))),
        }
    if key:
        sums["ids", key] = F.count_if(columns.is_filled(key))
        sums["whole", key] = F.count_if(trimmed(columns.raw(key)).rlike(WHOLE_DOUBLE))
    values = columns.frame.agg(*sums.values()).collect()[0]
    return {name: value or 0 for name, value in zip(sums, values, strict=True)}


def _dash_is_zero(stats: Mapping[tuple[str, str], float], name: str, is_measure: bool) -> bool:
    """Whether a dash in this column means 0, as it does in accounts.

    It does if Excel padded every dash, or if the column holds money, exposure or claims and has no written
    zero. Otherwise it may well mean unknown.
    """
    if not stats["dash", name]:
        return False
    is_accounting = is_measure or stats["money", name] > 0
    return stats["padded", name] == stats["dash", name] or (is_accounting and not stats["zero", name])


def _is_suspect(columns: Columns, described: Sequence[str]) -> Column:
    """True for a row that could be a total: it has a label like "Total", or a blank in `described`."""
    text = F.lower(F.concat_ws(";", *columns.frame.columns))
    gaps = [~columns.is_filled(name).eqNullSafe(True) for name in described]
    return F.array_contains(F.array(reduce(or_, map(text.contains, STEMS)) & text.rlike(LABEL), *gaps), True)


def _suspects(columns: Columns, described: Sequence[str], largest: str) -> list[Cells]:
    """Collect the rows that could be totals. The largest go first, since totals are among them."""
    rows = columns.frame.where(_is_suspect(columns, described))
    n_filled = F.array_size(F.array_compact(F.array(*rows.columns)))
    ranked = rows.orderBy(F.abs(columns.number(largest)).desc_nulls_last(), n_filled, *rows.columns)
    return [tuple(row) for row in ranked.limit(MOST_SUSPECTS).collect()]


def _stripped(row: Cells, null_values: Sequence[str]) -> Cells:
    blanks = {"", *(text.strip().lower() for text in null_values)}
    cells = (tidy(cell or "") for cell in row)
    return tuple(None if cell.lower() in blanks else cell for cell in cells)
