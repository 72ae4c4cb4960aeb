"""Spark expressions that turn a column of any type into an id, a number or a time.

Each gives null for what it cannot read. `select.py` tells those nulls from the blanks.
"""

from collections.abc import Iterable
from datetime import datetime
from zoneinfo import ZoneInfo

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from ope_jobs.config.sources import Source
from ope_jobs.read.dates import DateStyle, as_iso, literal_map
from ope_jobs.spark.versions import try_cast

SQL_NULLS = ("\\N", "NULL", "null")
"""No id, even where there must be one."""
NULLS = (*SQL_NULLS, "(null)", "NaN", "nan", "<NA>", "#N/A", "undefined")
"""How exports write a missing id or category. 'NA' and 'None' may be an item or a country."""
NO_KEYS = (*NULLS, "None", "NA", "N/A", "n/a", "-", "00000000-0000-0000-0000-000000000000")
"""The same for a user, a slate or an event."""
BLANKS = ("", "na", "n/a", "none", "nat", "-", *dict.fromkeys(map(str.lower, NULLS)))
"""The same, in lower case, for numbers and times."""
TRUTHS = dict.fromkeys(("true", "t", "yes", "y"), 1.0)
TRUTHS |= dict.fromkeys(("false", "f", "no", "n"), 0.0)
HAS_ZONE = r"(?i)\d:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?![ap]m\s*$)[-+a-z]"
ZONE_NAME = r"(?<=\d)(?: ?(?!UTC|GMT)[A-Z]{3,5}|Z?\[.*\]|(?<=[-+]\d{4}) [A-Z]+)$"
"""An ending that Java would misread or refuse, and that `_with_offsets` rewrites."""
FIRST_TIME, LAST_TIME = 1e14, 7.3e15
"""1973 and 2200 in epoch microseconds. Between them, no two units share a size."""
_ZONES = {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "CET": 1}
_ZONES |= {"CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}
_ZONES |= {"UTC": 0, "GMT": 0}
_MICROS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
WHOLE_FLOAT = r"^\s*-?((0|[1-9]\d*)\.0+|[1-9]\.\d+E[1-9]\d?)\s*$"  # as pandas and Java write them
ROUNDED = r"^\s*-?[1-9]\.\d+[eE]\+\d+\s*$"  # as spreadsheets and Python write long numbers
REWRITTEN = f"^ | $|{WHOLE_FLOAT}|{ROUNDED}"
"""Matches any text of a typed file that `identifier` changes, but for the spellings of null."""
_TEXTS = "array<string>"
_THOUSANDS = " '\xa0\u202f\u2019"
_SPACE = " \t\r\n\xa0\u202f\ufeff\u200b"


def trimmed(column: Column) -> Column:
    return F.btrim(column, F.lit(_SPACE))


def _among(column: Column, texts: Iterable[str]) -> Column:
    """As `isin`, which makes several calls to Java for each text."""
    return F.array_contains(F.split(F.lit(";".join(texts)), ";"), column)


def is_blank(column: Column, kind: T.DataType) -> Column:
    if isinstance(kind, T.StringType):
        return column.isNull() | _among(F.lower(trimmed(column)), BLANKS)
    if isinstance(kind, T.FloatType | T.DoubleType):
        return column.isNull() | F.isnan(column)
    return column.isNull()


def is_blank_id(column: Column, kind: T.DataType) -> Column:
    if isinstance(kind, T.StringType):
        return column.isNull() | _among(trimmed(column), ("", *NULLS))
    return is_blank(column, kind)


def decoded(data: Column) -> Column:
    """Bytes as the text that they hold, which ClickHouse pads with zeros, or else as hex."""
    written = F.regexp_replace(data.cast("string"), r"\x00+\z", "")
    is_text = ~written.rlike(r"[\x00-\x1f\x7f\ufffd]") & ((written != "") | (F.length(data) == 0))
    return F.when(is_text, written).otherwise(F.hex(data))


def as_list(cell: Column) -> Column:
    """A list as JSON, Python, numpy, Spark or Postgres prints it. Any other text is one element."""
    inner = F.regexp_replace(trimmed(cell), r"(?s)^[\[{]\s*(.*?),?\s*[\]}]$", "$1")
    element = r"""(?:'[^']*'|"[^"]*"|[-+]?\.?\d[\d.e+-]*|-?inf|nan|None|True|False)"""
    spaced = F.regexp_replace(inner, rf"\G({element})\s+(?={element})", "$1,")
    commas = F.concat(
        F.when(inner.rlike(rf"^{element}(\s++{element})*+$"), spaced).otherwise(inner), F.lit(",")
    )
    pieces = F.regexp_extract_all(commas, F.lit(r"""\s*((?:'[^']*'|"[^"]*")?[^,]*),"""), 1)

    def bare(piece: Column) -> Column:
        unwrapped = F.regexp_replace(F.trim(piece), r"^(?:np\.\w+|Decimal)\((.*)\)$", "$1")
        unquoted = F.regexp_replace(unwrapped, r"""^(['"])(.*)\1$""", "$2")
        return F.when(unwrapped != "None", F.regexp_replace(unquoted, r"^np\.(True|False)_$", "$1"))

    printed = F.when(inner == "", F.array()).otherwise(F.transform(pieces, bare))
    printed = F.when(inner == trimmed(cell), F.array(cell)).otherwise(printed)
    return F.when(~is_blank(cell, T.StringType()), F.coalesce(F.from_json(cell, _TEXTS), printed))


def text(column: Column, kind: T.DataType, from_text_file: bool, nulls: tuple[str, ...]) -> Column:
    """An id or a category. The number 7, 7.0 and the text '7' are one; '007' is another."""
    if isinstance(kind, T.BinaryType):
        column, kind = decoded(column), T.StringType()
    if isinstance(kind, T.StringType):
        # Trimming more than spaces copies every value, and only people's files have more.
        value = trimmed(column) if from_text_file else F.trim(column)
        return F.when(~_among(value, ("", *nulls)), value)
    if isinstance(kind, T.DecimalType):
        whole = F.floor(column)
        return F.when(column == whole, whole.cast("string")).otherwise(column.cast("string"))
    if isinstance(kind, T.FloatType | T.DoubleType):
        exact = 2.0 ** (24 if isinstance(kind, T.FloatType) else 53)  # past it, digits are lost
        whole = F.when(F.abs(column) <= exact, column.cast("long").cast("string"))
        return F.when(column == F.rint(column), whole).otherwise(column.cast("string"))
    return column.cast("string")


def identifier(
    column: Column, kind: T.DataType, from_text_file: bool, nulls: tuple[str, ...]
) -> Column:
    """As `text`, but an id that was a float before it was text, such as '7.0', is whole again."""
    plain = text(column, kind, from_text_file, nulls)
    if not isinstance(kind, T.StringType):
        return plain
    whole = text(try_cast(column, "double"), T.DoubleType(), from_text_file, nulls)
    dotted = F.when(column.rlike(WHOLE_FLOAT), whole).when(~column.rlike(ROUNDED), plain)
    return F.when(column.contains("."), dotted).otherwise(plain)


def number(column: Column, kind: T.DataType, decimal: str, is_known: bool) -> Column:
    """Unless the `decimal` mark is known, 1,234 beside points and 1.234 beside commas are null."""
    if not isinstance(kind, T.StringType):
        is_number = isinstance(kind, T.NumericType)
        return column.cast("double") if is_number else try_cast(column, "double")
    digits = F.translate(trimmed(column), "\u2212", "-")
    other, start = "," if decimal == "." else ".", r"^[-+]?[1-9]\d{0,2}"
    marks = _THOUSANDS + other
    in_groups = digits.rlike(rf"{start}([{marks}]\d{{2,3}})*[{marks}]\d{{3}}([{decimal}]\d+)?$")
    certain = F.lit(True) if is_known else ~digits.rlike(rf"{start}[{other}]\d{{3}}$")
    ungrouped = F.when(certain, F.translate(digits, decimal + marks, "."))
    word = F.lower(digits)
    # Java reads '3d' and '3f' as 3.
    plain = F.when(~F.right(word, F.lit(1)).isin("d", "f") | word.endswith("inf"), digits)
    if decimal == ",":
        options = [F.when(in_groups, ungrouped).otherwise(F.translate(plain, ",", "."))]
    else:
        options = [plain, F.when(in_groups, ungrouped)]
    truth = literal_map(TRUTHS).cast("map<string, double>")
    usual = F.when(F.substring(column, -1, 1).between("0", "9") & F.lit(decimal == "."), column)
    # The cheap tests come first, because Java throws an exception for each cast that fails.
    casts = F.coalesce(*(try_cast(text, "double") for text in options))
    rest = F.when(~_among(word, (blank for blank in BLANKS if blank != "nan")), casts)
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
        zoned = any(letter in "".join(source.time_format.split("'")[::2]) for letter in "XxZzVO")
        return parsed if zoned else F.to_utc_timestamp(parsed, zone)
    iso = F.regexp_replace(written, r"^(\d{4})[/.](\d\d?)[/.]", "$1-$2-")
    if dates != "iso":
        spelled = F.array(F.coalesce(as_iso(written, dates), iso))
        iso = F.transform(spelled, lambda time: _with_offsets(time, zone))[0]
    # Spark wants seconds before an offset.
    padded = F.regexp_replace(iso, r"(?<=[T ]\d\d:\d\d)(?= ?[-+ZUG])", ":00")
    parsed = F.coalesce(*(try_cast(t, "timestamp") for t in (F.translate(iso, ",", "."), padded)))
    if zone != "UTC":
        local = F.to_utc_timestamp(parsed, zone)
        parsed = F.when(iso.rlike(HAS_ZONE), parsed).otherwise(local)
    epoch = _epoch(try_cast(F.translate(written, ",", "."), "double"), source.time_unit)
    return F.when(iso.rlike(rf"^\d{{4}}-\d\d?-\d(?!.*{ZONE_NAME})"), parsed).otherwise(epoch)


def _with_offsets(written: Column, zone: str) -> Column:
    """Java reads BST as Dhaka, so an abbreviation counts only if it has one meaning or is `zone`'s.

    After an offset, as Go and Java print it, a zone's name says nothing more.
    """
    offsets = {name: f"{hours:+03}00" for name, hours in _ZONES.items()}
    seasons = (datetime(2026, month, 1, tzinfo=ZoneInfo(zone)) for month in (1, 7))
    offsets |= {f"{season:%Z}": f"{season:%z}" for season in seasons}
    table = literal_map(offsets)
    plain = F.regexp_replace(written, r"([-+]\d\d:?\d\d|Z)(\[.*\]| [A-Z]+)$", "$1")
    name = r"(?<=\d) ?([A-Z]{3,5})$"
    offset = F.try_element_at(table, F.regexp_extract(plain, name, 1))
    named = F.concat(F.regexp_replace(plain, name, ""), offset)
    return F.when(plain.rlike(name), named).otherwise(plain)


def _epoch(value: Column, unit: str | None) -> Column:
    """Without a `unit`, the one that puts the time between 1973 and 2200."""
    scaled = (value * scale for name, scale in _MICROS.items() if unit in (None, name))
    first = 0 if unit else FIRST_TIME
    micros = F.coalesce(*(F.when(option.between(first, LAST_TIME), option) for option in scaled))
    return F.timestamp_micros(F.rint(micros).cast("long"))
