"""Read one local file of quotes with no Spark. It is understood as a portfolio's file would be."""

import io
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from mshap_spark.config import PortfolioConfig
from mshap_spark.config.base import require_local
from mshap_spark.errors import InputError, closest, first_line
from mshap_spark.portfolio.columns import WHOLE_DOUBLE
from mshap_spark.portfolio.files import csv_columns, csv_files, csv_rows, workbooks
from mshap_spark.portfolio.files.data_files import DataFile, damaged
from mshap_spark.portfolio.files.dialect import Dialect, signature, sniff
from mshap_spark.portfolio.files.folders import FORMATS, choose
from mshap_spark.portfolio.files.listing import local_file
from mshap_spark.portfolio.files.totals import LABEL, Cells
from mshap_spark.portfolio.numbers import decimal_mark
from mshap_spark.text.cells import tidy, wide_encoding
from mshap_spark.text.numbers import DASH, evidence_in, plain_text, unit_of

MOST_ROWS = 100_000
_MOST_BYTES = 50_000_000
_HEAD_BYTES = 100_000


class SmallFile(NamedTuple):
    frame: pd.DataFrame  # A CSV's is all text.
    decimal: str | None = None  # A CSV's decimal mark.
    notes: Sequence[str] = ()


def read_small_file(
    path: Path, section: PortfolioConfig, needed: Collection[str], numbers: Collection[str]
) -> SmallFile:
    """`section` says how the book is saved. Its decimal mark holds for this file too."""
    require_local(path)
    if not path.is_file():
        near = closest(path.name, [other.name for other in path.parent.glob("*") if other != path])
        raise InputError(f"There is no file {path}.{near} Name one CSV, workbook or Parquet file.")
    try:
        kind, files, _ = choose([local_file(path)], path.name)
    except InputError as error:
        said = str(error).replace(FORMATS, "Quotes are Parquet, CSV or an .xlsx workbook")
        raise InputError(said.replace("the portfolio", "the quotes")) from None
    if len(files) > 1:
        raise InputError(f"{path.name} holds {len(files)} files. Unpack it, and name one.")
    if len(files[0].head(_MOST_BYTES + 1)) > _MOST_BYTES:
        raise _too_large(path.name, f"{_MOST_BYTES / 1e6:.0f} MB")
    if kind == "parquet":
        return SmallFile(_parquet(files[0], [*needed, *section.roles.values()]))
    return _text(files[0], section, [*needed, *section.roles.values()], numbers)


def _too_large(name: str, limit: str) -> InputError:
    return InputError(f"{name} is over the limit of {limit} for quotes. Split it, or use `mshap-spark run`.")


def _parquet(file: DataFile, wanted: Collection[str]) -> pd.DataFrame:
    try:
        opened = pq.ParquetFile(io.BytesIO(file.content()))
        if opened.metadata.num_rows > MOST_ROWS:
            raise _too_large(file.name, f"{MOST_ROWS:,} rows")
        table = opened.read()
    except (OSError, pa.ArrowException) as error:
        raise damaged(file.name, first_line(error, 120)) from None
    # The other columns stay empty: only their names are needed, to suggest a spelling.
    columns = [
        each if name in wanted else pa.nulls(len(table))
        for name, each in zip(table.column_names, table, strict=True)
    ]
    return pa.table(columns, table.column_names).to_pandas(integer_object_nulls=True)


def _text(file: DataFile, section: PortfolioConfig, wanted: list[str], numbers: Collection[str]) -> SmallFile:
    dialect = _sniffed(file, section, wanted)
    measures = [name for key, name in section.roles.items() if key != "id"]
    needed, numeric = (
        csv_files.wanted_names(dialect.names, each) for each in (wanted, [*numbers, *measures])
    )
    rows = _policies(file, dialect, csv_files.NO_MARK)
    priced = csv_files.wanted_names(dialect.names, numbers)
    evidence, of_all = (
        evidence_in({row[dialect.names.index(name)] or "" for name in names for row in rows})
        for names in (priced, numeric)
    )
    # A column that no quote needs can settle a doubt, but not raise one.
    sure = {kind: of_all[kind] for kind in ("sure.", "sure,") if not (evidence["sure."] or evidence["sure,"])}
    dialect.decimal = section.decimal or decimal_mark({**evidence, **sure}, dialect.separator, file.name)
    rows = _policies(file, dialect) if dialect.sheets else rows
    _judge_columns(rows, dialect, section, needed, numeric, file.name)
    totals = set(map(tuple, dialect.totals))
    frame = pd.DataFrame([row for row in rows if row not in totals], columns=dialect.names, dtype=object)
    for name in dialect.zero_dashes:
        frame[name] = frame[name].mask(frame[name].str.strip().str.fullmatch(DASH, na=False), "0")
    if section.id and dialect.names.count(section.id) == 1:
        frame[section.id] = [_id(cell, dialect) for cell in frame[section.id]]
    notes = [f"{file.name} is not UTF-8, so it was read as Windows-1252."] * dialect.encoding_is_guess
    notes += [f"Rows of totals left out: {len(rows) - len(frame):,}."] * bool(totals)
    return SmallFile(frame, dialect.decimal, notes)


