"""A surface's stored nights, and pools of them that know what came before."""

from collections.abc import Callable, Mapping
from datetime import date, timedelta
from functools import cached_property
from typing import TypeVar

from ope_jobs.base.days import days_between
from ope_jobs.config import Config
from ope_jobs.policies.roster import Roster
from ope_jobs.results.nightly import Point, night_points
from ope_jobs.results.pool import Pool
from ope_jobs.results.selection import Selection, Shift
from ope_jobs.results.shifts import find_shifts
from ope_jobs.store.nights import Store
from ope_jobs.store.record import Record, load_record

T = TypeVar("T")
_REMEMBERED = 4  # horizons of earlier looks; the bound grows only with their logarithm


def rereading(read: Callable[[], T]) -> T:
    """A rerun may replace a night between the reading of its manifest and of its tallies."""
    try:
        return read()
    except FileNotFoundError:
        return read()


class History:
    """Each night is read once.

    known: nights that are at hand already. fetched: today's sources.
    keep: store each night's points, which only the track step does.
    """

    def __init__(
        self,
        config: Config,
        known: Mapping[date, Record | None] = {},
        fetched: Roster | None = None,
        keep: bool = False,
    ) -> None:
        self.config, self._fetched, self._keep = config, fetched, keep
        self._store, self._records = Store(config), dict(known)
        self._points: dict[date, list[Point]] = {}
        self._pools: dict[tuple[date, date, bool], Pool] = {}
        self._tested: dict[tuple[date, date], tuple[Selection, dict[str, Shift]]] = {}

    @cached_property
    def days(self) -> list[date]:
        return sorted(self._store.days())

    @property
    def latest(self) -> date | None:
        """The last day with a finished night, usable or not."""
        return next((day for day in reversed(self.days) if self.record(day)), None)

    def record(self, day: date) -> Record | None:
        if day not in self._records:
            self._records[day] = load_record(self._store, day) if day in self.days else None
        return self._records[day]

    def usable(self, first: date = date.min, last: date = date.max) -> list[Record]:
        nights = {day: self.record(day) for day in self.days if first <= day <= last}
        return Selection(self.config, nights).usable

    def points(self, record: Record, alone: Pool | None = None) -> list[Point]:
        """`alone` is the pool of that one night, if the caller needs its results too."""
        if record.day not in self._points:
            alone = alone or Pool(self.config, {record.day: record})
            self._points[record.day] = night_points(alone, self._keep)
        return self._points[record.day]

    def all_points(self, last: date = date.max) -> list[Point]:
        return [point for record in self.usable(last=last) for point in self.points(record)]

    def window_start(self, last: date, days: int | None = None) -> date:
        """Days before the surface's first stored night are not missing, so they are left off."""
        days = days or self.config.review.span
        return max(last - timedelta(days=days - 1), min([last, *self.days]))

    def window(self, last: date, days: int | None = None) -> Pool:
        """By default the days on which advice rests."""
        return self.pool(self.window_start(last, days), last)

    def pool(self, first: date, last: date, *, once: bool = False) -> Pool:
        """Its verdicts allow for being read every night, unless they are read only `once`."""
        if (first, last, once) not in self._pools:
            memory = timedelta(days=_REMEMBERED * self.config.review.span)
            earlier = None if once else self.usable(first - memory, first - timedelta(days=1))
            nights, shifts = self._nights(first, last), self._shifts(first, last)
            pool = Pool(self.config, nights, shifts, self._fetched, earlier)
            self._pools[first, last, once] = pool
        return self._pools[first, last, once]

    def _nights(self, first: date, last: date) -> dict[date, Record | None]:
        return {day: self.record(day) for day in days_between(first, last)}

    def _shifts(self, first: date, last: date) -> dict[str, Shift]:
        """Those that cut into the range. A short range is tested with the nights before it."""
        if first == last:
            return {}
        span = min(first, self.window_start(last)), last
        if span not in self._tested:  # every window that ends on one day tests the same nights
            selection = Selection(self.config, self._nights(*span), fetched=self._fetched)
            self._tested[span] = selection, find_shifts(selection, self.points)
        selection, found = self._tested[span]
        return {
            policy: shift
            for policy, shift in found.items()
            if any(first <= record.day < shift.since for record in selection.of_policy(policy))
        }
