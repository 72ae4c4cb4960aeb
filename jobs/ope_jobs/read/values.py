"""Spark expressions that turn a column of any type into an id, a number or a time.

Each gives null for what it cannot read. `select.py` tells those nulls from the blanks.
"""

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from ope_jobs.config.sources import Source
from ope_jobs.read.dates import DateStyle, as_iso
from ope_jobs.spark.versions import try_cast

BLANKS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "\\n", "-")
TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
HAS_OFFSET = r"(?i)\d:\d\d(:\d\d([.,]\d+)?)? ?(z|utc|gmt|[-+]\d\d?(:?\d\d)?)$"
_MICROS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
WHOLE_FLOAT = r"^\s*-?((0|[1-9]\d*)\.0+|[1-9]\.\d+E[1-9]\d?)\s*$"  # as pandas and Java write them
ROUNDED = r"^\s*-?[1-9]\.\d+[eE]\+\d+\s*$"  # as spreadsheets and Python write long numbers
_THOUSANDS = " '\xa0\u202f\u2019"
_SPACE = " \t\r\n\xa0\u202f\ufeff\u200b"


def trimmed(column: Column) -> Column:
    return F.btrim(column, F.lit(_SPACE))


def is_blank(column: Column, kind: T.DataType) -> Column:
    if isinstance(kind, T.StringType):
        return column.isNull() | F.lower(trimmed(column)).isin(*BLANKS)
    if isinstance(kind, T.FloatType | T.DoubleType):
        return column.isNull() | F.isnan(column)
    return column.isNull()


def is_blank_id(column: Column, kind: T.DataType) -> Column:
    """'NA' and '-' may be ids."""
    if isinstance(kind, T.StringType):
        return column.isNull() | (trimmed(column) == "")
    return is_blank(column, kind)


def text(column: Column, kind: T.DataType, from_text_file: bool) -> Column:
    """An id or a category. The number 7, 7.0 and the text '7' are one; '007' is another."""
    if isinstance(kind, T.StringType):
        # Trimming more than spaces copies every value, and only people's files have more.
        return F.nullif(trimmed(column) if from_text_file else F.trim(column), F.lit(""))
    if isinstance(kind, T.BinaryType):
        return F.hex(column)
    if isinstance(kind, T.FloatType | T.DoubleType):
        exact = 2.0 ** (24 if isinstance(kind, T.FloatType) else 53)  # past it, digits are lost
        whole = F.when(F.abs(column) <= exact, column.cast("long").cast("string"))
        return F.when(column == F.rint(column), whole).otherwise(column.cast("string"))
    return column.cast("string")


def identifier(column: Column, kind: T.DataType, from_text_file: bool) -> Column:
    """As `text`, but an id that was a float before it was text, such as '7.0', is whole again."""
    if not isinstance(kind, T.StringType):
        return text(column, kind, from_text_file)
    whole = text(try_cast(column, "double"), T.DoubleType(), from_text_file)
    plain = text(column, kind, from_text_file)
    dotted = F.when(column.rlike(WHOLE_FLOAT), whole).when(~column.rlike(ROUNDED), plain)
    return F.when(column.contains("."), dotted).otherwise(plain)


def number(column: Column, kind: T.DataType, decimal: str, grouped: bool) -> Column:
    """Unless `grouped`, 1,234 beside decimal points and 1.234 beside commas are not read."""
    if not isinstance(kind, T.StringType):
        return (
            column.cast("double") if isinstance(kind, T.NumericType) else try_cast(column, "double")
        )
    digits = F.translate(trimmed(column), "\u2212", "-")
    other, start = "," if decimal == "." else ".", r"^[-+]?[1-9]\d{0,2}"
    marks = _THOUSANDS + other
    in_groups = digits.rlike(rf"{start}([{marks}]\d{{2,3}})*[{marks}]\d{{3}}([{decimal}]\d+)?$")
    certain = F.lit(True) if grouped else ~digits.rlike(rf"{start}[{other}]\d{{3}}$")
    ungrouped = F.when(certain, F.translate(digits, decimal + marks, "."))
    word = F.lower(digits)
    # Java reads '3d' and '3f' as 3.
    plain = F.when(~F.right(word, F.lit(1)).isin("d", "f") | word.endswith("inf"), digits)
    if decimal == ",":
        options = [F.when(in_groups, ungrouped).otherwise(F.translate(plain, ",", "."))]
    else:
        options = [plain, F.when(in_groups, ungrouped)]
    truth = F.create_map(*(F.lit(part) for pair in TRUTHS.items() for part in pair))
    usual = F.when(F.substring(column, -1, 1).between("0", "9") & F.lit(decimal == "."), column)
    # The cheap tests come first, because Java throws an exception for each cast that fails.
    casts = F.coalesce(*(try_cast(text, "double") for text in options))
    rest = F.when(~word.isin(*(blank for blank in BLANKS if blank != "nan")), casts)
    return F.coalesce(try_cast(usual, "double"), F.try_element_at(truth, word), rest)


def time(column: Column, kind: T.DataType, source: Source, dates: DateStyle) -> Column:
    zone = source.time_zone or "UTC"
    if isinstance(kind, T.TimestampType):
        return column
    if isinstance(kind, T.TimestampNTZType | T.DateType):
        return F.to_utc_timestamp(column.cast("timestamp"), zone)
    if isinstance(kind, T.NumericType) and not source.time_format:
        return _epoch(column.cast("double"), source.time_unit)
    written = trimmed(column.cast("string"))
    if source.time_format:
        parsed = F.try_to_timestamp(written, F.lit(source.time_format))
        zoned = any(letter in source.time_format.split("'")[-1] for letter in "XxZzVO")
        return parsed if zoned else F.to_utc_timestamp(parsed, zone)
    iso = F.regexp_replace(written, r"^(\d{4})[/.](\d\d?)[/.]", "$1-$2-")
    if dates != "iso":
        iso = F.coalesce(as_iso(written, dates), iso)
    # Spark wants seconds before an offset.
    padded = F.regexp_replace(iso, r"(?<=[T ]\d\d:\d\d)(?= ?[-+ZUG])", ":00")
    parsed = F.coalesce(*(try_cast(t, "timestamp") for t in (F.translate(iso, ",", "."), padded)))
    if zone != "UTC":
        local = F.to_utc_timestamp(parsed, zone)
        parsed = F.when(iso.rlike(HAS_OFFSET), parsed).otherwise(local)
    epoch = _epoch(try_cast(F.translate(written, ",", "."), "double"), source.time_unit)
    return F.when(iso.rlike(r"^\d{4}-\d\d?-\d"), parsed).otherwise(epoch)


def epoch_scales(unit: str | None) -> tuple[list[float], float, float]:
    """The factors that may turn an epoch time into microseconds, and the range that it must hit.

    Between 1973 and 2200 no two units share a size, so the size tells the unit.
    """
    scales = [scale for name, scale in _MICROS.items() if unit in (None, name)]
    return scales, 0 if unit else 1e14, 7.3e15


def _epoch(value: Column, unit: str | None) -> Column:
    scales, least, most = epoch_scales(unit)
    scaled = (value * scale for scale in scales)
    micros = F.coalesce(*(F.when(option.between(least, most), option) for option in scaled))
    return F.timestamp_micros(F.rint(micros).cast("long"))
