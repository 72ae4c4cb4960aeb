"""A few slates as a night would assemble them, so that a person sees what was understood."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from ope_jobs.base.layout import USED, Layout
from ope_jobs.base.packing import unpack
from ope_jobs.cli.check.lists import Ranker, explain_lists
from ope_jobs.config import Config
from ope_jobs.night.extract.census import disagreements
from ope_jobs.night.extract.health import key_findings
from ope_jobs.night.extract.ledger import NOT_SLATES, REASONS
from ope_jobs.night.extract.plan import plan_night
from ope_jobs.night.extract.span import Span
from ope_jobs.night.extract.summary import summarise
from ope_jobs.night.extract.tables import Tables
from ope_jobs.spark.versions import to_arrow

_ROWS, _TRIED, _SHOWN, _SLOTS = 5000, 300, 3, 12
_CLICKS_EXPECTED = 100  # slates, among which some should have a click


@dataclass(frozen=True)
class Slot:
    position: int
    item: str
    propensity: float | None
    """As it is used: conditional where the log has running products, and 1 where pinned."""
    rewards: dict[str, float]


@dataclass(frozen=True)
class Slate:
    slate_id: str
    timestamp: str
    arm: str
    user: str | None
    candidates: int | None
    """None where one catalogue serves every slate."""
    outcome: str
    slots: list[Slot]
    lists: dict[str, list[str]]
    """By ranker."""

    @property
    def items(self) -> list[str]:
        return [slot.item for slot in self.slots]

    @property
    def title(self) -> str:
        facts = [f"slate {self.slate_id}", self.timestamp, f"arm {self.arm}"]
        facts += [f"user {self.user}"] * (self.user is not None)
        facts += [f"{self.candidates} candidates"] * bool(self.candidates)
        facts += [f"the list of {name}" for name, own in self.lists.items() if own == self.items]
        facts += [f"left out: {self.outcome.replace('_', ' ')}"] * (self.outcome != USED)
        return ", ".join(facts)

    @property
    def table(self) -> list[list[str]]:
        rows = [["position", "item", "propensity", *(self.slots[0].rewards if self.slots else [])]]
        for slot in self.slots[:_SLOTS]:
            p = "-" if slot.propensity is None else f"{slot.propensity:.4g}"
            rows.append(
                [str(slot.position), slot.item, p, *(f"{r:g}" for r in slot.rewards.values())]
            )
        return rows + [["...", *[""] * (len(rows[0]) - 1)]] * (len(self.slots) > _SLOTS)


def preview(
    tables: Tables, config: Config, span: Span
) -> tuple[list[Slate], list[Ranker], list[str]]:
    """Slates to show, those with rewards first and one that is left out last; rankers; notes."""
    time = F.col("timestamp")
    today = tables.frames["impressions"].where((time >= span.start) & (time < span.end))
    ids = dict.fromkeys(row[0] for row in today.select("slate_id").dropna().limit(_ROWS).collect())
    if not ids:
        return [], [], [f"The impressions have no slate on {span.day}."]
    plan = plan_night(tables, config, span, only=list(ids)[:_TRIED])
    batches = list(plan.assembler(to_arrow(plan.runs).to_batches()))
    slates = [slate for batch in batches for slate in _slates(batch, config, tables.layout)]
    summary = summarise(batch["traces"] for batch in batches)
    clicks = summary.counts
    slates.sort(
        key=lambda s: (not any(any(x.rewards.values()) for x in s.slots), s.timestamp, s.slate_id)
    )
    used = [slate for slate in slates if slate.outcome == USED]
    left_out = [slate for slate in slates if slate.outcome != USED]
    notes = [
        f"{size:,} of the {len(slates):,} slates tried {REASONS[outcome]}, and would be left out."
        for outcome, size in Counter(slate.outcome for slate in left_out).items()
    ]
    doubts = *disagreements(summary.columns, set(), config, tables.layout), *key_findings(summary)
    notes += [f"In the slates tried: {finding.message}" for finding in doubts]
    unmatched = sum(clicks[f"{kind}_clicks"] for kind in ("orphan", "late", "early"))
    if unmatched > config.gate.unmatched_clicks_warn * clicks["clicks"]:
        notes.append(
            f"{unmatched:,} of the {clicks['clicks']:,} clicks on the slates tried match no slot "
            "in time. Check their items, `clicks.first_position`, `clicks.window` and time zones."
        )
    if config.clicks and not clicks["clicks"] and len(slates) >= _CLICKS_EXPECTED:
        notes.append(
            f"None of the {len(slates):,} slates tried has a click. Check that both tables use the "
            "same slate ids and time zones."
        )
    logged = [slate for slate in used if config.lists and config.logging.covers(slate.arm)]
    rankers, remarks = explain_lists([(s.items, s.lists) for s in logged], config)
    return used[:_SHOWN] + left_out[:1], rankers, notes + remarks


def _slates(batch: pa.RecordBatch, config: Config, layout: Layout) -> list[Slate]:
    slates, zone = [], ZoneInfo(config.timezone)
    for row in batch.to_pylist():
        if row["outcome"] in NOT_SLATES:
            continue
        slots = [
            Slot(
                position + config.impressions.top_position,
                item,
                p if math.isfinite(p) else None,
                {name: row[stored][at] for stored, name in layout.names("reward").items()},
            )
            for at, (position, item, p) in enumerate(
                zip(row["positions"], row["items"], row["propensities"], strict=True)
            )
        ]
        time = row["timestamp"].astimezone(zone).isoformat(" ", "seconds")
        size = row["candidate_count"] if layout.candidates == "listed" else None
        facts = row["slate_id"], time, row["arm"], row["user"], size, row["outcome"]
        slates.append(Slate(*facts, slots, _lists(row) if config.lists else {}))
    return slates


def _lists(row: dict[str, Any]) -> dict[str, list[str]]:
    packed = pa.array([row["candidate_items"]], pa.binary())
    ids = unpack(packed, np.array([row["candidate_count"]]), [pa.string()])[0].to_pylist()
    named = sorted(zip(row["rankers"], row["lists"], strict=True))
    return {ranker: [ids[at] for at in places] for ranker, places in named}
