"""Open a source as parts: frames that each have one dialect and, maybe, one arm."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from math import inf

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ope_jobs.base.errors import EmptyDayError, InputError, nearest
from ope_jobs.base.text import LEGACY_ENCODING
from ope_jobs.config import Config
from ope_jobs.config.sources import Source
from ope_jobs.read.dates import DateStyle
from ope_jobs.read.failures import explained
from ope_jobs.read.folders import absent_keys, with_folders
from ope_jobs.read.footers import by_schema
from ope_jobs.read.formats import BROKEN, FILE, READERS, FileSet, unbroken
from ope_jobs.read.lakes import MARKS
from ope_jobs.read.listing import Days, Listing, list_source
from ope_jobs.read.partitions import date_column, within
from ope_jobs.read.sniff import Dialect, sniff
from ope_jobs.read.unpack import original, plain_copy
from ope_jobs.spark.files import Entry, Files, LocalFiles, files_at
from ope_jobs.spark.files.base import split_uri
from ope_jobs.spark.files.hadoop import HadoopFiles
from ope_jobs.spark.files.staging import Stage
from ope_jobs.spark.tuning import require_whole_rows
from ope_jobs.spark.versions import analysed


@dataclass(frozen=True)
class Part:
    section: str
    source: Source
    label: str
    """Names the part in messages: its path or its table."""
    frame: DataFrame
    dialect: Dialect
    arm: str | None = None
    removed: DataFrame | None = None
    """The rows that the source's `filter` took out."""
    dates: DateStyle = "iso"
    since: float = -inf
    """In epoch microseconds. An earlier time, such as 1970's, stands for none."""
    files: Files | None = None
    """Where Spark's workers can read the `entries` for themselves."""
    entries: dict[str, Entry] = field(default_factory=dict)
    """The files, by the names that the user knows."""
    ruled_out: tuple[str, ...] = ()
    """The marks in its folders by which some files were not read."""

    @property
    def is_text(self) -> bool:
        return self.dialect.format not in ("parquet", "orc")

    @property
    def notes(self) -> list[str]:
        where = self.source.paths.get(self.arm)
        notes = [f"Files in {where} were passed over, as {MARKS[mark]}." for mark in self.ruled_out]
        if self.dialect.encoding == LEGACY_ENCODING and not self.source.encoding:
            notes.append(
                f"{self.label} is not UTF-8 and was read as {LEGACY_ENCODING}. "
                f"Set `{self.section}.encoding` to confirm or correct that."
            )
        return notes


def open_parts(
    spark: SparkSession, config: Config, section: str, source: Source, days: Days
) -> list[Part]:
    if source.table:
        return [_filtered(_catalog(spark, section, source, days))]
    listings = list_source(config, source, days)
    parts = [
        part
        for arm, listing in listings.items()
        for part in open_listing(spark, config, section, source, arm, listing)
    ]
    if not parts:
        raise _nothing(section, source, days, list(listings.values()))
    return parts


def open_listing(
    spark: SparkSession,
    config: Config,
    section: str,
    source: Source,
    arm: str | None,
    listing: Listing,
) -> list[Part]:
    label = source.paths[arm]
    files = files_at(label, config.spark)
    stage = Stage.needed(spark, files, label)
    if stage is None:
        return _open_files(spark, files, section, source, arm, listing)
    copies = replace(listing, base=str(stage.path(listing.base)), files=stage.fetch(listing.files))
    try:
        parts = _open_files(spark, LocalFiles(), section, source, arm, copies)
    except InputError as error:
        raise type(error)(stage.originals(str(error))) from None
    # Messages name the files that the user knows.
    below = F.substring_index(FILE, f"/{stage.name}/", -1)
    uri = F.regexp_replace(below, "^([^/]+)/", "$1://")
    return [
        replace(
            part,
            label=stage.originals(part.label),
            frame=part.frame.withColumn(FILE, uri),
            entries={stage.originals(name): entry for name, entry in part.entries.items()},
        )
        for part in parts
    ]


