"""Credit each click to a slot, or count why it has none."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import get_args
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow.compute as pc

from ope_core.data.arrays import Array
from ope_jobs.base import arrow, limits
from ope_jobs.base.days import micros
from ope_jobs.config import Config
from ope_jobs.night.extract.ledger import ELSEWHERE, OUTCOMES, Ledger, Rows
from ope_jobs.night.extract.slate_rewards import Amounts
from ope_jobs.night.extract.slots import Slots, event_codes
from ope_jobs.night.extract.span import NO_TIME, STRAY, Span
from ope_jobs.night.extract.traces import PAST_END, Fate
from ope_jobs.read.select import FAULT

REDELIVERY_SECONDS = 60
"""Equal rewards this close together on one slot look like one event that came twice."""
_FATES: tuple[Fate, ...] = get_args(Fate)
_COUNTED_AS = {"no_slot": "orphan", "no_slate": "orphan", "excluded": "rejected"}


def clicks_of_night(clicks: Rows, first: Array, span: Span, ledger: Ledger) -> Rows:
    """The clicks that this night accounts for. Each click belongs to exactly one night.

    A click goes with its slate if they share a day or lie within the margin of each other, or if
    it is a stray. Any other is an orphan of its own day. `first` is each slate's first time.
    """
    time, slate_time = arrow.to_numpy(clicks["timestamp"], NO_TIME), first[clicks.owner]
    start, end = micros(span.start), micros(span.end)
    today = (time == NO_TIME) | ((time >= start) & (time < end))
    close = (slate_time != NO_TIME) & (np.abs(time - slate_time) <= micros(span.margin))
    own = today | close | (np.abs(time - start) > micros(STRAY))
    return clicks.take(np.where(ledger.has(ELSEWHERE)[clicks.owner], today & ~close, own))


def _second_pass(times: Array, zone: str | None) -> Array:
    """How much later each time's clock reading comes again in the zone. As a rule, 0."""
    if zone is None:
        return np.zeros(len(times), np.int64)
    quarters, at = np.unique(times.clip(0) // 10**6 // 900 * 900, return_inverse=True)
    again = [
        datetime.fromtimestamp(q, ZoneInfo(zone)).replace(fold=1).timestamp()
        for q in quarters.tolist()
    ]
    return (np.array(again, np.int64) - quarters)[at] * 10**6


@dataclass
class Attribution:
    """The rows of all tables of outcomes, against the night's slots. Arrays have a value a row."""

    config: Config
    clicks: Rows
    slots: Slots
    ledger: Ledger
    columns: dict[str, str]
    """The rewards other than `click`: the user's name, and the rows' own."""

    def __post_init__(self) -> None:
        self._fates = self._first_fates()
        self._paid, self._copies = self._settle_repeats()

    def rewards(self, weights: Array) -> dict[str, Array]:
        """Each slot's rewards, with every row counted in the ledger. `weights` are the slates'."""
        size, slot, paid = len(self.slots.numbers), self._slot, self._paid
        rewards = {
            name: np.bincount(slot[paid], self._values[name][paid], size).astype(float)
            for name in self.columns
        }
        clicked = slot[self._has("credited") & self._is_click]
        rewards["click"] = np.bincount(clicked, minlength=size).astype(float)
        self._sum_rewards(weights[self.clicks.owner])
        self._count_by_file_and_slot()
        self._count_rows()
        return rewards

    def amounts(self, name: str) -> Amounts:
        """The rows that paid a reward of the whole slate."""
        rows = np.flatnonzero(self._paid)
        rows = rows[np.lexsort((self._values[name][rows], self._time[rows], self._slot[rows]))]
        adds = self._of_slate | arrow.to_numpy(self.clicks["listed"], False)
        return Amounts(self.clicks.owner[rows], self._values[name][rows], adds[rows])

    @cached_property
    def _of_slate(self) -> Array:
        """Rows that name no slot and pay only rewards of the whole slate. They are no clicks."""
        clicks, whole = self.clicks, self.config.slate_rewards
        found = np.zeros(len(clicks.owner), dtype=bool)
        for own in (own for name, own in self.columns.items() if name in whole):
            found |= arrow.is_valid(clicks[own])
        for own in (own for name, own in self.columns.items() if name not in whole):
            found &= clicks.amounts(own) == 0
        return found & ~self._has_position & ~arrow.is_valid(clicks["item"])

    @cached_property
    def _time(self) -> Array:
        return arrow.to_numpy(self.clicks["timestamp"], NO_TIME)

    @cached_property
    def _source(self) -> Array:
        return arrow.to_numpy(self.clicks["source"])

    @cached_property
    def _is_click(self) -> Array:
        return (arrow.to_numpy(self.clicks["click"]) != 0) & ~self._of_slate

    @cached_property
    def _values(self) -> dict[str, Array]:
        values = {name: self.clicks.amounts(own) for name, own in self.columns.items()}
        return values | {"click": self._is_click.astype(float)}

    @cached_property
    def _has_value(self) -> Array:
        return np.any([values != 0 for values in self._values.values()], axis=0)

    @cached_property
    def _named(self) -> Array:
        """The slot, from 0, that the row's position names. Meaningless where it has none."""
        sources = self.config.click_sources.values()
        own = [s.first_position if isinstance(s.first_position, int) else -1 for s in sources]
        first = np.array(own)[self._source]
        top = np.where(first < 0, self.slots.tops[self.clicks.owner], first)
        return arrow.to_numpy(self.clicks["position"], 0).astype(np.int64) - top

    @cached_property
    def _has_position(self) -> Array:
        return arrow.is_valid(self.clicks["position"])

    @cached_property
    def _at_position(self) -> Array:
        """The row among the slots that has this slate and position, or -1."""
        keys = (self.slots.rows.owner << 33) + self.slots.numbers
        return arrow.lookup(keys, (self.clicks.owner << 33) + self._named)

    @cached_property
    def _match(self) -> tuple[Array, Array]:
        """The row among the slots, or -1; and whether the item alone had to pick among several."""
        clicks, slots = self.clicks, self.slots.rows
        ids = slots["item"].unique()
        shown, clicked = (arrow.to_numpy(pc.index_in(r["item"], ids), -1) for r in (slots, clicks))
        keys, wanted = slots.owner * len(ids) + shown, clicks.owner * len(ids) + clicked
        order = np.argsort(keys, kind="stable")
        at = arrow.lookup(keys[order], wanted)
        by_item = np.where(clicked >= 0, np.append(order, -1)[at], -1)
        twice = np.searchsorted(keys[order], wanted, side="right") - at > 1
        there = np.append(shown, -1)[self._at_position]
        agrees = ~arrow.is_valid(clicks["item"]) | (there == clicked)
        slot = np.where(self._has_position, np.where(agrees, self._at_position, -1), by_item)
        slot = np.where(self._of_slate, arrow.lookup(slots.owner, clicks.owner), slot)
        return slot, twice & ~self._has_position

    @property
    def _slot(self) -> Array:
        return self._match[0]

    def _has(self, *fates: Fate) -> Array:
        return np.isin(self._fates, [_FATES.index(fate) for fate in fates])

    def _first_fates(self) -> Array:
        sources = self.config.click_sources.values()
        window = np.array([micros(source.window) for source in sources])[self._source]
        skew = np.array([micros(source.skew) for source in sources])[self._source]
        shown_at = np.append(arrow.to_numpy(self.slots.rows["timestamp"]), 0)[self._slot]
        reserved = self._has_position & np.isin(self._named, self.config.impressions.pinned_slots)
        delay = self._time - shown_at
        # When clocks go back, a local time may mean the hour's second pass. The click tells which.
        shifts = (
            -_second_pass(shown_at, self.config.impressions.time_zone),
            *(
                _second_pass(self._time, source.time_zone) * (self._source == index)
                for index, source in enumerate(sources)
            ),
        )
        for other in (delay + shift for shift in shifts):
            delay = np.where((other <= window) & (other >= -skew), other, delay)
        tests: dict[Fate, Array] = {
            "malformed": arrow.is_valid(self.clicks[FAULT]),
            "no_slate": self.ledger.has(ELSEWHERE)[self.clicks.owner],
            "repeat": self._redelivered(),
            "excluded": reserved & (self._at_position < 0),
            "no_slot": self._slot < 0,
            "late": delay > window,
            "early": delay < -skew,
        }
        return np.select([*tests.values()], [*map(_FATES.index, tests)], _FATES.index("credited"))

    def _redelivered(self) -> Array:
        """The later rows of one event id. An event may name several items, in a list or in rows."""
        again = np.zeros(len(self._time), dtype=bool)
        if "event_id" in self.clicks:
            clicks = self.clicks
            items = clicks["item"].dictionary_encode().indices
            keys = [clicks.owner, self._source, event_codes(clicks), arrow.is_valid(clicks[FAULT])]
            keys += [arrow.to_numpy(c, -1) for c in (items, clicks["position"], clicks["entry"])]
            order = np.lexsort((*self._values.values(), self._time, *keys))
            again[order] = arrow.same_as_previous(*(key[order] for key in keys))
            alike = arrow.same_as_previous(*(values[order] for values in self._values.values()))
            # The items of one event share its time. At another time, it has been corrected.
            kept = order[~again[order]]
            of_event = arrow.same_as_previous(*(key[kept] for key in keys[:4]))
            moved = of_event & ~arrow.same_as_previous(self._time[kept])
            self.ledger.add(
                "conflicts", "clicks", "rows", (again[order] & ~alike).sum() + moved.sum()
            )
        return again

    def _settle_repeats(self) -> tuple[Array, Array]:
        """Marks a slot's further clicks. Gives the rows that pay, and those that may be copies."""
        events = np.maximum(event_codes(self.clicks), -1)
        values = [self._values[name] for name in self.columns]
        kind = self._is_click, self._source, self._slot
        content = *values, events, arrow.to_numpy(self.clicks["entry"]), *kind
        rows = np.flatnonzero(self._has("credited"))

        def further(keys: tuple[Array, ...], *ties: Array) -> tuple[Array, Array]:
            """The rows that follow another with the same keys, and the time since that one."""
            order = rows[np.lexsort([key[rows] for key in (*ties, self._time, *keys)])]
            same = arrow.same_as_previous(*(key[order] for key in keys))
            return order[same], np.diff(self._time[order], prepend=0)[same]

        paid, copies = self._has("credited"), np.zeros(len(self._time), dtype=bool)
        only_first = np.array([s.repeats == "first" for s in self.config.click_sources.values()])
        if values:
            alike, delay = further(content)
            paid[alike[delay == 0]] = False  # delivered twice, however repeats are treated
            copies[alike[(delay <= REDELIVERY_SECONDS * 10**6) & (events[alike] < 0)]] = True
            later = further(kind, *values)[0]
            paid[later[only_first[self._source[later]]]] = False
        self._fates[further((self._is_click, self._slot), *values)[0]] = _FATES.index("repeat")
        return paid, copies & paid

    def _sum_rewards(self, weights: Array) -> None:
        """Each reward by fate, and what the slates lost to down-sampling would have earned."""
        ledger = self.ledger
        used, unknown = ledger.used[self.clicks.owner], self._has("malformed", "no_slate")
        for name, values in self._values.items():
            pays = self._has("credited") if name == "click" else self._paid
            ledger.account(name, "read", values)
            ledger.account(name, "rejected", values[~used & ~unknown])
            for code in np.unique(self._fates[~pays]):
                mask = (self._fates == code) & ~pays & (used | unknown)
                fate = _FATES[code]  # a row that found its slot and does not pay is a repeat
                ledger.account(name, "repeat" if fate == "credited" else fate, values[mask])
            if name != "click":
                ledger.account(name, "copies", values[self._copies & used])
            if (weights > 1).any():  # Horvitz-Thompson, with a slate's rows as one draw
                sums = np.bincount(self.clicks.owner, np.abs(values) * ~unknown)[self.clicks.owner]
                dropped = np.maximum(weights - 1, 0) * np.abs(values) * ~unknown
                ledger.add("unsampled", name, "mean", dropped.sum())
                ledger.add("unsampled", name, "variance", (dropped * weights * sums).sum())

    def _count_by_file_and_slot(self) -> None:
        ledger, owner = self.ledger, self.clicks.owner
        used = ledger.used[owner] & self._has_value & ~self._has("malformed", "excluded")
        missed = used & self._has("no_slot")
        absent = self._has_value & self._has("no_slate")
        for column, mask in (("rows", used | absent), ("orphans", missed | absent)):
            for entry in self.clicks["file"].filter(mask).value_counts().to_pylist():
                ledger.add("files", entry["values"], column, entry["counts"])
        lasts = np.zeros(ledger.size, dtype=np.int64)
        lasts[self.slots.rows.owner] = self.slots.numbers
        found = np.append(self.slots.numbers, 0)[self._slot]
        named = self._named.clip(-2, limits.SLOTS)
        for index, section in enumerate(self.config.click_sources):
            ledger.add("late_rows", section, "read", (self._source == index).sum())
            own = used & (self._source == index) & ~self._of_slate
            placed = own & self._has_position
            ledger.add_counts("credited_slots", section, found[own & (self._slot >= 0)])
            ledger.add_counts("named_slots", section, named[placed])
            ledger.add_counts("missed_slots", section, named[placed & missed])
            ledger.add(
                "missed_slots", section, PAST_END, (placed & (named == lasts[owner] + 1)).sum()
            )

    def _count_rows(self) -> None:
        ledger, clicks = self.ledger, self.clicks
        ledger.count("clicks", len(clicks))
        malformed, outcomes = self._has("malformed"), ledger.outcomes[clicks.owner]
        ledger.set_aside(clicks, malformed, "malformed_clicks")
        left_out = ~ledger.used[clicks.owner] & ~self._has("no_slate")
        lost = self._has_value & (left_out | ~self._has("credited", "repeat"))
        ledger.count("non_clicks", (~malformed & ~self._is_click & ~lost).sum())
        attributed = self._is_click & ~left_out & self._has("credited")
        ledger.count("attributed_clicks", attributed.sum())
        ledger.count("ambiguous_clicks", (attributed & self._match[1]).sum())
        aside = ~malformed & (lost | self._is_click) & ~attributed
        for code in np.unique(outcomes[aside & left_out]):
            self._set_aside(aside & (outcomes == code), "rejected_clicks", OUTCOMES[code])
        for code in np.unique(self._fates[aside & ~left_out]):
            count = f"{_COUNTED_AS.get(_FATES[code], _FATES[code])}_clicks"
            reason = "reserved_slot" if _FATES[code] == "excluded" else count
            self._set_aside(aside & ~left_out & (self._fates == code), count, reason)

    def _set_aside(self, mask: Array, count: str, reason: str) -> None:
        self.ledger.set_aside(self.clicks, mask & self._is_click, count, reason)
        self.ledger.set_aside(self.clicks, mask & ~self._is_click, "non_clicks", reason)
