"""Check the portfolio's source: how its files were read, and whether it dates from the run's day."""

from collections.abc import Iterator
from datetime import UTC, datetime

from mshap_spark.checks import Check
from mshap_spark.config.days import today
from mshap_spark.errors import listing
from mshap_spark.portfolio import source
from mshap_spark.portfolio.files.dialect import Dialect
from mshap_spark.portfolio.files.totals import shown
from mshap_spark.portfolio.pin import InputPin
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.run import Run


def file_checks(run: Run, pin: InputPin, book: Portfolio) -> Iterator[Check]:
    if pin.dialect:
        yield from _csv_checks(pin.dialect)
    yield from _unread(pin.unread)
    names = [
        name
        for name in dict.fromkeys([*book.features, *book.roles.values(), *book.makeup.numbers.values()])
        if name in book.columns.names
    ]
    for name, file in source.blank_in_a_file(run.lake.spark, run.config.portfolio, pin, names).items():
        message = (
            f"{name!r} is null throughout {file}, though other files have it. Does that one lack the column?"
        )
        yield Check("blank_in_a_file", 1, 0, message, blocking=False, feature=name)


def _csv_checks(dialect: Dialect) -> Iterator[Check]:
    message = (
        f"The CSV was read as {dialect.encoding}, with {dialect.separator!r} between values "
        f"and {dialect.decimal!r} before decimals."
    )
    if dialect.sheets:
        message = f"The workbook's sheet {listing(dict.fromkeys(dialect.sheets.values()))} was read."
    if dialect.titles:
        message += f" Rows of titles above its header, skipped: {len(dialect.titles)}."
    if dialect.zero_dashes:
        message += f" A dash was read as 0 in {listing(dialect.zero_dashes)}."
    if dialect.encoding_is_guess:
        message += " It is not UTF-8, so the code page is a guess: set portfolio.encoding."
    yield Check("csv_format", int(dialect.encoding_is_guess), 0, message, blocking=False)
    if dialect.totals:
        rows = listing(map(shown, dialect.totals), 2)
        message = f"Rows of totals were left out, as the policies add up to them: {rows}."
        yield Check("totals_rows", len(dialect.totals), 0, message, blocking=False)


def _unread(names: list[str]) -> Iterator[Check]:
    if folders := [name.removesuffix("/") for name in names if name.endswith("/")]:
        message = (
            f"The files in {listing(folders, 20)} were not read. If they hold policies, "
            "move them up a folder, or give portfolio.path a pattern that matches them all."
        )
        yield Check("unread_folders", len(folders), 0, message, blocking=False)
    if files := [name for name in names if not name.endswith("/")]:
        message = (
            f"Not read, as they are hidden, empty or in another format: {listing(files, 20)}. "
            "If they hold policies, save them like the others. Else move them away."
        )
        yield Check("unread_files", len(files), 0, message, blocking=False)


def day_checks(run: Run, pin: InputPin) -> Iterator[Check]:
    """Check that a backfill does not read a later book, and record it under an earlier day."""
    section, day = run.config.portfolio, run.config.as_of
    name, written = source.title(section), pin.committed or pin.newest_file
    if day >= today() or day.isoformat() in str(section.path or section.table):
        return
    last = datetime.fromtimestamp(written / 1e6, UTC).date() if written else today()  # A view has no date.
    if (lag := (last - day).days) > 0:
        message = (
            f"The run stands for {day}, but {name} is as it stood on {last}. To read that day's book, set "
            "portfolio.time_travel or put ${as_of} in its name. "
            "Else correct --as-of or, if this is that day's book, raise gates.max_days_late."
        )
        yield Check("input_as_of", lag, 0, message, blocking=lag > run.config.gates.max_days_late)
    elif section.time_travel and run.earlier:
        message = (
            f"{name} was read again as it stood on {day}, at version {pin.delta_version}. "
            "To take in a later correction, give its day with --as-of."
        )
        yield Check("input_as_of", 1, 0, message, blocking=False)
