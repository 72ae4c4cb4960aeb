"""Count the stored slates in one pass, and refuse a night that was not read as declared."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ope_jobs.base import limits
from ope_jobs.base.errors import EmptyDayError, InputError, nearest
from ope_jobs.base.layout import USED, Layout
from ope_jobs.config import Config
from ope_jobs.night.extract.ledger import ELSEWHERE, NOT_SLATES, OUTCOMES, ROW_COUNTS
from ope_jobs.night.extract.span import Span, sources
from ope_jobs.night.extract.tables import Tables
from ope_jobs.night.extract.traces import Term, Traces, add_up
from ope_jobs.read.select import FAULT, describe_fault, is_unreadable


@dataclass(frozen=True)
class Summary(Traces):
    counts: dict[str, int]
    arms: dict[str, dict[str, int]]
    """Each arm's slates by outcome."""
    tops: dict[str, int]
    """Slates by their top position, counted from 0, and clipped to -1 and 2."""
    longest: int
    most_candidates: int
    faults: list[str]
    """An example of an unreadable row, where there is one."""
    any_set_aside: bool
    widest_index: int = 0
    """The largest index of a shown item among its candidates."""

    def plus(self, counts: dict[str, int], terms: list[Term]) -> "Summary":
        own: list[Any] = [
            (topic, row, column, value)
            for topic in vars(Traces())
            for row, cells in getattr(self, topic).items()
            for column, value in cells.items()
        ]
        total = self.counts | {name: self.counts.get(name, 0) + n for name, n in counts.items()}
        return replace(self, counts=total, **add_up(own + terms))  # type: ignore[arg-type]

    def slates(self, config: Config, outcome: str | None = None) -> int:
        """The logging arms' slates, or those with one outcome."""
        return sum(
            count
            for arm, outcomes in self.arms.items()
            for name, count in outcomes.items()
            if config.logging.covers(arm) and outcome in (None, name)
        )


def summarise(stored: DataFrame, layout: Layout) -> Summary:
    is_slate, used = ~F.col("outcome").isin(*NOT_SLATES), F.col("outcome") == USED
    top = F.get("positions", 0)
    width = F.lit(0) if layout.candidates == "catalogue" else F.col("candidate_count")
    groups = (
        stored.groupBy(
            F.when(is_slate, F.col("arm")).alias("arm"),
            "outcome",
            F.when(top < 0, -1).when(top > 2, 2).otherwise(top).alias("top"),
        )
        .agg(
            F.count("*").alias("size"),
            F.max(F.when(used, F.array_max("positions") + 1)).alias("longest"),
            F.max(F.when(used, width)).alias("most_candidates"),
            F.max(F.array_size("rejected")).alias("set_aside"),
            F.min(F.array_min("rejected.fault")).alias(FAULT),
            F.max(F.when(used, F.array_max("shown"))).alias("widest_index"),
            F.flatten(F.collect_list(F.when(F.array_size("traces") > 0, F.col("traces")))).alias(
                "terms"
            ),
            *(F.sum(f"counts.{name}").alias(name) for name in ROW_COUNTS),
        )
        .limit(limits.ARMS * 5 * len(OUTCOMES))
        .collect()
    )
    outcomes = [name for name in OUTCOMES if name not in (USED, ELSEWHERE)]
    counts = dict.fromkeys(["slates", "used_slates", *outcomes, *ROW_COUNTS], 0)
    arms: dict[str, Counter[str]] = {}
    tops: Counter[str] = Counter()
    for group in groups:
        outcome, size = group["outcome"], group["size"]
        for name in ROW_COUNTS:
            counts[name] += group[name]
        if outcome != ELSEWHERE:
            counts["used_slates" if outcome == USED else outcome] += size
        if outcome not in NOT_SLATES:
            counts["slates"] += size
            arms.setdefault(group["arm"], Counter())[outcome] += size
            tops[str(group["top"])] += size
    faults = {group[FAULT] for group in groups if group["outcome"] not in NOT_SLATES[1:]}
    return Summary(
        counts,
        {arm: dict(sorted(arms[arm].items())) for arm in sorted(arms)},
        dict(tops),
        longest=max((group["longest"] or 0 for group in groups), default=0),
        most_candidates=max((group["most_candidates"] or 0 for group in groups), default=0),
        faults=[describe_fault(fault) for fault in sorted(faults - {None})[:1]],
        any_set_aside=any(group["set_aside"] for group in groups),
        widest_index=max((group["widest_index"] or 0 for group in groups), default=0),
        **add_up(tuple(term) for group in groups for term in group["terms"]),
    )


def refuse_misread(summary: Summary, tables: Tables, config: Config, span: Span) -> None:
    counts, source = summary.counts, config.impressions
    where = ", ".join(source.paths.values()) or f"table {source.table}"
    for section in sources(config):
        table = section.partition(".")[0]
        size = counts.get(table, counts["impressions"]) * (table == section)  # one of several: look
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
        return (
            "It has no rows"
            + " that meet `impressions.filter`" * bool(config.impressions.filter)
            + "."
        )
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
