"""Look for rows that lie in a later partition than any that their own night opens.

It looks at the day's own partition and at the 15 after the last one read, in a sample of the files
of each. Parquet files whose statistics rule out such rows are not read.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import reduce
from itertools import chain, zip_longest
from zlib import crc32

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ope_jobs.base.errors import InputError
from ope_jobs.config import Config
from ope_jobs.config.sources import Source
from ope_jobs.night.extract.span import Span
from ope_jobs.night.extract.traces import Term
from ope_jobs.read.failures import explained
from ope_jobs.read.footers import ZONES, earliest
from ope_jobs.read.listing import Days, list_source
from ope_jobs.read.partitions import date_column
from ope_jobs.read.parts import Part, open_listing, open_parts
from ope_jobs.read.samples import with_date_style
from ope_jobs.read.select import Want, select
from ope_jobs.spark.files import Entry, files_at

REACH = timedelta(days=14)
"""How late a row can be and still be found."""
_MOST_FILES, _MOST_BYTES = 64, 2**26


def late_rows(spark: SparkSession, config: Config, span: Span) -> Iterator[Term]:
    """For each section, estimates of two numbers of rows, or of list entries.

    `tonight`: rows of this night in later partitions than it opens. A rerun or a backfill has them.
    `earlier`: rows in this day's partition that came too late for their night. Any night has them.
    """
    last_missed = span.day - timedelta(days=1)
    while Span.of(config, last_missed).days.last >= span.day:
        last_missed -= timedelta(days=1)
    missed = Span.of(config, last_missed).end
    after = span.days.last + timedelta(days=1)
    searches = {
        "tonight": (Days(after, after + REACH), span.start, span.end),
        "earlier": (Days(span.day, span.day), missed - REACH, missed),
    }
    for section, source in {"impressions": config.impressions, **config.click_sources}.items():
        for column, (days, start, end) in searches.items():
            # Later files may be half written, or in another shape. Their own night will say so.
            with suppress(InputError), explained(section):
                parts, scale = _suspects(spark, config, section, source, days, end)
                if parts:
                    yield "late_rows", section, column, scale * _count(parts, start, end)


def _count(parts: list[Part], start: datetime, end: datetime) -> int:
    wants = {
        "timestamp": Want("timestamp", "time"),
        "item": Want("item", "id", required=False, nullable=True),
    }
    frames = (select(part, wants).select("timestamp") for part in with_date_style(parts))
    time = F.col("timestamp")
    return reduce(DataFrame.union, frames).where((time >= start) & (time < end)).count()


def _suspects(
    spark: SparkSession, config: Config, section: str, source: Source, days: Days, end: datetime
) -> tuple[list[Part], float]:
    """A sample of the files that may hold times before `end`, and the factor to all of them."""
    if source.table:
        dated = date_column(spark, source)
        return open_parts(spark, config, section, source, days) if dated else [], 1.0
    parts, whole, taken = [], 0, 0
    for arm, listing in list_source(config, source, days).items():
        files, by_day = files_at(source.paths[arm], config.spark), defaultdict(list)
        dated_files = [file for file in listing.files if file.path in listing.days]
        times = earliest(files, dated_files, source.theirs("timestamp"))
        for file, time in zip(dated_files, times, strict=True):
            if time is None or time < end + ZONES * bool(source.time_zone):
                by_day[listing.days[file.path]].append(file)
                whole += file.size
        sample = _sample(by_day)
        taken += sum(file.size for file in sample)
        parts += open_listing(spark, config, section, source, arm, replace(listing, files=sample))
    return parts, whole / max(taken, 1)


def _sample(by_day: dict[date, list[Entry]]) -> list[Entry]:
    """Files of each day in turn, the nearest first, and spread over the day's hours."""
    spread = (sorted(by_day[day], key=_scrambled) for day in sorted(by_day))
    sample: list[Entry] = []
    size = 0
    for file in filter(None, chain.from_iterable(zip_longest(*spread))):
        if len(sample) == _MOST_FILES or size > _MOST_BYTES:
            break
        sample.append(file)
        size += file.size
    return sample


def _scrambled(file: Entry) -> int:
    return crc32(file.path.encode())
