"""The extract step."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, date, datetime

from pyspark.sql import functions as F

from ope_jobs.base.arrow import to_ipc
from ope_jobs.base.errors import InputError
from ope_jobs.base.progress import log
from ope_jobs.config import Config
from ope_jobs.night.extract.census import disagreements
from ope_jobs.night.extract.health import key_findings
from ope_jobs.night.extract.late import late_rows
from ope_jobs.night.extract.plan import Plan, plan_night
from ope_jobs.night.extract.refusals import refuse_misread
from ope_jobs.night.extract.rejected import write_rejected
from ope_jobs.night.extract.side import with_reserved
from ope_jobs.night.extract.sources import near
from ope_jobs.night.extract.span import Span, lineage, sources
from ope_jobs.night.extract.summary import Extraction, Summary, summarise
from ope_jobs.night.extract.tables import Tables, open_tables
from ope_jobs.night.extract.traces import Term, worst_files
from ope_jobs.read.failures import ShortcutError, explained
from ope_jobs.spark.files import spark_path
from ope_jobs.spark.reach import require_shared
from ope_jobs.spark.session import session
from ope_jobs.spark.tasks import mapped
from ope_jobs.spark.versions import ddl, spark_schema
from ope_jobs.store.nights import Folder, Output, Store, fingerprint
from ope_jobs.store.parquet import parts, read_columns
from ope_jobs.store.record import Input

_PARQUET = {
    "parquet.enable.dictionary": "false",  # most values are unique, and it would give them up
    "parquet.page.row.count.limit": "1000",  # so that a sample skips most pages
    "parquet.block.size": str(24 * 2**20),  # a row group is a batch of the later steps
}


def extract(config: Config, day: date) -> Output:
    """Store the day's slates, unless the stored ones come from these very files and settings."""
    span = Span.of(config, day)
    inputs = lineage(config, span)
    known = all(entry["version"] for entry in inputs)
    closed = datetime.now(UTC) >= config.closes(day)
    columns = {group: sorted(names) for group, names in config.stored_columns.items()}
    digest = fingerprint(_settings(config), columns, inputs, closed) if known else None
    size = sum(entry["bytes"] for entry in inputs) if known else None

    def read(folder: Folder, shortcuts: bool) -> Extraction:
        spark = session(config.spark, size)
        require_shared(spark, Store(config).path)
        tables = open_tables(spark, config, span, span.days, shortcuts)
        label = ", ".join(entry["location"] for entry in inputs)
        with folder.written_by(spark) as target, explained(label):
            return _store(tables, config, span, inputs, target)

    def build(folder: Folder) -> Extraction:
        try:
            return read(folder, config.spark.shortcuts)
        except ShortcutError as error:
            log.info("%s extract: starting again without shortcuts: %s", day, error)
        return read(folder, shortcuts=False)

    return Store(config).night(day).publish("slates", digest, build)


def stored_slates(config: Config, day: date) -> Output:
    """The day's slates as they are stored, without a look at the raw logs."""
    output = Store(config).night(day).output("slates")
    remedy = "Run without --stored to read the raw logs."
    if output is None:
        raise InputError(f"No slates of {day} are stored. {remedy}")
    info = output.typed(Extraction).info
    if info.settings != _settings(config):
        raise InputError(f"The slates of {day} were stored under other input settings. {remedy}")
    for kind, names in config.stored_columns.items():
        for name in names:
            if name not in info.layout.columns[kind]:
                raise InputError(f"The stored slates of {day} have no column {name!r}. {remedy}")
    return output


def _settings(config: Config) -> str:
    """What decides which slates there are, apart from the columns kept."""
    columns = {"context", "features", "keep"}
    tables = {
        name: source.model_dump(mode="json", exclude_defaults=True, exclude=columns)
        for name, source in sources(config).items()
    }
    inline = config.candidates.columns if config.candidates else {}
    arms, tolerated = config.logging.arm, config.gate.malformed_rows
    return fingerprint(
        config.timezone, tables, inline, arms, tolerated, *sorted(config.slate_rewards)
    )


def _store(
    tables: Tables, config: Config, span: Span, inputs: list[Input], folder: Folder
) -> Extraction:
    plan, layout = plan_night(tables, config, span), tables.layout
    schema, path = plan.assembler.schema, spark_path(folder.below("slates").path, escape=False)
    mapped(plan.runs, plan.assembler, schema).write.options(**_PARQUET).parquet(path, "overwrite")
    summary = _account(plan, tables, config, folder)
    if (catalogue := plan.catalogue) is not None:
        if summary.widest_index == len(catalogue):
            catalogue, layout = with_reserved(catalogue), replace(layout, has_reserved=True)
        folder.write("catalogue.arrow", to_ipc(catalogue))
    return Extraction(
        settings=_settings(config),
        inputs=inputs,
        layout=layout,
        schema=ddl(spark_schema(schema)),
        summary=summary,
        notes=tables.notes,
        dated=tables.dated,
        parts=len(parts(folder.below("slates"))),
    )


def _account(plan: Plan, tables: Tables, config: Config, folder: Folder) -> Summary:
    """What became of the rows. Those that were set aside are stored beside the slates."""
    spark, span, stored = plan.runs.sparkSession, plan.assembler.span, folder.below("slates")
    traces = [chunk for file in read_columns(stored, ["traces"]) for chunk in file["traces"].chunks]
    summary = summarise(traces)
    refuse_misread(summary, tables, config, span)
    findings = [
        *disagreements(summary.columns, tables.lacking, config, tables.layout),
        *key_findings(summary),
        *tables.findings,
        *(join.finding for join in tables.joins(span)),
    ]
    terms = [*plan.terms, *_replaced(tables, span), *late_rows(spark, config, span)]
    if summary.any_set_aside:
        reader = spark.read.schema(spark_schema(plan.assembler.schema))
        slates = reader.parquet(spark_path(stored.path))
        orphans = any("no_slate" in fates for fates in summary.magnitudes.values())
        removed = near(tables.removed, span) if orphans and tables.removed else None
        terms += write_rejected(slates, removed, tables.layout, folder.below("rejected").path)
    summary = replace(summarise(traces, terms), columns={}, users={})
    return replace(summary, files=worst_files(summary.files), findings=findings)


def _replaced(tables: Tables, span: Span) -> Iterator[Term]:
    """The day's rows that have a later version count as copies of it."""
    time = F.col("timestamp")
    for section, rows in tables.replaced.items():
        size = rows.where((time >= span.start) & (time < span.end)).count()
        names = ("impressions", "duplicate_impressions")
        for name in names if section == "impressions" else ("clicks", "repeat_clicks"):
            yield "counts", "rows", name, size
