"""Read the portfolio's columns in Spark as doubles or strings, the two types that the models take."""

import copy
from collections.abc import Collection, Mapping, Sequence

import pyarrow as pa

from mshap_spark.errors import InputError
from mshap_spark.portfolio.keys import column_key, column_keys
from mshap_spark.portfolio.numbers import is_dash, plain_number, trimmed
from mshap_spark.spark.batches import frame_of
from mshap_spark.spark.lazy import Column, DataFrame, F, T
from mshap_spark.text.numbers import NUMBER

WHOLE_DOUBLE = r"^(\d+)[.,]0$"

_DTYPES = {
    "string": "object",
    "boolean": "bool",
    "float": "float32",
    "double": "float64",
    "tinyint": "int8",
    "smallint": "int16",
    "int": "int32",
    "bigint": "int64",
    "date": "date",
    "timestamp_ntz": "datetime64[us]",
    "timestamp": "datetime64[us, UTC]",
}
_TIMES = {  # By the start of a dtype: what it holds, and how to make a number of it.
    "timedelta": "lengths of time. Save it as the number that is meant, such as days (in pandas, .dt.days)",
    "date": "dates. Save it as the number that is meant, such as a year or an age",
    "period": "periods. Save it as the number that is meant, such as a year",
}


def as_text(column: Column, kind: "T.DataType") -> Column:
    """Cast to string, writing a whole number as `17`, never `17.0` or `1.7E1`."""
    if not isinstance(kind, T.FractionalType):
        return column.cast("string")
    whole = F.when(column % 1 == 0, column.try_cast("decimal(38,0)"))
    return F.coalesce(whole.cast("string"), _as_double(column).cast("string"))


def _as_double(column: Column) -> Column:
    return F.nanvl(column.cast("double"), F.lit(None).cast("double"))


def _dtype(kind: "T.DataType") -> str:
    return "timedelta64" if isinstance(kind, T.DayTimeIntervalType) else _DTYPES.get(kind.simpleString(), "")


def time_in(*dtypes: str) -> str | None:
    """If one of these dtypes is of dates or durations, say so, and how to make a number of them."""
    return next((time for start, time in _TIMES.items() for each in dtypes if each.startswith(start)), None)


def not_numbers(name: str, title: str, time: str | None, kind: str) -> str:
    if time:
        return f"The column {name!r} of {title} is read as a number, but holds {time}."
    return f"The column {name!r} of {title} is a {kind}. Make it a number."


