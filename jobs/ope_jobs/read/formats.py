"""Open files of one dialect as a Spark frame. A new format is a function and a line in READERS."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from ope_jobs.base import limits
from ope_jobs.base.errors import InputError
from ope_jobs.read.records import Splitter, split
from ope_jobs.read.shapes import Survey, twins
from ope_jobs.read.sniff import Dialect
from ope_jobs.spark.files import Entry, spark_path
from ope_jobs.spark.files.hadoop import read_options

BROKEN = "_ope_broken"
"""The column that holds a line which could not be parsed, and null for every other."""
FILE = "_ope_file"
LINE = "_ope_line"
_STRICT = {
    "columnNameOfCorruptRecord": BROKEN,
    # Else Spark would read records that the survey of the columns has passed over.
    "allowSingleQuotes": "false",
    "allowNonNumericNumbers": "false",
}
_IN_JAVA = {"cp932": "windows-31j", "cp949": "x-windows-949", "cp950": "x-windows-950"}


@dataclass(frozen=True)
class FileSet:
    """Files of one dialect."""

    spark: SparkSession
    entries: tuple[Entry, ...]
    dialect: Dialect

    def scan(self, kind: str, schema: T.StructType | None = None, **options: Any) -> DataFrame:
        """As Spark reads them, but that folders' names do not become columns."""
        paths = [spark_path(file.path) for file in self.entries]
        options |= {"recursiveFileLookup": True, **read_options(paths)}
        return self.spark.read.load(paths, kind, schema, **options)

    def load(self, kind: str, schema: T.StructType | None = None, **options: Any) -> DataFrame:
        """The same with FILE."""
        frame = self.scan(kind, schema, **options)
        metadata = "_metadata"
        while metadata in map(str.lower, frame.columns):  # Spark gives way to the user's column
            metadata = f"_{metadata}"
        return frame.select("*", F.col(f"{metadata}.file_path").alias(FILE))


def quoted(name: str) -> Column:
    return F.col("`" + name.replace("`", "``") + "`")


def unbroken(frame: DataFrame) -> DataFrame:
    return frame.withColumn(BROKEN, F.lit(None).cast("string"))


def _columnar(files: FileSet) -> DataFrame:
    dialect = files.dialect
    frame = unbroken(files.load(dialect.format, dialect.schema))
    paths = dict(dialect.restored)
    restored = {
        field.name: _restored(quoted(field.name), field.dataType, field.name, paths)
        for field in dialect.schema
        if _leads_to(field.name, paths)
    }
    return frame.withColumns(restored) if restored else frame


def _instant(nanoseconds: Column) -> Column:
    return F.timestamp_micros(F.call_function("div", nanoseconds, F.lit(1000)))


def _uuid(data: Column) -> Column:
    return F.regexp_replace(F.lower(F.hex(data)), "^(.{8})(.{4})(.{4})(.{4})", "$1-$2-$3-$4-")


RESTORE: dict[str, Callable[[Column], Column]] = {
    "instant": _instant,
    "local time": lambda nanoseconds: _instant(nanoseconds).cast("timestamp_ntz"),
    "uuid": _uuid,
}


def _leads_to(path: str, leaves: Iterable[str]) -> bool:
    return any(f"{leaf}.".startswith(f"{path}.") for leaf in leaves)


def _restored(column: Column, kind: T.DataType, path: str, paths: dict[str, str]) -> Column:
    if isinstance(kind, T.LongType | T.BinaryType):
        return RESTORE[paths[path]](column)
    if isinstance(kind, T.ArrayType):
        return F.transform(column, lambda each: _restored(each, kind.elementType, path, paths))
    for field in kind if isinstance(kind, T.StructType) else []:
        if _leads_to(inner := f"{path}.{field.name}", paths):
            value = _restored(column[field.name], field.dataType, inner, paths)
            column = column.withField(f"`{field.name}`", value)
    return column


def _java_name(encoding: str) -> str:
    name = _IN_JAVA.get(encoding) or re.sub(r"^cp(125\d)$", r"windows-\1", encoding)
    return re.sub(r"^iso8859", "iso-8859", re.sub(r"-(le|be)$", r"\1", name)).replace("_", "-")


