"""Open each section of the config, wherever its rows are: in files, a table or another section."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ope_jobs.base.days import micros
from ope_jobs.base.errors import InputError
from ope_jobs.config import Config
from ope_jobs.config.sources import Source
from ope_jobs.night.extract.span import STRAY, Span
from ope_jobs.read.columns import find
from ope_jobs.read.dsjson import Events
from ope_jobs.read.listing import Days
from ope_jobs.read.parts import Part, open_parts
from ope_jobs.read.samples import with_date_style
from ope_jobs.read.values import FIRST_TIME


def near(frame: DataFrame, span: Span, strays: bool = False) -> DataFrame:
    """The rows within the margin of the day, and those whose time is unknown."""
    time = F.col("timestamp")
    wanted = time.isNull() | time.between(*span.reach)
    stray = ~time.between(span.start - STRAY, span.start + STRAY)
    return frame.where(wanted | stray if strays else wanted)


def open_sources(
    spark: SparkSession, config: Config, span: Span, days: Days
) -> tuple[dict[str, list[Part]], bool]:
    """The parts of each section, and whether the impressions carry their own times."""
    opened = partial(open_parts, spark, config)
    parts = {"impressions": opened("impressions", config.impressions, days)}
    candidates, dated = config.candidates, True
    for section, clicks in config.click_sources.items():
        parts[section] = opened(section, clicks, days)
    if candidates and (candidates.path or candidates.table):
        parts["candidates"] = _open_candidates(
            partial(opened, "candidates", candidates), span, days
        )
    if config.lists:
        parts["lists"] = opened("lists", config.lists, days)
    for section, side in (("items", config.items), ("users", config.users)):
        if side:
            parts[section] = opened(section, side, span.snapshot)
    # A log whose clock starts at 0 has its days in 1970.
    since = FIRST_TIME if micros(span.reach[0]) > FIRST_TIME else -inf
    for section in parts.keys() - {"items", "users"}:
        parts[section] = [replace(part, since=since) for part in with_date_style(parts[section])]
    if any(part.dialect.format == "dsjson" for part in parts["impressions"]):
        logs = [Events.of(part) for part in parts["impressions"]]
        _refuse_expressions(config)
        mapped = config.impressions.columns
        naming = (s for s in (config.impressions, candidates) if s and "item" in s.columns)
        item = next((source.theirs("item") for source in naming), None)
        shared = [*config.context, *config.segments, *mapped.keys() & {"user", "arm"}]
        parts["impressions"] = [log.impressions(shared, item, span.start) for log in logs]
        dated = all(log.dated for log in logs)
        if "candidates" not in parts:
            source = candidates or Source(table="the events' actions")
            parts["candidates"] = [
                log.candidates(source, config.own_candidate_columns, item) for log in logs
            ]
    elif candidates and "candidates" not in parts:
        key = {"slate_id": config.impressions.columns.get("slate_id", "slate_id")}
        inline = candidates.model_copy(update={"columns": key | candidates.columns})
        parts["candidates"] = [
            replace(part, section="candidates", source=inline) for part in parts["impressions"]
        ]
    return parts, dated


def _refuse_expressions(config: Config) -> None:
    inline = config.candidates and not (config.candidates.path or config.candidates.table)
    for section in ("impressions", "candidates")[: 2 if inline else 1]:
        for ours, theirs in config.sources[section].columns.items():
            if not isinstance(theirs, str) or ours in ("event_id", "pinned"):
                raise InputError(
                    f"{section}.columns.{ours}: dsjson takes only paths inside its events, for the "
                    "item, user, arm, context, scores and features."
                )


def _open_candidates(opened: Callable[[Days], list[Part]], span: Span, days: Days) -> list[Part]:
    """Each slate's candidates come from the night's days; a catalogue from its last snapshot."""
    try:
        parts = opened(days)
        if find(parts[0], "slate_id"):
            return parts
    except InputError:
        parts = opened(span.snapshot)
        if find(parts[0], "slate_id"):
            raise
    return opened(span.snapshot)
