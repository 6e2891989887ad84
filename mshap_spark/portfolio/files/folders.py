"""Choose which of the files at a path hold the portfolio.

No file is skipped in silence: it is listed as unread, or the path is refused.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from mshap_spark.errors import InputError, listing
from mshap_spark.portfolio.files.data_files import OLD_OFFICE, DataFile
from mshap_spark.portfolio.files.dialect import SEPARATORS
from mshap_spark.portfolio.files.listing import is_clutter

FORMATS = "A portfolio is a Delta table, Parquet, CSV or an .xlsx workbook"
_SURELY_TABLES = ".csv", ".tsv", ".psv", ".xlsx", ".xlsm"
_NOTES = re.compile(r"(read_?me|notes?|licen[cs]e|changelog|manifest)(\.txt)?", re.IGNORECASE)


class Chosen(NamedTuple):
    format: str  # A workbook counts as csv.
    files: list[DataFile]
    unread: list[str]  # A folder's name ends with a slash.


def choose(found: Sequence[DataFile], title: str, stated: str | None = None) -> Chosen:
    """Choose the files in the folder and its partitions. If none holds data, look in other subfolders."""
    own = [file for file in found if _other_folder(file.parts[:-1]) is None]
    if not _data_files(own, len(found) == 1):
        own = [file for file in found if not _is_hidden(file.parts[:-1])]
    unzipped, unread = _unzipped(own)
    if not (data := _data_files(unzipped, len(found) == len(unzipped) == 1)):
        raise InputError(_nothing_to_read(unzipped, title))
    kind = _format(data, title, stated)
    files = [file for file in data if _format_of(file, stated) == kind]
    _require_no_copies(files, title)
    others = (_other_folder(file.parts[:-1]) for file in set(found) - set(own))
    unread += [file.name for file in set(unzipped) - set(files)] + [f"{folder}/" for folder in set(others)]
    return Chosen(kind, files, sorted(unread))


def _other_folder(folders: Sequence[str]) -> str | None:
    """Return the path down to the first folder that is not a partition (key=value), or None."""
    return next(("/".join(folders[: j + 1]) for j, name in enumerate(folders) if "=" not in name), None)


def _is_hidden(folders: Sequence[str]) -> bool:
    return any(name.startswith(("_", ".")) and "=" not in name for name in folders)


def _unzipped(files: Sequence[DataFile]) -> tuple[list[DataFile], list[str]]:
    """Replace each zip archive by its files, as if it were a folder. Also return its unread subfolders."""
    kept, unread = [], set()
    for file in files:
        if file.kind != "zip" or not file.size:
            kept.append(file)
            continue
        members = [each for each in file.members() if not any(map(is_clutter, each.parts))]
        if any("_delta_log" in each.parts for each in members):
            raise InputError(f"{file.name} holds a Delta table. Unpack it, and name the table's folder.")
        depths = {each: sum("=" not in name for name in each.parts) for each in members}
        top = min((depths[each] for each in _data_files(members)), default=max(depths.values(), default=0))
        kept += [each for each in members if depths[each] <= top]
        unread |= {"/".join(each.parts[:-1]) + "/" for each in members if depths[each] > top}
    return kept, list(unread)


def _data_files(files: Sequence[DataFile], is_alone: bool = False) -> list[DataFile]:
    """Keep the files that may hold policies. Hidden files and notes are dropped, unless `is_alone`."""
    tables = [file for file in files if file.size and file.kind != "other"]
    if is_alone:
        return tables
    tables = [file for file in tables if not file.parts[-1].startswith(".")]
    sure = [file for file in tables if file.kind == "parquet" or file.suffix in _SURELY_TABLES]
    if not sure:
        return [file for file in tables if not _NOTES.fullmatch(file.parts[-1])]
    has_text, is_sure = any(file.kind != "parquet" for file in sure), set(sure)
    return [file for file in tables if file in is_sure or not _is_note(file, has_text)]


def _is_note(file: DataFile, among_text: bool) -> bool:
    if _NOTES.fullmatch(file.parts[-1]) or (file.kind == "csv" and not among_text):
        return True
    is_text = file.kind == "csv" and not file.is_remote
    return is_text and set(SEPARATORS.encode()).isdisjoint(file.head(4_096))


def _format_of(file: DataFile, stated: str | None) -> str:
    if file.kind is None or (file.is_remote and stated and file.suffix in (".txt", ".dat")):
        return stated or "parquet"
    return "parquet" if file.kind == "parquet" else "csv"


def _format(files: Sequence[DataFile], title: str, stated: str | None) -> str:
    examples = {_format_of(file, stated): file.name for file in reversed(files)}
    if len(examples) == 1:
        return next(iter(examples))
    if stated:
        return stated
    raise InputError(
        f"{title} holds both Parquet, such as {examples['parquet']!r}, and other files, such as "
        f"{examples['csv']!r}. They may be the same policies twice. Save them all in one format, "
        "or set portfolio.format to parquet or csv to read only those."
    )


def _require_no_copies(files: Sequence[DataFile], title: str) -> None:
    """Refuse book.csv beside book.xlsx or book.zip, which would count each policy twice."""
    alike = defaultdict(list)
    for file in files:
        place = file.path.rpartition("/")[0]
        partitions = tuple(name for name in file.parts[:-1] if "=" in name)
        stem = re.sub(r"(\.(csv|tsv|txt|dat|xls[xm]|parquet|gz|bz2|xz|zst))+$", "", file.parts[-1].lower())
        alike[place, partitions, stem].append(file)
    for copies in alike.values():
        forms = {(file.member is None, file.parts[-1].lower()) for file in copies}
        if len(forms) > 1:
            raise InputError(
                f"{title} holds {listing(file.name for file in copies)}, which may be the same policies "
                "twice. Name one of them in portfolio.path, or rename one if they differ."
            )


def _nothing_to_read(files: Sequence[DataFile], title: str) -> str:
    if not any(file.size for file in files):
        return f"{title} is empty. There is nothing to attribute."
    if len(files) > 1:
        return f"{title} holds no policies, only {listing(file.name for file in files)}. {FORMATS}."
    file = files[0]
    is_sheet = file.suffix in (".xls", ".xlsb", ".ods", ".xlsx", ".xlsm")
    if is_sheet or (not file.is_remote and file.head(4) == OLD_OFFICE):
        return (
            f"{file.name} is a workbook in another format than .xlsx, or has a password. "
            "Save it as .xlsx with no password, or as CSV."
        )
    return f"Cannot read the portfolio {file.name}, which is in another format. {FORMATS}: save it as one."