def _csv(files: FileSet) -> DataFrame:
    """Every cell as text. Titles, headers and empty rows are told by their content."""
    dialect = files.dialect
    cells = [f"_ope_{index}" for index in range(len(dialect.header))]
    frame = files.load(
        "csv",
        T.StructType([T.StructField(name, T.StringType()) for name in [*cells, BROKEN]]),
        sep=dialect.delimiter,
        encoding=_java_name(dialect.encoding),
        multiLine=dialect.multiline,
        escape=dialect.escape,
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        columnNameOfCorruptRecord=BROKEN,
        maxCharsPerColumn=limits.RECORD_BYTES,
    )
    first = F.btrim(F.coalesce(F.col(cells[0]), F.lit("")), F.lit('\ufeff" \x1a\xa0'))

    def blank(names: list[str]) -> Column:
        return F.expr(f"concat_ws('', {', '.join(names or ['null'])}) = ''")

    row = [first, *(F.coalesce(F.col(name), F.lit("")) for name in cells[1:4])]
    is_header = F.array(*row) == F.array(*map(F.lit, dialect.header[:4]))
    is_title = first.isin(*filter(None, dialect.titles), "sep=")
    frame = frame.where(~(is_header | is_title | ((first == "") & blank(cells[1:]))))
    named = max(index for index, name in enumerate(dialect.header) if name)
    if named < len(cells) - 1:  # the header ends in delimiters, which a row need not repeat
        damaged = F.col(cells[named]).isNull() | ~blank(cells[named + 1 :])
        frame = frame.withColumn(BROKEN, F.when(damaged, F.col(BROKEN)))
    if dialect.multiline and len(cells) > 2:
        frame = _with_swallowed_rows(frame, cells, dialect.delimiter)
    names = [name or cell for cell, name in zip(cells, dialect.header, strict=True)]
    return frame.toDF(*names, *frame.columns[len(cells) :])


def _with_swallowed_rows(frame: DataFrame, cells: list[str], delimiter: str) -> DataFrame:
    """A stray quote makes one cell of the rows up to the next. Each of those is a broken row."""
    mark = f"\\x{{{ord(delimiter):x}}}"
    row = rf"\n(?:[^{mark}\n]*+{mark}){{{len(cells) - 1}}}[^{mark}\n]*+(?=\n|\z)"
    lost = sum((F.coalesce(F.regexp_count(cell, F.lit(row)), F.lit(0)) for cell in cells), F.lit(0))
    reason = F.concat(
        F.lit("(a quote is not closed) "), F.left(F.concat_ws(" ", *cells), F.lit(200))
    )
    copies = F.when(lost > 1, F.array_repeat(reason, lost + 1)).otherwise(F.array(BROKEN))
    cut = {
        cell: F.when(lost > 1, F.left(cell, F.lit(200))).otherwise(F.col(cell)) for cell in cells
    }
    return frame.withColumns({BROKEN: copies, **cut}).withColumn(BROKEN, F.explode(BROKEN))


def _texts(files: FileSet) -> DataFrame:
    """A row for each line, or for each file, with its bytes in LINE."""
    texts = files.load("text", wholetext=files.dialect.multiline)
    return texts.select(F.col("value").cast("binary").alias(LINE), FILE)


def _records(files: FileSet, spellings: dict[str, str] | None = None) -> DataFrame:
    """A row for each JSON record, with its text in LINE."""
    texts, splitter = _texts(files), Splitter(files.dialect.encoding, spellings or {})
    return texts.mapInArrow(splitter, texts.schema).withColumn(LINE, F.col(LINE).cast("string"))


@lru_cache(maxsize=8)
def _survey(files: FileSet) -> Survey:
    """Several sections, and the nights of a range, may read the same versions of the same files."""
    return Survey.of(_texts(files).select(LINE), Splitter(files.dialect.encoding))


def _json(files: FileSet) -> DataFrame:
    survey = _survey(files)
    found, spellings = survey.columns()
    schema = T.StructType([field for field in found if not field.name.lower().startswith("_ope_")])
    if schema and survey.is_standard and not (files.dialect.multiline or twins(survey.shape)):
        return unbroken(files.load("json", schema, mode="FAILFAST"))
    records = _records(files, spellings)
    if not schema and (first := records.where(F.col(LINE) != "{}").first()):
        text = next(split(first[LINE])) if first[LINE][0] == "{" else first[LINE]
        raise InputError(
            f"{first[FILE].removeprefix('file:')} holds no JSON record that can be read. "
            f"It begins: {text:.300}. Mend the file, or set `format` or `encoding`."
        )
    parsed = F.from_json(LINE, schema.add(BROKEN, "string"), _STRICT)
    # Behind a generator, Spark parses each record once, and not once for each use of a field.
    return records.select(F.inline(F.array(parsed)), FILE)


READERS: dict[str, Callable[[FileSet], DataFrame]] = {
    "parquet": _columnar,
    "orc": _columnar,
    "csv": _csv,
    "json": _json,
    "dsjson": _records,
}
