"""Standard errors and intervals for any function of a tally, by the jackknife over buckets.

Leaving out one bucket at a time clusters errors by user, recomputes self-normalisers, and pairs
an estimate with the logging arm's mean.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from math import hypot, sqrt
from statistics import NormalDist
from typing import TypeVar, cast

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.errors import InputError
from ope_core.inference.tally import BUCKETS, Tally

LEVEL = 0.95
Z = NormalDist().inv_cdf((1 + LEVEL) / 2)
BEYOND_CHANCE = 2.8  # the z from which a gap between two estimates is reported
_CANCELLED = 0.01  # of a total: a remainder below this is not worked out by subtraction
_SAFE = 1e-200

T = TypeVar("T")
Parts = dict[Hashable, "Jackknife"]
Sums = Callable[[str], Array]  # a tally's sums by name, with a leading axis of replicates
Formula = Callable[[Sums], Array]


def mean(name: str, s: Sums) -> Array:
    """E_n of a term that was worked out slate by slate."""
    return divide(s(name), s("weight"))


def logged(s: Sums) -> Array:
    return mean("logged", s)


@dataclass(frozen=True)
class Estimate:
    """A value and its lift over the logging arm, each with a standard error and a 95% interval.

    The intervals are wider than ±Z se where rewards are rare, weights heavy or users few.
    """

    value: float
    se: float
    low: float
    high: float
    lift: float
    lift_se: float
    lift_low: float
    lift_high: float
    note: str | None = None


@dataclass(frozen=True)
class Spread:
    """A number and what is uncertain about it, from which an interval at any level follows.

    steps: how far one more surprising slot would move it down and up. This makes the interval
        a score interval, which unlike ±z se does not vanish with the clicks.
    alternative: another account of the same quantity, whose interval this one must also hold.
    lean: how far the middle of the interval lies from the number.
    """

    centre: float
    se: float
    steps: tuple[float, float] = (0.0, 0.0)
    alternative: "Spread | None" = None
    lean: float = 0.0

    def interval(self, quantile: float, z: float) -> tuple[float, float]:
        down, up = (z**2 * step / 2 for step in self.steps)
        low = self.centre + self.lean - down - hypot(quantile * self.se, down)
        high = self.centre + self.lean + up + hypot(quantile * self.se, up)
        if self.alternative:
            other = self.alternative.interval(quantile, z)
            low, high = min(low, other[0]), max(high, other[1])
        return low, high


@dataclass(frozen=True)
class Uncertain:
    """An estimate before a level is chosen.

    replicates: its value on all buckets and then without each, from which its correlation with
        any other estimate of the same slates follows.
    """

    replicates: Array
    value: Spread
    lift: Spread = Spread(0.0, 0.0)
    notes: list[str] = field(default_factory=list)

    def widened(self, sd: float) -> "Uncertain":
        """With an independent error of this standard deviation."""
        value, lift = (replace(x, se=hypot(x.se, sd)) for x in (self.value, self.lift))
        return replace(self, value=value, lift=lift)

    def holding(self, other: "Uncertain") -> "Uncertain":
        """With intervals that also hold those of another account of the same quantity."""
        value = replace(self.value, alternative=other.value)
        return replace(self, value=value, lift=replace(self.lift, alternative=other.lift))


class Jackknife:
    """A tally's sums: over all buckets in row 0, and without one bucket in each further row."""

    def __init__(self, tally: Tally, parts: Parts | None = None) -> None:
        if "slates" not in tally or not tally.total("slates"):
            raise InputError("There are no slates to estimate from")
        self.tally = tally
        sizes = tally.in_use("slates")
        self._rows = slice(None) if sizes.all() else np.flatnonzero(sizes)
        self.used, sizes = tally.buckets[self._rows], sizes[self._rows]
        self._freedom = max(sizes.sum() ** 2 / (sizes**2).sum() - 1, 1.0)
        self._replicates: dict[str, Array] = {}
        self._done: dict[object, object] = {}
        self._parts = {} if parts is None else parts
        self.weight = float(tally.total("weight"))
        self.slots = float(tally.total("alpha").sum()) / self.weight  # Σ α in the mean slate
        self.logged = logged(self)
        self.lowest, self.highest = self._reward_range()

    def __call__(self, name: str) -> Array:
        if name not in self._replicates:
            self._replicates[name] = _leaving_out(self.tally.in_use(name)[self._rows])
        return self._replicates[name]

    def part(self, name: str) -> "Jackknife":
        """Of a tally that this one holds. Jackknives with the same `parts` share equal ones."""
        inner = self.tally.part(name)
        if (key := inner.identity) not in self._parts:
            self._parts[key] = Jackknife(inner)
        return self._parts[key]

    def once(self, work: Callable[["Jackknife"], T]) -> T:
        """`work(self)`, remembered."""
        if work not in self._done:
            self._done[work] = work(self)
        return cast(T, self._done[work])

    def deviations(self, replicates: Array) -> Array:
        """For each bucket in use, a term of which the squares add up to the variance."""
        return -_centred(replicates) * sqrt(1 - 1 / len(self.used))

    def se(self, replicates: Array) -> Array:
        if len(self.used) == 1:  # one user tells nothing of the spread: take the widest there is
            return np.full(replicates.shape[1:], self.slots * (self.highest - self.lowest) / 2)
        return _length(_centred(replicates)) * sqrt(1 - 1 / len(self.used))

    def beyond_sampling(self, spread: Spread, replicates: Array) -> float:
        """The sd that `spread` allows beyond the jackknife's."""
        return sqrt(max(spread.se**2 - float(self.se(replicates)) ** 2, 0.0))

    def influence(self, replicates: Array) -> Array:
        """(BUCKETS,) `deviations`, with zeros for the empty buckets."""
        influence = np.zeros(BUCKETS)
        influence[self.used] = self.deviations(replicates)
        return influence

    def uncertain(self, replicates: Array, step: float, gap: float) -> Uncertain:
        """The value and its lift, where a slot weighs `step` in the one and `gap` in the other."""
        usual = float(self.logged[0]) / self.slots if self.slots else 0.0
        down, up = max(usual - self.lowest, 0.0), max(self.highest - usual, 0.0)
        value = Spread(float(replicates[0]), float(self.se(replicates)), (step * down, step * up))
        lifts = replicates - self.logged
        lifts[np.abs(lifts) <= 1e-12 * np.abs(self.logged)] = 0.0  # rounding is no lift
        either = gap * max(down, up) / 2
        lift = Spread(float(lifts[0]), float(self.se(lifts)), (either, either))
        return Uncertain(replicates, value, lift)

    def step(self, square: Array) -> float:
        """A typical slot's weight in an estimate whose squared slot weights add up to `square`."""
        return float(square) / self.weight / (self.slots * self.weight) if self.slots else 0.0

    def interval(self, spread: Spread, level: float = LEVEL) -> tuple[float, float]:
        from scipy.special import ndtri, stdtrit

        tail = (1 + level) / 2
        return spread.interval(float(stdtrit(self._freedom, tail)), float(ndtri(tail)))

    def estimate(self, uncertain: Uncertain) -> Estimate:
        value, lift, notes = uncertain.value, uncertain.lift, list(uncertain.notes)
        if value.centre < 0 <= self.lowest:
            notes.append("It is below 0, which no reward is: noise in the weighted correction.")
        if not self.tally.total("size"):
            notes.append("No reward was seen, so the interval supposes rewards of size 1.")
        if len(self.used) == 1:
            notes.append("All slates are one user's, so the error cannot be measured.")
        return Estimate(
            *(value.centre, value.se, *self.interval(value)),
            *(lift.centre, lift.se, *self.interval(lift)),
            note=" ".join(notes) or None,
        )

    def _reward_range(self) -> tuple[float, float]:
        """Where a surprising reward would lie: the range seen, trimmed to a typical size."""
        size = float(divide(self.tally.total("size_square"), self.tally.total("size")))
        if not size:
            return 0.0, 1.0
        highest, lowest = self.tally.largest["reward"][0] * [1, -1]
        if lowest == highest:
            return min(float(lowest), 0.0), max(float(highest), 0.0)
        return max(float(lowest), -size), min(float(highest), size)


def _leaving_out(parts: Array) -> Array:
    """The sum of all rows, then the sum without each. Arithmetic is fastest in Fortran's order."""
    parts = np.asfortranarray(parts)
    rows = np.empty((len(parts) + 1, *parts.shape[1:]), order="F")
    rows[0] = total = parts.sum(axis=0)
    np.subtract(total, parts, out=rows[1:])
    if not (np.abs(rows).min(axis=0) >= _CANCELLED * np.abs(total)).all():
        rows[1:] = 0.0  # a total less a huge bucket has lost its digits, so sum from both ends
        rows[2:] += parts[:-1].cumsum(axis=0)
        rows[1:-1] += parts[:0:-1].cumsum(axis=0)[::-1]
    return rows


def _centred(replicates: Array) -> Array:
    left_out = replicates[1:]
    return left_out - left_out.sum(axis=0) / len(left_out)


def _length(x: Array) -> Array:
    """√Σ x² along the first axis, also where the squares would overflow or vanish."""
    squares = np.einsum("i...,i...->...", x, x)
    total = squares.sum() if x.ndim > 1 else squares
    if _SAFE < total < 1 / _SAFE or not x.any():
        return np.sqrt(squares)
    return np.hypot.reduce(x, axis=0)
