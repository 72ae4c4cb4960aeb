"""The extract step."""

from collections import Counter
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ope_jobs.base.arrow import to_ipc
from ope_jobs.base.errors import InputError
from ope_jobs.base.progress import log
from ope_jobs.config import Config
from ope_jobs.night.extract.census import disagreements
from ope_jobs.night.extract.filtered import correction, relabel
from ope_jobs.night.extract.health import key_findings
from ope_jobs.night.extract.late import late_rows
from ope_jobs.night.extract.local import MOST_INPUT, write_locally
from ope_jobs.night.extract.plan import Grouped, group_tables
from ope_jobs.night.extract.refusals import refuse_misread
from ope_jobs.night.extract.runs import NO_ID
from ope_jobs.night.extract.side import with_reserved
from ope_jobs.night.extract.sources import near
from ope_jobs.night.extract.span import Span, lineage, sources
from ope_jobs.night.extract.summary import Summary, summarise
from ope_jobs.night.extract.tables import Tables, open_tables
from ope_jobs.night.extract.traces import worst_files
from ope_jobs.read.failures import ShortcutError, explained
from ope_jobs.spark.files import LocalFiles, spark_path
from ope_jobs.spark.reach import require_shared
from ope_jobs.spark.session import session
from ope_jobs.spark.settings import SMALL_INPUT
from ope_jobs.spark.tuning import explicit
from ope_jobs.spark.versions import ddl, is_local, spark_schema
from ope_jobs.spark.warm_up import Work, beside, first_job
from ope_jobs.store.nights import Folder, Output, Store, fingerprint
from ope_jobs.store.parquet import read_columns

_CODEC = "spark.sql.parquet.compression.codec"
_PARQUET = {
    "parquet.enable.dictionary": "false",  # most values are unique, and it would give them up
    "parquet.page.row.count.limit": "1000",  # so that a sample skips most pages
}


def extract(config: Config, day: date, meanwhile: Work | None = None) -> Output:
    """Store the day's slates, unless the stored ones come from these very files and settings.

    `meanwhile` is done while Java starts.
    """
    span = Span.of(config, day)
    inputs = lineage(config, span)
    known = all(entry["version"] for entry in inputs)
    closed = datetime.now(UTC) >= config.closes(day)
    columns = {group: sorted(names) for group, names in config.stored_columns.items()}
    digest = fingerprint(_settings(config), columns, inputs, closed) if known else None
    size = sum(entry["bytes"] for entry in inputs) if known else None
    small = size is not None and size < SMALL_INPUT

    def read(folder: Folder, shortcuts: bool) -> dict[str, Any]:
        spark = session(config.spark, size, meanwhile)
        require_shared(spark, Store(config).path)
        try:
            with beside(None if shortcuts and small else first_job(spark)):
                tables = open_tables(spark, config, span, span.days, shortcuts)
        except InputError as error:  # later JSON records may hold what the first ones lack
            raise ShortcutError(error) if shortcuts else error from None
        label = ", ".join(entry["location"] for entry in inputs)
        with folder.written_by(spark) as target, explained(label), tables.scanned_once():
            grouped = group_tables(tables, config, span)
            _write_slates(grouped, target, size if shortcuts else None)
            info = _account(grouped, tables, config, span, target)
        return {"settings": _settings(config), "inputs": inputs, **info}

    def build(folder: Folder) -> dict[str, Any]:
        try:
            return read(folder, config.spark.shortcuts)
        except ShortcutError as error:
            if not isinstance(error.args[0], InputError):
                log.info("%s extract: starting again without shortcuts: %s", day, error)
        return read(folder, shortcuts=False)

    return Store(config).night(day).publish("slates", digest, build)


def stored_slates(config: Config, day: date) -> Output:
    """The day's slates as they are stored, without a look at the raw logs."""
    output = Store(config).night(day).output("slates")
    remedy = "Run without --stored to read the raw logs."
    if output is None:
        raise InputError(f"No slates of {day} are stored. {remedy}")
    if output.info["settings"] != _settings(config):
        raise InputError(f"The slates of {day} were stored under other input settings. {remedy}")
    for kind, names in config.stored_columns.items():
        for name in names:
            if name not in output.info["layout"]["columns"][kind]:
                raise InputError(f"The stored slates of {day} have no column {name!r}. {remedy}")
    return output


