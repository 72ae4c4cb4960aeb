"""What a table's first rows show: which columns are categories, and how dates are written."""

import re
from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import functions as F
from pyspark.sql import types as T

from ope_jobs.read import values
from ope_jobs.read.columns import Found, find, missing
from ope_jobs.read.dates import NUMERIC, SPELLED, TWELVE_HOURS, DateStyle
from ope_jobs.read.failures import explained
from ope_jobs.read.formats import BROKEN
from ope_jobs.read.parts import Part
from ope_jobs.spark.versions import try_cast

SAMPLE_ROWS = 1000

_NOT_ISO = (SPELLED, TWELVE_HOURS, values.ZONE_NAME)
_NUMBER = re.compile(
    r"[-+\u2212]?(?!0\d)[\d.,]*\d(?:[\d.,]|[ '\xa0\u202f\u2019](?=\d{3}))*(e[-+]?\d+)?"
    r"|[-+]?inf(inity)?",
    re.I,
)


def categories(part: Part, names: Sequence[str]) -> list[str]:
    """Those of the named columns that hold categories. In text formats, a sample decides."""
    undecided, result = {}, []
    for name in names:
        found = find(part, name)
        if found is None:
            raise missing(part, name)
        kind = found.kind.elementType if isinstance(found.kind, T.ArrayType) else found.kind
        if name in part.source.categorical:
            result.append(name)
        elif part.is_text:
            undecided[name] = found
        elif not isinstance(kind, T.NumericType | T.BooleanType):
            result.append(name)
    for name, cells in zip(undecided, sample(part, list(undecided.values())), strict=True):
        filled = [cell for cell in map(str.lower, cells) if cell not in values.BLANKS]
        numbers = sum(cell in values.TRUTHS or bool(_NUMBER.fullmatch(cell)) for cell in filled)
        if not filled or numbers < 0.9 * len(filled):
            result.append(name)
    return result


def sample(part: Part, columns: Sequence[Found]) -> list[list[str]]:
    """Each column's values in the first rows, as text, with lists flattened."""
    if not columns:
        return []
    whole, wanted = F.col(BROKEN).isNull(), [found.column for found in columns]
    with explained(part.label):
        rows = part.frame.where(whole).select(*wanted).take(SAMPLE_ROWS)
    result = []
    for index in range(len(columns)):
        lists = (row[index] if isinstance(row[index], list) else [row[index]] for row in rows)
        cells = [str(cell).strip() for cells in lists for cell in cells if cell is not None]
        unpacked = (re.split(r",\s*", c[1:-1]) if c[:1] + c[-1:] == "[]" else [c] for c in cells)
        result.append([cell for cells in unpacked for cell in cells])
    return result


def with_date_style(parts: list[Part]) -> list[Part]:
    """One source's parts, each told how its times are written where that is not ISO 8601.

    Days and months are told apart by a number above 12: in the part itself, or else in the others.
    """
    spelled, orders = set(), {}
    for index, part in enumerate(parts):
        found = None if part.dialect.format == "dsjson" else find(part, "timestamp")
        if not found or found.kind != T.StringType() or part.source.time_format:
            continue
        cells = sample(part, [found])[0]
        if any(re.search(form, cell) for form in _NOT_ISO for cell in cells):
            spelled.add(index)
        if any(re.match(NUMERIC, cell) for cell in cells):
            orders[index] = _date_orders(part, found)
    shared = {"day_first", "month_first"}.intersection(*orders.values())

    def style(index: int) -> DateStyle:
        options = orders.get(index, set())
        if len(options) > 1 and len(shared) == 1:
            options &= shared
        if len(options) == 1:
            return next(iter(options))
        return "spelled" if index in spelled else "iso"

    return [replace(part, dates=style(index)) for index, part in enumerate(parts)]


def _date_orders(part: Part, found: Found) -> set[DateStyle]:
    """The orders of day and month that fit the whole column."""
    a, b = (try_cast(F.regexp_extract(F.trim(found.column), NUMERIC, n), "int") for n in (1, 2))
    with explained(part.label):
        first, second = part.frame.select(a.alias("a"), b.alias("b")).groupBy().max().collect()[0]
    fits: dict[DateStyle, bool] = {"day_first": second <= 12, "month_first": first <= 12}
    return {order for order, possible in fits.items() if possible}
