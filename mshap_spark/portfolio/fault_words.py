"""What a user is told of each kind of faulty value, whether it is in a book or in a quote."""

from typing import NamedTuple

from mshap_spark.config.premium import LOADING_LIMITS, Loading
from mshap_spark.models.features import FILL_IT


class Words(NamedTuple):
    what: str  # {} stands for an example.
    way_out: str

    def message(self, column: str, title: str, example: str, count: int, n_rows: int) -> str:
        found = self.what.format(repr(example[:40]))
        return f"The column {column!r} of {title} {found} in {count:,} of {n_rows:,} rows. {self.way_out}"


DASH = Words(
    "holds {}, which could be zero or missing,",
    "If it means missing, list it in portfolio.null_values. Else write 0.",
)
HUGE = Words("is infinite or huge, such as {},", "Cap it.")
NO_DATE = Words("holds text that is no date, such as {},", "Write dates as 2026-01-31.")
GARBLED = Words("holds text that is not UTF-8, such as {},", "Save the file as UTF-8.")


def no_number(mark: str | None, is_feature: bool) -> Words:
    way_out = (
        f"Use a decimal {'comma' if mark == ',' else 'point'}, "
        "and leave a missing value empty or list it in portfolio.null_values."
    )
    if mark is None:
        way_out += " For amounts such as $1,204.50, set portfolio.decimal."
    if is_feature:
        way_out += " If the model was trained on level codes, list the levels under `levels`."
    return Words("holds text that is no number, such as {},", way_out)


def missing(role: str) -> Words:
    return Words("is missing", f"The {role} model cannot price that. {FILL_IT}")


def bad_flag(key: str, is_empty: bool) -> Words:
    return Words(
        "is empty" if is_empty else "is not a flag: it holds values such as {},",
        f"{key} needs a yes or a no for every policy: 1 or 0, true or false, yes or no, Y or N.",
    )


def no_loading(loading: Loading) -> Words:
    none = 1 if loading.kind == "factor" else 0
    return Words(
        "is null",
        f"The loading {loading.name!r} needs a value for every policy. Write {none} for no loading.",
    )


def bad_loading(loading: Loading) -> Words:
    return Words(f"is no {loading.kind}, such as {{}},", f"{LOADING_LIMITS[loading.kind][1]}.")
