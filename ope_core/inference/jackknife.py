"""Standard errors and intervals for any function of a tally, by the jackknife over buckets.

Leaving out one bucket at a time clusters errors by user, recomputes self-normalisers, and pairs
an estimate with the logging arm's mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from statistics import NormalDist

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.errors import InputError
from ope_core.inference.tally import BUCKETS, Tally

LEVEL = 0.95
Z = NormalDist().inv_cdf((1 + LEVEL) / 2)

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
    """

    centre: float
    se: float
    steps: tuple[float, float] = (0.0, 0.0)
    alternative: "Spread | None" = None

    def interval(self, quantile: float, z: float) -> tuple[float, float]:
        down, up = (z**2 * step / 2 for step in self.steps)
        low = self.centre - down - float(np.hypot(quantile * self.se, down))
        high = self.centre + up + float(np.hypot(quantile * self.se, up))
        if self.alternative:
            other = self.alternative.interval(quantile, z)
            low, high = min(low, other[0]), max(high, other[1])
        return low, high


@dataclass(frozen=True)
class Uncertain:
    """An estimate before a level is chosen."""

    value: Spread
    lift: Spread
    notes: list[str] = field(default_factory=list)

    def widened(self, sd: float) -> "Uncertain":
        """With an independent error of this standard deviation."""
        value, lift = (replace(x, se=float(np.hypot(x.se, sd))) for x in (self.value, self.lift))
        return replace(self, value=value, lift=lift)


class Jackknife:
    """A tally's sums: over all buckets in row 0, and without one bucket in each further row."""

    def __init__(self, tally: Tally) -> None:
        if "slates" not in tally or not tally.total("slates"):
            raise InputError("There are no slates to estimate from")
        self.tally = tally
        sizes = tally.in_use("slates")
        self._rows = slice(None) if sizes.all() else np.flatnonzero(sizes)
        self.used, sizes = tally.buckets[self._rows], sizes[self._rows]
        self._freedom = max(sizes.sum() ** 2 / (sizes**2).sum() - 1, 1.0)
        self._replicates: dict[str, Array] = {}
        self.weight = float(tally.total("weight"))
        self.slots = float(tally.total("alpha").sum()) / self.weight  # Σ α in the mean slate
        self.logged = logged(self)
        self.lowest, self.highest = self._reward_range()

    def __call__(self, name: str) -> Array:
        if name not in self._replicates:
            # Sums from both ends, because a total less a huge bucket would cancel.
            parts = self.tally.in_use(name)[self._rows]
            rows = np.zeros((len(parts) + 1, *parts.shape[1:]))
            rows[0] = parts.sum(axis=0)
            rows[2:] += parts[:-1].cumsum(axis=0)
            rows[1:-1] += parts[:0:-1].cumsum(axis=0)[::-1]
            self._replicates[name] = rows
        return self._replicates[name]

    def deviations(self, replicates: Array) -> Array:
        """For each bucket in use, a term of which the squares add up to the variance."""
        left_out = replicates[1:]
        return (left_out.mean(axis=0) - left_out) * np.sqrt(1 - 1 / len(left_out))

    def se(self, replicates: Array) -> Array:
        if len(self.used) == 1:  # one user tells nothing of the spread: take the widest there is
            return np.full(replicates.shape[1:], self.slots * (self.highest - self.lowest) / 2)
        return np.hypot.reduce(self.deviations(replicates), axis=0)

    def influence(self, formula: Formula) -> Array:
        """(BUCKETS,) `deviations`, with zeros for the empty buckets."""
        influence = np.zeros(BUCKETS)
        influence[self.used] = self.deviations(formula(self))
        return influence

    def uncertain(self, replicates: Array, step: float, gap: float) -> Uncertain:
        """The value and its lift, where a slot weighs `step` in the one and `gap` in the other."""
        usual = float(divide(self.logged[0], self.slots))
        down, up = max(usual - self.lowest, 0.0), max(self.highest - usual, 0.0)
        value = Spread(float(replicates[0]), float(self.se(replicates)), (step * down, step * up))
        lifts = replicates - self.logged
        lifts[np.abs(lifts) <= 1e-12 * np.abs(self.logged)] = 0.0  # rounding is no lift
        either = gap * max(down, up) / 2
        return Uncertain(value, Spread(float(lifts[0]), float(self.se(lifts)), (either, either)))

    def step(self, square: Array) -> float:
        """A typical slot's weight in an estimate whose squared slot weights add up to `square`."""
        return float(divide(square / self.weight, self.slots * self.weight))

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
