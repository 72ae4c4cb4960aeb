"""Tell Spark's failures that come from the input from those that are worth a retry."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException

from ope_jobs.base.errors import InputError

_DAMAGED = re.compile(
    r"CANNOT_READ_FILE_FOOTER|CANNOT_MERGE_SCHEMAS|COLUMN_DATA_TYPE_MISMATCH|not a Parquet file"
    r"|PARQUET_TYPE_ILLEGAL|ParquetDecodingException|Malformed ORC|ZipException|TextParsingExc"
    r"|Unexpected end of input stream|UnsupportedCharset|INVALID_PARAMETER_VALUE.CHARSET"
    r"|DATETIME_PATTERN_RECOGNITION|INVALID_DATETIME_PATTERN|CAST_INVALID_INPUT"
    r"|PARQUET_TYPE_NOT|Failed to merge|MALFORMED_RECORD"
    r"|SQLSTATE: 22"  # class 22: a value that SQL cannot take
    r"|Spark(Arithmetic|NumberFormat|DateTime|ArrayIndexOutOfBounds)Exception: \["  # in Spark 3.5
)
_UNSEEN = re.compile(r"Path does not exist: (file:.*?)\.?(?: SQLSTATE|$)", re.M)


class ShortcutError(Exception):
    """Arrow cannot read the files as they are. Spark will, or will say why not."""


@contextmanager
def explained(label: str) -> Iterator[None]:
    """Turn Spark's report of an unreadable file or a wrong query into a message."""
    try:
        yield
    except (Py4JJavaError, PySparkException) as error:
        text = str(error)
        if unseen := _UNSEEN.search(text):
            raise InputError(
                f"Spark does not find {unseen[1]}. If it runs on other machines, as under Spark "
                "Connect, put the files on storage that all of them share, such as s3://."
            ) from None
        if shortcut := re.search(r"ShortcutError: (.*)", text):  # raised in a worker
            raise ShortcutError(shortcut[1]) from None
        if not (isinstance(error, AnalysisException) or _DAMAGED.search(text)):
            raise
        causes = [line for line in text.splitlines() if _DAMAGED.search(line)]
        innermost = causes[-1] if causes else text.splitlines()[0]
        cause = re.sub(r"^.*(Exception|Error): | SQLSTATE.*", "", innermost)
        file = re.search(r"(?:reading file|footer for file:?) (\S+?)\.?\s", text)
        raise InputError(
            f"{file[1] if file else label} cannot be read: {cause[:400]} "
            "Mend the file, or its settings in the config."
        ) from None
