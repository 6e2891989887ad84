"""Find a spreadsheet's rows of totals. A row is dropped as a total only if the other rows add up to it."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from mshap_spark.errors import InputError
from mshap_spark.text.numbers import plain_text

# Words that label a total, in lower case. Whole words only, since Summer and Totalkasko are levels.
# The pattern works in both Python and Java. Every match holds one of STEMS, which is far quicker to find.
LABEL = (
    r"(?<![a-zà-ÿ])((grand|sub|sous)?tota(l|ls|al|le|les|li|ux|lt)|(zwischen|gesamt|end)?summe|summa?|sums?"
    r"|suma|gesamt(ergebnis)?|insgesamt|ergebnis|razem|celkem|average|mean|moyenne|mittelwert)(?![a-zà-ÿ])"
)
STEMS = "tota", "sum", "gesamt", "ergebnis", "razem", "celkem", "average", "mean", "moyenne", "mittelwert"
MOST_YEARS = 5  # The most exposure that one policy can plausibly have.
TOLERANCE = 1e-3  # A sheet adds up its values before they are rounded for the file.

_MOST_TIERS = 3  # Subtotals, their subtotals and a grand total.
_MOST_TRIES = 20
_CLOSE_TO_MEAN = 0.005

Cells = Sequence[str | None]  # Stripped, with None for a blank.


@dataclass(frozen=True)
class Sheet:
    """Figures for the whole sheet, rows of totals included. Columns are identified by position."""

    n_rows: int
    sums: Mapping[int, float]  # Of the columns that hold numbers.
    counts: Mapping[int, int]  # Of the numbers in those.
    features: Collection[int]
    measures: Collection[int]  # Exposure and claims.
    id: int | None = None
    exposure: int | None = None
    decimal: str = "."

    @property
    def described(self) -> list[int]:
        """The columns that describe a policy: its features and its id."""
        return [*self.features, *([] if self.id is None else [self.id])]


class _Row(NamedTuple):
    cells: Cells
    numbers: dict[int, Decimal]
    id: str
    is_labelled: bool
    is_sparse: bool  # Most of the features and id are blank, or all of those that hold text.
    years: float

    @property
    def is_implausible(self) -> bool:
        is_named_total = _is_label(self.id) and not re.search(r"\d", self.id)
        return is_named_total or self.is_sparse or self.years > MOST_YEARS

    @property
    def has_own_id(self) -> bool:
        """Whether the row has a policy's id, which makes it a policy whatever else it lacks.

        "Total 2025" is a label, but "TOTAL-17" may be an id.
        """
        if _is_label(self.id):
            return not self.is_implausible
        is_heading = self.is_sparse and self.years > MOST_YEARS and not re.search(r"\d", self.id)
        return bool(self.id) and not is_heading


def find_totals(suspects: Sequence[Cells], sheet: Sheet, title: str) -> list[Cells]:
    """Return the suspects that are totals. Refuse a row that looks like a total but does not add up."""
    plausible = [row for cells in suspects if not (row := _classify(cells, sheet, ())).is_implausible]
    complete = [row for row in plausible if all(row.cells[j] for j in sheet.described)]
    levels = {cell for row in complete for cell in row.cells if cell}
    without_id = [row for cells in suspects if not (row := _classify(cells, sheet, levels)).has_own_id]
    totals = next((rows for rows in _candidate_sets(without_id) if _add_up(rows, sheet)), [])
    dropped = {row.cells for row in totals}
    left = [row for row in without_id if row.is_implausible and row.cells not in dropped]
    is_level = sum(row.is_labelled for row in left) > max(3, sheet.n_rows / 20)
    policies = {j: _sum_of_others([row for row in without_id if row.is_sparse], j, sheet) for j in sheet.sums}
    for row in left:
        if (row.is_labelled and not is_level) or _is_unlabelled_total(row, policies, sheet):
            raise InputError(
                f"{title} has what looks like a row of totals, which is no policy: {shown(row.cells)!r}. "
                "The other rows do not add up to it. Drop it or, if it is a policy, fill it in."
            )
    return [row.cells for row in totals]


def shown(cells: Cells) -> str:
    """Format a row for a message."""
    return ",".join(cell or "" for cell in cells)[:100]


def _is_label(cell: str | None) -> bool:
    return re.search(LABEL, (cell or "").lower()) is not None


def _classify(cells: Cells, sheet: Sheet, levels: Collection[str]) -> _Row:
    texts = {j: plain_text(cells[j] or "", sheet.decimal) for j in sheet.sums}
    numbers = {j: Decimal(text) for j, text in texts.items() if text}
    labels = [j for j, cell in enumerate(cells) if _is_label(cell) and (j == sheet.id or cell not in levels)]
    # A label counts as a blank only in the first column or the id. Elsewhere Total may be a level of cover.
    first = min(sheet.described, default=None)
    blank = {j for j in sheet.described if cells[j] is None or (j in labels and j in (first, sheet.id))}
    words = set(sheet.described) - set(sheet.sums)
    is_sparse = (len(words) > 1 and words <= blank) or len(blank) > max(1, len(sheet.described) / 2)
    years = 0 if sheet.exposure is None else numbers.get(sheet.exposure, 0)
    own = "" if sheet.id is None else cells[sheet.id] or ""
    return _Row(cells, numbers, own, bool(labels), is_sparse, float(years))


def _is_unlabelled_total(row: _Row, policies: Mapping[int, tuple[float, int]], sheet: Sheet) -> bool:
    """Whether a row with no label is a summary, such as an outdated total or a row of averages."""
    if not row.is_sparse or row.id:
        return False
    if not any(row.cells[j] for j in sheet.features) and (sheet.id is not None or len(sheet.features) > 2):
        return True
    if sheet.exposure is not None and row.years > MOST_YEARS:
        years, count = policies[sheet.exposure]
        if years <= MOST_YEARS * count or row.years > years / 2:  # Grouped rows all have many years.
            return True
    means = {j: total / count for j, (total, count) in policies.items() if count and j in row.numbers}
    return len(means) > 1 and all(
        abs(float(row.numbers[j]) - mean) <= max(_rounding(row.numbers[j]), _CLOSE_TO_MEAN * abs(mean))
        for j, mean in means.items()
    )


def _candidate_sets(without_id: Sequence[_Row]) -> Iterator[list[_Row]]:
    """Yield each set of rows that could be the sheet's totals, the largest set first."""
    implausible = [row for row in without_id if row.is_implausible]
    shapes: dict[tuple[bool, ...], list[_Row]] = {}
    for row in implausible:
        shapes.setdefault(tuple(map(bool, row.cells)), []).append(row)
    copies = Counter(row.cells for row in without_id)  # Dropping a row also drops its copies.
    sets = [
        implausible,
        [row for row in implausible if row.is_sparse],
        [row for row in implausible if row.years > MOST_YEARS],
        [row for row in without_id if row.is_labelled],
        *list(shapes.values())[:_MOST_TRIES],
        *([row] for row in implausible[:_MOST_TRIES] if copies[row.cells] == 1),
    ]
    yield from sorted(filter(None, sets), key=len, reverse=True)