def _settings(config: Config) -> str:
    """What decides which slates there are, apart from the columns kept."""
    lists = {"context", "features", "keep"}
    tables = {
        name: source.model_dump(mode="json", exclude_defaults=True, exclude=lists)
        for name, source in sources(config).items()
    }
    inline = config.candidates.columns if config.candidates else {}
    arms, tolerated = config.logging.arm, config.gate.malformed_rows
    return fingerprint(
        config.timezone, tables, inline, arms, tolerated, *sorted(config.slate_rewards)
    )


def _write_slates(grouped: Grouped, folder: Folder, size: int | None) -> None:
    """`size` is that of the inputs, if shortcuts are wanted."""
    here = isinstance(folder.files, LocalFiles) and is_local(grouped.spark)
    here = here and explicit(grouped.spark, _CODEC) is None  # else that is for Spark to honour
    if here and size is not None and size < MOST_INPUT:
        write_locally(grouped, Path(folder.path, "slates"), on_driver=size < SMALL_INPUT)
        return
    assembler = grouped.assembler
    slates = grouped.shuffled().mapInArrow(assembler, spark_schema(assembler.schema))
    slates.write.options(**_PARQUET).parquet(_path(folder, "slates", escape=False), "overwrite")


def _account(
    grouped: Grouped, tables: Tables, config: Config, span: Span, folder: Folder
) -> dict[str, Any]:
    """What became of the rows. Those that were set aside are stored beside the slates."""
    layout, spark, schema = tables.layout, grouped.spark, spark_schema(grouped.assembler.schema)
    traces = read_columns(folder.below("slates"), ["traces"])
    summary = summarise(chunk for table in traces for chunk in table["traces"].chunks)
    refuse_misread(summary, tables, config, span)
    doubts = [
        *disagreements(summary.columns, tables.lacking, config, layout),
        *key_findings(summary),
        *tables.doubts,
        *(join.finding for join in tables.joins(span)),
    ]
    summary = replace(summary, columns={}, users={}, doubts=list(map(asdict, doubts)))
    counts = grouped.counts | _replaced(tables, span)
    summary = summary.plus(counts, list(late_rows(spark, config, span)))
    if summary.any_set_aside:
        stored = spark.read.schema(schema).parquet(_path(folder, "slates"))
        summary = _write_rejected(stored, summary, tables, span, folder)
    summary = replace(summary, files=worst_files(summary.files))
    if (catalogue := grouped.catalogue) is not None:
        if summary.widest_index == len(catalogue):
            catalogue, layout = with_reserved(catalogue), replace(layout, has_reserved=True)
        folder.write("catalogue.arrow", to_ipc(catalogue))
    return {
        "layout": asdict(layout),
        "schema": ddl(schema),
        "parts": len(traces),
        "summary": asdict(summary),
        "notes": tables.notes,
        "dated": tables.dated,
    }


def _replaced(tables: Tables, span: Span) -> dict[str, int]:
    """The day's rows that have a later version count as copies of it."""
    counts: Counter[str] = Counter()
    time = F.col("timestamp")
    for section, rows in tables.replaced.items():
        size = rows.where((time >= span.start) & (time < span.end)).count()
        names = ("impressions", "duplicate_impressions")
        for name in names if section == "impressions" else ("clicks", "repeat_clicks"):
            counts[name] += size
    return counts


def _path(folder: Folder, name: str, escape: bool = True) -> str:
    return spark_path(f"{folder.path}/{name}", escape=escape)


def _write_rejected(
    stored: DataFrame, summary: Summary, tables: Tables, span: Span, folder: Folder
) -> Summary:
    """Keep the rows that were set aside. Only if some are orphans are the filtered slates read."""
    layout, path = tables.layout, _path(folder, "rejected", escape=False)
    slate_id = F.when(~F.col("slate_id").startswith(NO_ID), F.col("slate_id"))
    rows = stored.select(slate_id.alias("slate_id"), "outcome", F.inline("rejected"))
    orphans = any("no_slate" in fates for fates in summary.magnitudes.values())
    if orphans and tables.removed is not None:
        # SQL in `columns` may fail on the rows that the filter took out. Then these stay orphans.
        with suppress(InputError), explained("impressions"):
            relabel(rows, near(tables.removed, span)).drop("outcome").write.parquet(path)
            valued = {n: layout.stored("reward", n) for n in layout.click_rewards if n != "click"}
            moved = correction(rows.sparkSession.read.parquet(_path(folder, "rejected")), valued)
            return summary.plus(moved.counts, moved.terms)
    rows.drop("outcome").write.parquet(path, mode="overwrite")
    return summary
