"""Credit each click to a slot, or count why it has none."""

import numpy as np
import pyarrow.compute as pc

from ope_core.data.arrays import Array
from ope_jobs.base import arrow
from ope_jobs.base.days import micros
from ope_jobs.config.sources import Clicks
from ope_jobs.night.extract.ledger import ELSEWHERE, Ledger, Rows
from ope_jobs.night.extract.span import Span
from ope_jobs.read.select import FAULT

NO_TIME = -(2**62)


def clicks_of_night(clicks: Rows, first: Array, span: Span, ledger: Ledger) -> Rows:
    """The clicks on this day's usable slates. Each other click is counted by exactly one night.

    A click goes with its slate if they share a day or lie within the margin of each other. Any
    other is an orphan of its own day. `first` is each slate's first time, or NO_TIME.
    """
    time, slate_time = arrow.to_numpy(clicks["timestamp"], NO_TIME), first[clicks.owner]
    start, end = micros(span.start), micros(span.end)
    today = (time == NO_TIME) | ((time >= start) & (time < end))
    close = (slate_time != NO_TIME) & (np.abs(time - slate_time) <= micros(span.margin))
    ours = np.where(ledger.has(ELSEWHERE)[clicks.owner], today & ~close, today | close)
    clicks = clicks.take(ours)
    ledger.count("clicks", clicks.owner)
    clicks = ledger.set_aside(clicks, arrow.is_valid(clicks[FAULT]), "malformed_clicks")
    unclicked = arrow.to_numpy(clicks["click"]) == 0
    ledger.count("non_clicks", clicks.owner[unclicked])
    clicks = clicks.take(~unclicked)
    clicks = ledger.set_aside(clicks, ledger.has(ELSEWHERE)[clicks.owner], "orphan_clicks")
    return ledger.set_aside_rejected(clicks, "rejected_clicks")


def attribute(
    clicks: Rows, slots: Rows, source: Clicks, columns: list[str], ledger: Ledger
) -> tuple[Array, dict[str, Array]]:
    """Whether each slot was clicked, and its reward in each of the clicks' `columns`."""
    slot, ambiguous = _slot_of(clicks, slots)
    shown_at = np.append(arrow.to_numpy(slots["timestamp"]), 0)[slot]
    time = arrow.to_numpy(clicks["timestamp"])
    late, early = time - shown_at > micros(source.window), shown_at - time > micros(source.skew)
    for name, mask in (
        ("orphan_clicks", slot < 0),
        ("late_clicks", (slot >= 0) & late),
        ("early_clicks", (slot >= 0) & early),
    ):
        ledger.set_aside(clicks, mask, name)
    values = [np.nan_to_num(arrow.to_numpy(clicks[name])) for name in columns]
    order = np.lexsort((*values, time, slot))
    order = order[((slot >= 0) & ~late & ~early)[order]]
    slot, time, values = slot[order], time[order], [column[order] for column in values]
    repeat = arrow.same_as_previous(slot)
    first = ledger.set_aside(clicks.take(order), repeat, "repeat_clicks")
    ledger.count("attributed_clicks", first.owner)
    ledger.count("ambiguous_clicks", first.owner[ambiguous[order][~repeat]])
    # A click that was delivered twice is one click, however repeats are treated.
    counted = ~arrow.same_as_previous(slot, time, *values) if source.repeats == "sum" else ~repeat
    size = len(slots.owner)
    rewards = {
        name: np.bincount(slot[counted], column[counted], size).astype(float)
        for name, column in zip(columns, values, strict=True)
    }
    return (np.bincount(slot, minlength=size) > 0).astype(float), rewards


def _slot_of(clicks: Rows, slots: Rows) -> tuple[Array, Array]:
    """Each click's row in `slots`, or -1; and whether its item alone had to pick among several."""
    ids = slots["item"].unique()
    shown, clicked = (arrow.to_numpy(pc.index_in(r["item"], ids), -1) for r in (slots, clicks))
    has_item, has_position = arrow.is_valid(clicks["item"]), arrow.is_valid(clicks["position"])

    keys, wanted = slots.owner * len(ids) + shown, clicks.owner * len(ids) + clicked
    order = np.argsort(keys, kind="stable")
    at = arrow.lookup(keys[order], wanted)
    by_item = np.where(clicked >= 0, np.append(order, -1)[at], -1)
    twice = np.searchsorted(keys[order], wanted, side="right") - at > 1

    positions = (arrow.to_numpy(rows["position"], 0).astype(np.int64) for rows in (slots, clicks))
    by_position = arrow.lookup(
        (slots.owner << 32) + next(positions), (clicks.owner << 32) + next(positions)
    )
    agrees = ~has_item | (np.append(shown, -1)[by_position] == clicked)
    slot = np.where(has_position, np.where(agrees, by_position, -1), by_item)
    return slot, twice & ~has_position