def _open_files(
    spark: SparkSession,
    files: Files,
    section: str,
    source: Source,
    arm: str | None,
    listing: Listing,
) -> list[Part]:
    label = source.paths[arm]
    groups: dict[Dialect, list[Entry]] = defaultdict(list)
    for file in listing.files:
        groups[sniff(files, file, source)].append(file)
    for columnar in (Dialect("parquet"), Dialect("orc")):
        if columnar in groups:
            groups |= by_schema(spark, files, groups.pop(columnar), columnar.format)

    parts = []
    for dialect, entries in groups.items():
        paths = [file.path for file in entries]
        name = paths[0] if len(paths) == 1 or len(groups) > 1 else label
        if dialect.format == "csv":
            require_whole_rows(spark, name)
        with explained(name):
            frame = _frame(spark, files, entries, dialect)
            frame = analysed(with_folders(frame, listing.base, paths, set(dialect.absent)))
        part = Part(
            section,
            source,
            name,
            frame,
            replace(dialect, absent=dialect.absent + absent_keys(listing.base, paths)),
            arm,
            files=None if isinstance(files, HadoopFiles) else files,  # workers have no JVM
            entries=dict(zip(paths, entries, strict=True)),
            ruled_out=listing.ruled_out,
        )
        parts.append(_filtered(part))
    return parts


def _frame(spark: SparkSession, files: Files, entries: list[Entry], dialect: Dialect) -> DataFrame:
    read = READERS[dialect.format]
    if not dialect.codec:
        return read(FileSet(spark, tuple(entries), dialect))
    copies = tuple(plain_copy(spark, files, file, dialect.codec) for file in entries)
    root = split_uri(entries[0].path)[0]
    return read(FileSet(spark, copies, dialect)).withColumn(FILE, original(F.col(FILE), root))


def _catalog(spark: SparkSession, section: str, source: Source, days: Days) -> Part:
    label = f"table {source.table}"
    try:
        frame = spark.table(str(source.table))
        key = date_column(spark, source)
    except AnalysisException:
        database, _, name = str(source.table).rpartition(".")
        exists = not database or spark.catalog.databaseExists(database)
        tables = spark.catalog.listTables(database or None) if exists else []
        known = [table.name for table in tables]
        raise InputError(
            f"{section}.table: Spark's catalog has no {label}. {nearest(name, known)} "
            "The catalog itself is set in `spark.settings`."
        ) from None
    if key:
        if key not in frame.columns:
            raise InputError(f"{label} has no column {key!r}. {nearest(key, frame.columns)}")
        frame = within(frame, key, days)
    frame = unbroken(frame.withColumn(FILE, F.lit(label)))
    return Part(section, source, label, frame, Dialect("parquet"))


def _filtered(part: Part) -> Part:
    condition = part.source.filter
    if not condition or part.dialect.format == "dsjson":
        return part
    with explained(f"{part.label}, with `{part.section}.filter`,"):
        kept = F.expr(condition) | F.col(BROKEN).isNotNull()
        removed = part.frame.where(~kept.eqNullSafe(True))
        return replace(part, frame=analysed(part.frame.where(kept)), removed=removed)


def _nothing(section: str, source: Source, days: Days, listings: list[Listing]) -> InputError:
    where = ", ".join(source.paths.values())
    partitions = [day for listing in listings for day in listing.partitions]
    kind = EmptyDayError if section == "impressions" else InputError
    if not partitions:
        marks = dict.fromkeys(mark for listing in listings for mark in listing.ruled_out)
        passed = "".join(f" Files were passed over, as {MARKS[mark]}." for mark in marks)
        return kind(f"{where} holds no rows.{passed} Check `{section}.path`.")
    closest = min(partitions, key=lambda day: abs(day - days.last))
    span = f"up to {days.last}" if days.snapshot else f"from {days.first} to {days.last}"
    return kind(f"{where} has no files {span}. The nearest day with a folder is {closest}.")
