"""What `ope check` tests: everything that can be known without running a night."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame

from ope_jobs.base import arrow
from ope_jobs.base.documents import FORMAT
from ope_jobs.base.errors import InputError, nearest
from ope_jobs.base.layout import Layout
from ope_jobs.base.redact import redact_text
from ope_jobs.cli.check.lists import Ranker
from ope_jobs.cli.check.preview import Slate, preview
from ope_jobs.config import Config
from ope_jobs.night.extract.health import Join
from ope_jobs.night.extract.propensities import PropensityRanges, is_probability
from ope_jobs.night.extract.span import Span, listings_of, sources
from ope_jobs.night.extract.tables import Tables, open_tables
from ope_jobs.night.fit import q_model_of
from ope_jobs.policies.roster import Roster
from ope_jobs.read.failures import explained
from ope_jobs.read.listing import Days, list_source
from ope_jobs.read.select import FAULT, describe_fault, is_unreadable
from ope_jobs.spark.session import session
from ope_jobs.spark.versions import to_arrow

_ROWS = 5000


@dataclass(frozen=True)
class Tried:
    section: str
    location: str
    rows: int
    files: int
    """Those that the night reads. 0 for a catalog table, or for lists in the impressions."""
    bytes: int
    marks: dict[str, int]
    """What says that its folders are not plain, with the number of files that it rules out."""

    @property
    def cells(self) -> list[str]:
        files = f"{self.files:,} file{'s' * (self.files > 1)}, {self.bytes / 1e6:,.1f} MB"
        marks = (f"{mark} ({size:,} passed over)" for mark, size in self.marks.items())
        tried = f"{self.rows:,} rows tried"
        return [self.section, tried, files if self.files else "", self.location, ", ".join(marks)]


@dataclass(frozen=True)
class Report:
    format: int
    name: str
    status: str
    day: str
    tables: list[Tried]
    slates: list[Slate]
    notes: list[str]
    joins: list[Join]
    rankers: list[Ranker]


def preflight(config: Config, day: date | None) -> Report:
    """Raises InputError for what would stop a run. What only looks wrong becomes a note."""
    q_model_of(config)
    listings = list_source(config, config.impressions, Days(snapshot=True)).values()
    day = day or max((d for listing in listings for d in listing.partitions), default=None)
    span = Span.of(config, day or date.today())
    span = span if day else replace(span, days=Days())
    tables = open_tables(session(config.spark, 0), config, span, span.days)
    report, notes, heads = [], list(tables.notes), {}
    notes += [finding.message for finding in tables.findings]
    notes += [
        f"Only some files of `{section}` have the column {config.sources[section].theirs(name)!r}."
        for section, name in sorted(tables.lacking)
    ]
    for section, frame in _by_section(tables, config).items():
        source = sources(config).get(section, config.impressions)
        location = redact_text(source.table or ", ".join(source.paths.values()))
        with explained(location):
            head = to_arrow(frame.withColumn("unreadable", is_unreadable()).limit(_ROWS))
        bad = head.filter(head["unreadable"])[FAULT]
        if len(bad):
            problem = f"{len(bad):,} of the first {len(head):,} rows of `{section}` cannot be read."
            problem += f" {describe_fault(bad[0].as_py())}"
            if len(bad) > config.gate.malformed_rows * len(head):
                raise InputError(problem)
            notes.append(problem)
        heads[section] = head.filter(head[FAULT].is_null())
        found = listings_of(config, section, span).values() if section in sources(config) else ()
        sizes, marks = [file.size for each in found for file in each.files], Counter[str]()
        for listing in found:
            marks.update(listing.marks)
        report.append(Tried(section, location, len(head), len(sizes), sum(sizes), dict(marks)))
    log = heads["impressions"]
    if not len(log):
        raise InputError(f"{report[0].location} has no rows. Check `impressions`.")
    notes += _impressions(config, log, complete=len(log) < _ROWS)
    if tables.layout.slot_level:
        notes.append(
            "The impressions have no slate_id, so each row stands alone: values are per slot."
        )
    if failures := Roster.fetch(config, config.targets).failures:
        raise InputError("\n".join(f"policies.{name}: {why}" for name, why in failures.items()))
    seen = pc.max(log["timestamp"]).as_py().astimezone(ZoneInfo(config.timezone)).date()
    day = day or seen
    with explained(report[0].location):
        slates, rankers, remarks = preview(tables, config, Span.of(config, day))
        joins = tables.joins(Span.of(config, day), *_links(config, tables.layout))
    if config.has_only_lists:
        joins = [replace(join, to="lists") if join.to == "candidates" else join for join in joins]
    notes += remarks
    sides = (join.finding for join in joins if join.to in ("users", "items"))
    notes += [finding.message for finding in sides if not finding.passed]
    status = "warning" if notes else "ok"
    return Report(
        FORMAT, config.name, status, day.isoformat(), report, slates, notes, joins, rankers
    )


def _by_section(tables: Tables, config: Config) -> dict[str, DataFrame]:
    """The lists' rows are among the candidates', where only they have a position."""
    if not config.lists:
        return tables.frames
    both = tables.frames["candidates"]
    apart = {"candidates": both.where("position is null"), "lists": both.dropna(subset="position")}
    return {
        name: frame for name, frame in (tables.frames | apart).items() if name in config.sources
    }


def _links(config: Config, layout: Layout) -> Iterator[tuple[str, str, str]]:
    for section in config.click_sources:
        yield section, "impressions", "slate_id"
        if section in layout.by_user:
            yield section, "impressions", "user"
    yield "impressions", "candidates", "slate_id" if layout.candidates == "listed" else "item"


def _impressions(config: Config, log: pa.Table, complete: bool) -> list[str]:
    source, notes = config.impressions, []
    lowest = pc.min(log["position"]).as_py()
    reserved = lowest > source.top_position and set(range(source.top_position, lowest)) <= {
        *source.pinned
    }
    if source.first_position not in (lowest, "any") and not reserved:
        notes.append(
            f"The lowest position is {lowest}, but `impressions.first_position` is "
            f"{source.first_position}. Set it to the number of the top slot."
        )
        if complete or lowest < source.top_position:
            raise InputError(notes[-1])
    arms = log["arm"].unique().to_pylist()
    tested = (spec.test_arm for spec in config.policies.values())
    for arm in [*config.logging.arm, *(arm.name for arm in tested if arm and not arm.dated)]:
        if arm not in arms and arm not in source.paths:
            notes.append(f"The rows tried have no arm {arm!r}. {nearest(arm, arms)}")
    if config.logging.arm:
        log = log.filter(pc.is_in(log["arm"], pa.array(config.logging.arm)))
    p = arrow.to_numpy(log["propensity"].combine_chunks())
    if source.pinned or "pinned" in source.columns:
        p = p[~np.isnan(p)]  # pinned rows need none, and the slates tried show any other blanks
    with np.errstate(divide="ignore"):
        p = 1 / p if source.inverse else p
    if (unusable := int((~is_probability(p)).sum())) and source.kind != "recomputed":
        notes.append(
            f"{unusable:,} of {len(p):,} propensities are missing or outside (0, 1], which can "
            f"block a night. {PropensityRanges.of(p).remedy(source)}"
        )
    return notes
