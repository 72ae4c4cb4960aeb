"""Open files of one dialect as a Spark frame. A new format is a function and a line in READERS."""

from collections.abc import Callable

from pyspark.sql import Column, DataFrame, DataFrameReader
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from ope_jobs.base import limits
from ope_jobs.read.sniff import Dialect

BROKEN = "_ope_broken"
"""The column that holds a line which could not be parsed, and null for every other."""
FILE = "_ope_file"
LINE = "_ope_line"
Reader = Callable[[DataFrameReader, list[str], Dialect], DataFrame]


def _file() -> Column:
    return F.col("_metadata.file_path").alias(FILE)


def _columnar(reader: DataFrameReader, paths: list[str], dialect: Dialect) -> DataFrame:
    frame = reader.load(paths, format=dialect.format, mergeSchema=len(paths) > 1)
    return frame.select("*", _file(), F.lit(None).cast("string").alias(BROKEN))


def _csv(reader: DataFrameReader, paths: list[str], dialect: Dialect) -> DataFrame:
    """Every cell as text. Titles, headers and empty rows are told by their content."""
    cells = [f"_ope_{index}" for index in range(len(dialect.header))]
    frame = reader.load(
        paths,
        format="csv",
        schema=StructType([StructField(name, StringType()) for name in [*cells, BROKEN]]),
        sep=dialect.delimiter,
        encoding=dialect.encoding,
        multiLine=dialect.whole,
        escape=dialect.escape,
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        columnNameOfCorruptRecord=BROKEN,
        maxCharsPerColumn=limits.LINE_BYTES,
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
    frame = frame.select("*", _file())
    names = [name or cell for cell, name in zip(cells, dialect.header, strict=True)]
    return frame.toDF(*names, *frame.columns[len(cells) :])


def _json(reader: DataFrameReader, paths: list[str], dialect: Dialect) -> DataFrame:
    """Every value as text, so that a long id keeps its digits and mixed types lose nothing."""
    reader.options(
        primitivesAsString=True, multiLine=dialect.whole, columnNameOfCorruptRecord=BROKEN
    )
    if dialect.encoding == "utf-8":
        frame, file = reader.load(paths, format="json"), _file()
    else:
        lines = _decoded(reader, paths, dialect)
        frame, file = reader.json(lines.select(LINE)), F.lit(paths[0]).alias(FILE)
    if BROKEN in frame.columns:
        return frame.select("*", file)
    return frame.select("*", file, F.lit(None).cast("string").alias(BROKEN))


def _decoded(reader: DataFrameReader, paths: list[str], dialect: Dialect) -> DataFrame:
    """The lines of files that are not UTF-8, which Spark's line readers decode wrongly."""
    whole = F.decode(F.col("value").cast("binary"), dialect.encoding)
    texts = F.array(whole) if dialect.whole else F.split(whole, "\n")
    files = reader.load(paths, format="text", wholetext=True)
    return _filled(files.select(F.explode(texts).alias("value"), _file()))


def _lines(reader: DataFrameReader, paths: list[str], dialect: Dialect) -> DataFrame:
    if dialect.encoding != "utf-8":
        return _decoded(reader, paths, dialect)
    return _filled(reader.load(paths, format="text").select("value", _file()))


def _filled(lines: DataFrame) -> DataFrame:
    line = F.btrim(F.col("value"), F.lit("\ufeff \t\r"))
    return lines.where(line != "").select(line.alias(LINE), FILE)


READERS: dict[str, Reader] = {
    "parquet": _columnar,
    "orc": _columnar,
    "csv": _csv,
    "json": _json,
    "dsjson": _lines,
}