class Columns:
    """The portfolio's frame, with its columns looked up by the user's names and cast in Spark.

    The frame's own names are `column_keys`. Casting is not left to Arrow, which can give one column
    different types in different batches.
    """

    def __init__(
        self,
        frame: DataFrame,
        title: str,
        row_number: str | None = None,
        decimal: str | None = None,
        null_values: Sequence[str] = (),
        *,
        mark: str | None = None,
        dtypes: Mapping[str, str] | None = None,
        zero_dashes: Collection[str] = (),
        ids_as_written: bool = False,
    ) -> None:
        """`decimal` is a CSV's decimal mark. For other sources it is None, and `mark` is the user's, if any.

        `null_values` are the texts that mean missing. `dtypes` are the pandas dtypes that the files state.
        """
        self.title = title
        self.decimal = decimal
        self.mark = decimal or mark
        self.null_values = [text.strip().lower() for text in null_values]
        self._stated = dtypes or {}
        self._zero_dashes = zero_dashes
        self._ids_as_written = ids_as_written
        self._numbers: dict[str, Column] = {}  # A cache: building a text's parser takes some 50 JVM calls.
        self._fields = frame.schema.fields
        self._row_number = row_number
        self.names = [field.name for field in self._fields if field.name != row_number]
        self.frame = frame.toDF(*column_keys(len(self._fields)))

    def row_number(self) -> Column:
        return self.text(str(self._row_number))

    def identifier(self, name: str) -> Column:
        text = self.text(name)
        if self.decimal is None:
            return text
        text = F.when(self.is_filled(name), trimmed(text))
        # In a CSV, the ids may have been doubles before they were saved.
        return text if self._ids_as_written else F.regexp_replace(text, WHOLE_DOUBLE, "$1")

    def is_filled(self, name: str) -> Column:
        """True where the text is neither blank nor one of `null_values`. Null where it is null."""
        return ~plain_number(self.raw(name), None).isin("", *self.null_values)

    def dtypes(self) -> dict[str, str]:
        """Return each column's pandas dtype, or "" if it has none, as in a CSV."""
        found = {f.name: _dtype(f.dataType) for f in self._fields if f.name != self._row_number}
        if self.decimal or set(found.values()) == {"object"}:
            found = {name: "" if dtype == "object" else dtype for name, dtype in found.items()}
        return {name: self._stated.get(name, dtype) for name, dtype in found.items()}

    def time_zone(self, name: str) -> str | None:
        """Return the time zone that a column was saved in, if its file says."""
        return self._stated.get(name, "").partition(", ")[2].removesuffix("]") or None

    def spark_type(self, name: str) -> "T.DataType":
        return self._find(name)[1]

    def is_text(self, name: str) -> bool:
        return isinstance(self._find(name)[1], T.StringType | T.VarcharType | T.CharType)

    def number(self, name: str) -> Column:
        """Return a column as doubles. NaN becomes null, as does text that is no number (see `stray`)."""
        if self.is_text(name):
            if name not in self._numbers:
                self._numbers[name] = self._parsed(name)
            return self._numbers[name]
        if not self.can_be_number(name):
            raise InputError(self.not_numbers(name))
        return _as_double(self.raw(name))

    def with_numbers(self, names: Collection[str]) -> "Columns":
        """Return a copy with these columns parsed into extra ones, for a query that uses each often."""
        texts = {f"n{j}": name for j, name in enumerate(names) if self.is_text(name)}
        if not texts:
            return self
        columns = copy.copy(self)
        columns.frame = self.frame.withColumns({added: self.number(name) for added, name in texts.items()})
        columns._numbers = {name: F.col(added) for added, name in texts.items()}
        return columns

    def carrying(self, more: Sequence[Column]) -> "Columns":
        """Return a copy whose frame also has these columns. A later recoding leaves them as they are."""
        columns = copy.copy(self)
        columns.frame = self.frame.select("*", *more)
        return columns

    def where(self, condition: Column) -> "Columns":
        columns = copy.copy(self)
        columns.frame = self.frame.where(condition)
        return columns

    def can_be_number(self, name: str) -> bool:
        is_numeric = isinstance(self._find(name)[1], T.NumericType | T.BooleanType | T.NullType)
        return (is_numeric or self.is_text(name)) and not self._time_in(name)

    def not_numbers(self, name: str) -> str:
        """Return the error message for a column that cannot be read as numbers."""
        return not_numbers(name, self.title, self._time_in(name), self._find(name)[1].simpleString())

    def number_text(self, name: str) -> Column:
        """Return a text column with its numbers rewritten by `plain_number`, and null for a blank."""
        plain = plain_number(self.raw(name), self.mark)
        if name in self._zero_dashes:
            plain = F.when(is_dash(self.raw(name)), "0").otherwise(plain)
        return F.when(self.is_filled(name), plain)

    def stray(self, name: str) -> Column:
        """Return the values that are neither blank nor a number. All others become null."""
        return F.when(self.number(name).isNull() & self.is_filled(name), self.raw(name))

    def raw(self, name: str) -> Column:
        return self._find(name)[0]

    def checked(self, name: str, as_number: bool) -> Column:
        """Return a column to validate, in its own type. NaN becomes null, since NaN passes every rule."""
        column, kind = self._find(name)
        if isinstance(kind, T.FloatType | T.DoubleType):
            return F.when(~F.isnan(column), column)
        return self.number(name) if as_number and self.is_text(name) else column

    def checked_kind(self, name: str, as_number: bool) -> str:
        if self.is_text(name):
            return "number" if as_number else "text"
        return "number" if isinstance(self._find(name)[1], T.NumericType) else "other"

    def recoded(self, name: str, changes: Mapping[str, str | None]) -> "Columns":
        """Return a copy with some of a text column's values replaced.

        It uses a join, since Spark searches a literal map key by key.
        """
        position = column_key([field.name for field in self._fields].index(name))
        pairs = pa.table({"old": list(changes), "new": pa.array(changes.values(), pa.string())})
        lookup = F.broadcast(frame_of(self.frame.sparkSession, pairs))
        clean = F.when(F.col("old").isNull(), F.col(position)).otherwise(F.col("new"))
        joined = self.frame.join(lookup, F.col(position) == F.col("old"), "left")
        columns = copy.copy(self)
        columns.frame = joined.withColumn(position, clean).drop("old", "new")
        return columns

    def text(self, name: str) -> Column:
        """Return a column as strings: text as it is written, and a whole number as `17`."""
        column, kind = self._find(name)
        if isinstance(kind, T.ArrayType | T.MapType | T.StructType):
            raise InputError(f"The column {name!r} of {self.title} is a {kind.simpleString()}. Make it text.")
        return as_text(column, kind)

    def _parsed(self, name: str) -> Column:
        column, mark = self.raw(name), self.mark or "."
        is_simple = column.rlike(rf"^-?[0-9]+([{mark}][0-9]+)?\z")  # Most are, and the rest is slow.
        if self.null_values:
            is_simple &= ~column.isin(self.null_values)
        simple = column if mark == "." else F.translate(column, mark, ".")
        text = F.regexp_extract(self.number_text(name), f"{NUMBER}|^true$|^false$", 0)
        other = F.replace(F.replace(text, F.lit("true"), F.lit("1")), F.lit("false"), F.lit("0"))
        return F.when(is_simple, simple).otherwise(other).try_cast("double")

    def _time_in(self, name: str) -> str | None:
        return time_in(self._stated.get(name, ""), _dtype(self._find(name)[1]))

    def _find(self, name: str) -> tuple[Column, "T.DataType"]:
        positions = [j for j, field in enumerate(self._fields) if field.name == name]
        if len(positions) > 1:
            raise InputError(f"{self.title} has two columns named {name!r}. Drop one.")
        return F.col(column_key(positions[0])), self._fields[positions[0]].dataType
