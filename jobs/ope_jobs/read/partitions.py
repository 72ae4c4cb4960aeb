"""Choose a catalog table's days by a filter that its connector can prune with.

Iceberg, and Delta's file statistics, skip files only for comparisons of the bare column with
constants of its own type.
"""

import operator
import re
from datetime import date, timedelta
from functools import reduce

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from ope_jobs.base.text import fold
from ope_jobs.config.sources import Source
from ope_jobs.read.listing import DATE_KEYS, Days

_FIRST, _LAST = date(1900, 1, 1), date(9000, 1, 1)  # an open end that any calendar can hold


def date_column(spark: SparkSession, source: Source) -> str | None:
    """The column by which a catalog table is partitioned into days."""
    if source.partition:
        return source.partition
    # The catalog's listColumns fails on a partition by a function, such as Iceberg's days(ts).
    rows = spark.sql("DESCRIBE TABLE IDENTIFIER(:name)", {"name": source.table}).collect()
    section, kinds = "", {}
    for name, kind, *_ in rows:
        if name.startswith("# ") and name != "# col_name":
            section = name
        elif not section:
            kinds[name] = kind
        elif section.startswith("# Partition"):
            text = kind if section == "# Partitioning" else name
            column = re.sub(r"^(?:hour|day|month|year)s?\((.*)\)$", r"\1", text).strip("`")
            is_time = fold(column) == fold(source.theirs("timestamp"))
            if fold(column) in DATE_KEYS or (is_time and kinds.get(column) == "timestamp"):
                return str(column)
    return None


def within(frame: DataFrame, key: str, days: Days) -> DataFrame:
    """The rows whose `key`, a date, a time, or text or a number that begins with one, is in."""
    column, kind = frame[key], frame.schema[key].dataType
    digits = F.substring(F.replace(column.cast("string"), F.lit("-"), F.lit("")), 1, 8)

    def between(first: date, last: date) -> DataFrame:
        exact = digits.between(f"{first:%Y%m%d}", f"{last:%Y%m%d}")
        return frame.where(_plainly(column, kind, first, last + timedelta(days=1)) & exact)

    first, last = max(days.first, _FIRST), min(days.last, _LAST)
    if not days.snapshot:
        return between(first, last)
    newest = between(_FIRST, last).agg(F.max(digits)).collect()[0][0]
    try:
        return between(date.fromisoformat(newest), date.fromisoformat(newest))
    except (TypeError, ValueError):  # there is none, or it is no date
        return frame.where(digits == newest)


def _plainly(column: Column, kind: T.DataType, first: date, end: date) -> Column:
    """True for at least the days from `first` until before `end`, in each way to write them."""
    bounds: list[list[str]]
    if isinstance(kind, T.DateType | T.TimestampType | T.TimestampNTZType):
        bounds = [[str(first), str(end)]]
    elif isinstance(kind, T.StringType):
        bounds = [[str(first), str(end)], [f"{first:%Y%m%d}", f"{end:%Y%m%d}"]]
    elif isinstance(kind, T.IntegerType | T.LongType):  # 20260302, and with the hour or more
        widest = 2**31 - 1 if isinstance(kind, T.IntegerType) else 2**63 - 1
        bounds = [
            [str(min(int(f"{day:%Y%m%d}") * 10**more, widest)) for day in (first, end)]
            for more in (0, 2, 4, 6, 9)
        ]
    else:
        return F.lit(True)
    ranges = (
        (column >= F.lit(low).cast(kind)) & (column < F.lit(high).cast(kind))
        for low, high in bounds
        if low != high
    )
    return reduce(operator.or_, ranges, F.lit(False))