def _id(cell: str | None, dialect: Dialect) -> str | None:
    text = tidy(cell or "")
    return (text if dialect.ids_as_written else re.sub(WHOLE_DOUBLE, r"\1", text)) or None


def _sniffed(file: DataFile, section: PortfolioConfig, wanted: list[str]) -> Dialect:
    if file.kind == "workbook":
        try:
            sheet = workbooks.choose_sheet(file, wanted, None)
        except workbooks.SeveralSheetsError:
            raise InputError(f"{file.name} has several sheets that could be the quotes. Keep one.") from None
        dialect = sniff(csv_files.sheet_head(file, sheet), wanted, file.name, "utf-8", "\t")
        return dialect.model_copy(update={"sheets": {file.name: sheet}})
    content = file.content()
    found = wide_encoding(content) or csv_files.encoding_from([csv_files.accents(content)], file.name)
    stated = section.encoding if found == "cp1252" and not str(section.encoding).startswith("utf") else None
    dialect = sniff(
        content[:_HEAD_BYTES].decode(stated or found, "replace"), wanted, file.name, stated or found
    )
    return dialect.model_copy(update={"encoding_is_guess": found == "cp1252" and not stated})


def _policies(file: DataFile, dialect: Dialect, sheet_mark: str | None = None) -> list[Cells]:
    """Return the rows but for titles, headers and empty ones. Refuse one that is malformed."""
    table, rows = csv_rows.table_of(file, dialect, sheet_mark), list[Cells]()
    if len(table) > MOST_ROWS + 1 + len(dialect.titles):
        raise _too_large(file.name, f"{MOST_ROWS:,} rows")
    for *cells, broken in zip(*(column.to_pylist() for column in table), strict=True):
        if signature([cell or "" for cell in cells]) not in ("", dialect.header, *dialect.titles):
            for kind, found in _faults(cells, broken, dialect.separator).items():
                if found:
                    raise InputError(
                        f"{file.name} {csv_files.FAULTS[kind].format(repr(found.strip()[:100]))}"
                    )
            rows.append(tuple(cells))
    return rows


def _faults(cells: Cells, broken: str | None, separator: str) -> dict[str, str | None]:
    filled = [cell.strip() for cell in cells if cell and cell.strip()]
    on_lines = (cell for cell in filled if "\n" in cell or "\r" in cell)
    is_title = len(cells) > 2 and len(filled) == 1 and re.search(r"[^\W\d].* ", filled[0])
    return {
        "swallowed": next((cell for cell in on_lines if cell.count(separator) >= len(cells) - 1), None),
        "broken": broken,
        "title": filled[0] if is_title else None,
    }


def _judge_columns(
    rows: list[Cells],
    dialect: Dialect,
    section: PortfolioConfig,
    needed: list[str],
    numbers: list[str],
    title: str,
) -> None:
    """Measure what `csv_columns.inspect_columns` measures in Spark."""
    key, _, described = csv_columns.roles_in(section, needed, numbers)
    blanks, at = {"", *(text.strip().lower() for text in section.null_values or ())}, dialect.names.index

    def filled(name: str) -> list[str]:
        return [cell for row in rows if (cell := row[at(name)] or "").strip().lower() not in blanks]

    def is_suspect(row: Cells) -> bool:
        has_gap = any((row[at(name)] or "").strip().lower() in blanks for name in described)
        return has_gap or re.search(LABEL, ";".join(filter(None, row)).lower()) is not None

    def by_size(name: str) -> list[Cells]:
        sizes = {row: abs(float(plain_text(row[at(name)] or "", dialect.decimal) or 0)) for row in suspects}
        return sorted(suspects, key=lambda row: -sizes[row])[: csv_columns.MOST_SUSPECTS]

    suspects = list(filter(is_suspect, rows))
    stats: Counter[tuple[str, str]] = Counter({("rows", ""): len(rows), ("suspects", ""): len(suspects)})
    for name in numbers:
        for cell, count in Counter(filled(name)).items():
            stats.update({(stat, name): count * each for stat, each in _stats(cell, dialect.decimal).items()})
    if key:
        stats["ids", key] = len(ids := filled(key))
        stats["whole", key] = sum(bool(re.match(WHOLE_DOUBLE, cell.strip())) for cell in ids)
    csv_columns.judge_columns(stats, by_size, dialect, section, needed, numbers, title)


def _stats(cell: str, decimal: str) -> dict[str, float]:
    if (text := plain_text(cell, decimal)) is None:
        is_dash, is_padded = re.fullmatch(DASH, cell.strip()), re.search(rf"{DASH}[ \xa0]{{2}}", cell)
        return {"stray": 1, "dash": bool(is_dash), "padded": bool(is_padded)}
    is_zero, is_money = float(text) == 0 and not re.search(DASH, cell), bool(unit_of(cell)) or "(" in cell
    return {"count": 1, "sum": float(text), "zero": is_zero, "money": is_money}