def _add_up(rows: Sequence[_Row], sheet: Sheet) -> bool:
    """Whether these rows add up to the policies' sum, once for each tier of totals.

    Exposure and claims must add up. A feature need not, since it may have been averaged.
    """
    if sheet.n_rows < 3 * len(rows):
        return False
    filled = [j for j in sheet.sums if all(j in row.numbers for row in rows)]
    # One sum that fits could be chance, unless the rows are plainly unlike policies.
    is_sparse = all(row.is_sparse for row in rows)
    is_long = len(rows) == 1 and rows[0].years > MOST_YEARS
    fewest_nonzero = 1 if is_sparse or is_long else 2
    measures = set(filled) & set(sheet.measures)
    for tiers in range(1, min(len(rows), _MOST_TIERS) + 1):
        agreeing = [j for j in filled if _holds_sum(rows, j, tiers, sheet)]
        n_nonzero = sum(abs(_sum_of_others(rows, j, sheet)[0]) > 1e-9 for j in agreeing)
        if n_nonzero >= fewest_nonzero and measures <= set(agreeing):
            return True
    return False


def _holds_sum(rows: Sequence[_Row], j: int, tiers: int, sheet: Sheet) -> bool:
    values = [row.numbers[j] for row in rows]
    wanted = tiers * _sum_of_others(rows, j, sheet)[0]
    rounding = min(sum(map(_rounding, values)), 0.02 * abs(wanted))
    return abs(float(sum(values)) - wanted) <= max(rounding, TOLERANCE * abs(wanted), 1e-9)


def _sum_of_others(rows: Sequence[_Row], j: int, sheet: Sheet) -> tuple[float, int]:
    """Return the sum and the count of column j over all the other rows."""
    values = [row.numbers[j] for row in rows if j in row.numbers]
    return sheet.sums[j] - float(sum(values)), sheet.counts[j] - len(values)


def _rounding(value: Decimal) -> float:
    return 0.5 * 10.0 ** min(int(value.as_tuple().exponent), 0)
