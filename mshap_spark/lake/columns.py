"""A user's frame, with its columns cast in Spark to the two types that the models take."""

import copy
from collections.abc import Mapping, Sequence

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from mshap_spark.errors import InputError
from mshap_spark.lake.numbers import NUMBER, plain_number, trimmed

_TEXT_TYPES = (T.StringType, T.VarcharType, T.CharType)
_DTYPES = {
    "string": "object",
    "boolean": "bool",
    "float": "float32",
    "double": "float64",
    "tinyint": "int8",
    "smallint": "int16",
    "int": "int32",
    "bigint": "int64",
}


class Columns:
    """The frame under positional names, since a dot or a backtick in a name breaks a UDF.

    Left to Arrow, one column can arrive as different types in different batches.
    """

    def __init__(
        self,
        frame: DataFrame,
        title: str,
        row_number: str | None = None,
        decimal: str | None = None,
        null_values: Sequence[str] = (),
    ) -> None:
        """`decimal` is a CSV's mark. `null_values` are the texts that stand for a missing number."""
        self.title, self.decimal = title, decimal
        self._nulls = ["", *(text.strip().lower() for text in null_values)]
        self._fields = frame.schema.fields
        self._row_number = row_number
        self.names = [field.name for field in self._fields if field.name != row_number]
        self.frame = frame.toDF(*(f"c{j}" for j in range(len(self._fields))))

    def row_number(self) -> Column:
        return self.text(str(self._row_number))

    def identifier(self, name: str) -> Column:
        text = self.text(name)
        if self.decimal is None:
            return text
        # In a CSV, an id may have been a double before it was saved.
        return F.nullif(F.regexp_replace(trimmed(text), r"^(\d+)[.,]0$", "$1"), F.lit(""))

    def dtypes(self) -> dict[str, str]:
        """Give the dtype that pandas would have for each column. A CSV's columns have none."""
        kinds = {f.name: f.dataType.simpleString() for f in self._fields if f.name != self._row_number}
        is_untyped = set(kinds.values()) == {"string"}
        return {name: "" if is_untyped else _DTYPES.get(kind, "") for name, kind in kinds.items()}

    def is_text(self, name: str) -> bool:
        return isinstance(self._find(name)[1], _TEXT_TYPES)

    def number(self, name: str) -> Column:
        """Give doubles, with null for NaN. Text that is no number is null too: see `stray`."""
        column, kind = self._find(name)
        if isinstance(kind, _TEXT_TYPES):
            text = self.number_text(name)
            return (  # Spark 4.0 may evaluate a branch's cast before its condition.
                F.when(text.rlike(NUMBER), text.try_cast("double"))
                .when(text == "true", 1.0)
                .when(text == "false", 0.0)
            )
        if not self.can_be_number(name):
            raise InputError(
                f"The column {name!r} of {self.title} is a {kind.simpleString()}. Make it a number."
            )
        return F.nanvl(column.cast("double"), F.lit(None).cast("double"))

    def can_be_number(self, name: str) -> bool:
        return isinstance(self._find(name)[1], (*_TEXT_TYPES, T.NumericType, T.BooleanType, T.NullType))

    def number_text(self, name: str) -> Column:
        """Give a text column as plain numbers would be written, with null for a blank."""
        column = self.raw(name)
        return F.when(~plain_number(column, None).isin(self._nulls), plain_number(column, self.decimal))

    def stray(self, name: str) -> Column:
        """Give the text that is neither blank nor a number, and null for the rest."""
        return F.when(self.number(name).isNull() & self.number_text(name).isNotNull(), self.raw(name))

    def raw(self, name: str) -> Column:
        return self._find(name)[0]

    def checked(self, name: str, as_number: bool) -> Column:
        """Give a column for an expectation: in its own type, but with null for NaN, which would pass any."""
        column, kind = self._find(name)
        if isinstance(kind, T.FloatType | T.DoubleType):
            return F.when(~F.isnan(column), column)
        return self.number(name) if as_number and self.is_text(name) else column

    def checked_kind(self, name: str, as_number: bool) -> str:
        if self.is_text(name):
            return "number" if as_number else "text"
        return "number" if isinstance(self._find(name)[1], T.NumericType) else "other"

    def recoded(self, name: str, changes: Mapping[str, str | None]) -> "Columns":
        """Respell some of a text column's values. By a join: Spark searches a literal map key by key."""
        position = f"c{[field.name for field in self._fields].index(name)}"
        pairs = pa.table({"old": list(changes), "new": pa.array(changes.values(), pa.string())})
        lookup = F.broadcast(self.frame.sparkSession.createDataFrame(pairs))
        clean = F.when(F.col("old").isNull(), F.col(position)).otherwise(F.col("new"))
        joined = self.frame.join(lookup, F.col(position) == F.col("old"), "left")
        columns = copy.copy(self)
        columns.frame = joined.withColumn(position, clean).drop("old", "new")
        return columns

    def text(self, name: str) -> Column:
        """Give strings, in which a whole number is `17`, never `17.0` or `1.7E1`."""
        column, kind = self._find(name)
        if isinstance(kind, T.FractionalType):
            whole = F.when(column % 1 == 0, column.try_cast("decimal(38,0)"))
            return F.coalesce(whole.cast("string"), self.number(name).cast("string"))
        if isinstance(kind, T.ArrayType | T.MapType | T.StructType):
            raise InputError(f"The column {name!r} of {self.title} is a {kind.simpleString()}. Make it text.")
        return column.cast("string")

    def _find(self, name: str) -> tuple[Column, T.DataType]:
        positions = [j for j, field in enumerate(self._fields) if field.name == name]
        if len(positions) > 1:
            raise InputError(f"{self.title} has two columns named {name!r}. Drop one.")
        return F.col(f"c{positions[0]}"), self._fields[positions[0]].dataType
