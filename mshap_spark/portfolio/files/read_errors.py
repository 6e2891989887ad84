"""Reword Spark's errors in reading a portfolio as advice for the user."""

import re
from urllib.parse import unquote

from mshap_spark.spark.errors import root_cause, storage_trouble

_CAUSES = [  # (pattern, advice). The first match wins. {file} is the file that the error names.
    (  # Unity Catalog cannot time travel on such a table.
        "COLUMN_MASKS|ROW_LEVEL_SECURITY",
        "it has a column mask or a row filter. Name a view over it in portfolio.table.",
    ),
    (
        "(TABLE_OR_VIEW|SCHEMA|CATALOG)_NOT_FOUND|REQUIRES_SINGLE_PART_NAMESPACE",
        "the table or view cannot be found. Correct portfolio.table.",
    ),
    ("PATH_NOT_FOUND|DELTA_PATH_DOES_NOT_EXIST", "it does not exist. Correct portfolio.path."),
    (
        "DELTA_MISSING_DELTA_TABLE|DELTA_TABLE_NOT_FOUND|is not a Delta table",
        "it is not a Delta table. Correct the path, or leave out portfolio.format.",
    ),
    (
        "AccessDenied|AccessControlException|PERMISSION_DENIED|INSUFFICIENT_PERMISSIONS|Permission denied",
        "you may not read it. Ask for access.",
    ),
    (
        "Relative path in absolute URI",
        "a file there has a colon in its name, which Spark cannot match to a pattern. Rename it.",
    ),
    ("FILE_NOT_EXIST|FileNotFoundException", "{file} is gone. Restore it, or run again from the start."),
    ("ChecksumException", "{file} was changed after Spark wrote it. Delete the hidden .crc file beside it."),
    (
        "PARQUET_COLUMN_DATA_TYPE_MISMATCH|SchemaColumnConvertNotSupported",
        "a column has another type in {file} than in the other files. "
        "Save it with one type in all, or copy the files to a local folder or a volume.",
    ),
    (
        "PARQUET_TYPE_ILLEGAL|PARQUET_TYPE_NOT_|Illegal Parquet type",
        "a column has a type that Spark lacks, such as a time of day. Drop it, or save it as text.",
    ),
    ("BrotliCodec|LzoCodec", "{file} is compressed in a way that Spark lacks. Save it with snappy or zstd."),
    (
        "CANNOT_READ_FILE_FOOTER|is not a Parquet file|FAILED_READ_FILE|(EOF|Zip|ParquetDecoding)Exception",
        "{file} is damaged or cut short. Copy or export it again.",
    ),
]


def in_plain_words(error: BaseException) -> str:
    if trouble := storage_trouble(error):
        return trouble
    text = str(error)
    named = re.search(r"(?:reading file|for file:?|Checksum error:) (\S+?)\.?(?:\s|$)", text)
    file = unquote(named[1].rpartition("/")[2]) if named else "one of its files"
    for pattern, cause in _CAUSES:
        if re.search(pattern, text):
            return cause.format(file=file)
    return re.sub(r"^([a-z]\w*\.)+\w+(Exception|Error): |\[[A-Z_.]+\] | SQLSTATE: .*", "", root_cause(error))
