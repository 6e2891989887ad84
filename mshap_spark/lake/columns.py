"""A user's frame, with its columns cast in Spark to the two types that the models take."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from mshap_spark.errors import InputError

# Stricter than Spark's cast, which also takes `1d`, `0x1p3` and `nan`.
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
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

    def __init__(self, frame: DataFrame, title: str, row_number: str | None = None) -> None:
        self.title = title
        self._fields = frame.schema.fields
        self._row_number = row_number
        self.names = [field.name for field in self._fields if field.name != row_number]
        self.frame = frame.toDF(*(f"c{j}" for j in range(len(self._fields))))

    def row_number(self) -> Column:
        return self.text(str(self._row_number))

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
            text = F.lower(F.trim(column))
            return (
                F.when(text.rlike(_NUMBER), text.cast("double"))
                .when(text == "true", 1.0)
                .when(text == "false", 0.0)
            )
        if not isinstance(kind, T.NumericType | T.BooleanType | T.NullType):
            raise InputError(
                f"The column {name!r} of {self.title} is a {kind.simpleString()}. Make it a number."
            )
        return F.nanvl(column.cast("double"), F.lit(None).cast("double"))

    def stray(self, name: str) -> Column:
        """Give the text that is neither blank nor a number, and null for the rest."""
        column = self._find(name)[0]
        return F.when(self.number(name).isNull() & (F.trim(column) != ""), column)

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
