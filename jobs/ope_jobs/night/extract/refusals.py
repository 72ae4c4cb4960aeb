"""Refuse a night that was not read as its config declares."""

from collections import Counter
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ope_jobs.base import limits
from ope_jobs.base.errors import EmptyDayError, InputError, nearest
from ope_jobs.base.layout import Layout
from ope_jobs.config import Config
from ope_jobs.night.extract.span import Span, sources
from ope_jobs.night.extract.summary import Summary
from ope_jobs.night.extract.tables import Tables
from ope_jobs.read.select import FAULT, describe_fault, is_unreadable


def refuse_misread(summary: Summary, tables: Tables, config: Config, span: Span) -> None:
    counts, source = summary.counts, config.impressions
    where = ", ".join(source.paths.values()) or f"table {source.table}"
    # The rows of `lists` are among the candidates.
    for section in dict.fromkeys("candidates" if s == "lists" else s for s in sources(config)):
        table = section.partition(".")[0]
        # The counts do not tell several tables of clicks apart, so any bad row gets each a look.
        size = counts.get(table, counts["impressions"]) if table == section else 0
        bad = 0 if table in ("items", "users") else counts[f"malformed_{table}"]
        if bad > config.gate.malformed_rows * size:
            _refuse_malformed(tables.frames[section], section, config)
    if not counts["slates"]:
        hint = _nearest_day(tables.frames["impressions"], config, span)
        raise EmptyDayError(f"{where} has no slates on {span.day} ({config.timezone}). {hint}")
    if len(summary.arms) > limits.ARMS:
        raise InputError(
            f"{where} has more than {limits.ARMS} arms. Map `impressions.columns.arm` to the "
            "column that names the experiment's arm."
        )
    if not summary.slates(config):
        arm = config.logging.arm[0]
        raise InputError(
            f"logging.arm: {where} has no slates of arm {arm!r} on {span.day}. "
            f"{nearest(arm, summary.arms)}"
        )
    _refuse_shifted(summary, tables.layout, source.top_position, where)
    _refuse_short_weights(summary, config)
    if source.slots and tables.layout.slot_level:
        raise InputError(f"{where} has no slate_id, which `impressions.viewed_only` needs.")
    if source.slots and summary.longest > source.slots:
        raise InputError(
            f"{where} has slates of {summary.longest} slots, but `impressions.slots` is "
            f"{source.slots}. Set it to the number of slots served."
        )


def _refuse_malformed(frame: DataFrame, section: str, config: Config) -> None:
    """A row whose time is unreadable counts for every night, so compare with all rows read."""
    unreadable = F.when(is_unreadable(), F.col(FAULT))
    counted = frame.agg(F.count("*"), F.count(unreadable), F.min(unreadable))
    rows, bad, example = counted.collect()[0]
    if bad > config.gate.malformed_rows * rows:
        raise InputError(
            f"{bad:,} of {rows:,} rows of `{section}` cannot be read, more than "
            f"`gate.malformed_rows` allows. {describe_fault(example)}"
        )


def _nearest_day(impressions: DataFrame, config: Config, span: Span) -> str:
    day = F.to_date(F.from_utc_timestamp("timestamp", config.timezone))
    away = F.abs(F.datediff(day, F.lit(span.day)))
    found: Any = impressions.agg(F.min_by(day, away), F.min(day), F.max(day)).collect()[0]
    if found[0] is None:
        filtered = " that meet `impressions.filter`" if config.impressions.filter else ""
        return f"It has no rows{filtered}."
    return f"The nearest day with rows is {found[0]}; those read run from {found[1]} to {found[2]}."


def _refuse_shifted(summary: Summary, layout: Layout, first: int, where: str) -> None:
    slates, tops = summary.counts["slates"], Counter(summary.tops)
    if tops["-1"] > 0.01 * slates:
        start = f"below {first}"
    elif not tops["0"] and slates > tops["None"] and (not layout.slot_level or slates >= 100):
        start = f"above {first}"
    else:
        return
    guess = first - 1 if tops["-1"] else first + 1
    raise InputError(
        f"{where}: positions start {start}, but `impressions.first_position` is {first}. "
        f"Set it to the number of the top slot, probably {guess}, or to `any` if pages carry on."
    )


def _refuse_short_weights(summary: Summary, config: Config) -> None:
    for name, metric in config.metrics.items():
        weights = metric.position_weights
        if isinstance(weights, list) and len(weights) < summary.longest:
            raise InputError(
                f"metrics.{name}.position_weights has {len(weights)} weights, but slates have up "
                f"to {summary.longest} slots. Add a weight for each, 0 to ignore one."
            )
