"""Bring the logged propensities to the stored form, and say what is wrong with unusable ones."""

from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array
from ope_jobs.base import arrow
from ope_jobs.config.sources import Impressions
from ope_jobs.night.extract.slots import Slots

_ROUNDING = 1e-6
_FLOAT32_STEP = float(np.finfo(np.float32).smallest_subnormal)
_STEPS_NEEDED = 10_000  # a product of fewer steps than this has under four digits left
_ROUNDED_STEPS = 50  # and one of fewer than this may be 1% off


@dataclass(frozen=True)
class Propensities:
    """An array each, with a value for each slot."""

    values: Array
    """Conditional where they were running products, and 1 in pinned slots."""
    usable: Array
    pinned: Array
    suspect: dict[str, Array]
    """By the name of a symptom that the gate looks for, the slots that show it."""


def read_propensities(slots: Slots, source: Impressions) -> Propensities:
    rows = slots.rows
    owner, p = rows.owner, arrow.to_numpy(rows["propensity"])
    declared = np.isin(slots.numbers, source.pinned_slots)
    flagged = np.zeros(len(p), dtype=bool)
    if "pinned" in rows:
        flagged = np.nan_to_num(arrow.to_numpy(rows["pinned"])) != 0
    pinned = declared | flagged
    suspect: dict[str, Array] = {}
    if source.kind == "recomputed":
        return Propensities(np.full(len(p), np.nan), np.ones(len(p), dtype=bool), pinned, suspect)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        p = 1 / p if source.inverse else p
        usable = is_probability(p)
        if source.kind in ("prefix", "slate"):
            suspect = {"underflow": _underflowed(p, owner), "rounded": _rounded(p, owner)}
            usable &= ~suspect["underflow"]
        if source.kind == "prefix":
            # A pinned row may carry the product on, or hold a blank or a 1 of its own.
            carries = ~pinned | (usable & (p <= _above(p, ~pinned, owner)))
            p = p / _above(p, carries, owner)
            usable &= is_probability(p)
    if source.kind == "slate":
        usable &= ~arrow.same_as_previous(owner) | np.isclose(p, np.roll(p, 1), _ROUNDING, 0)
    elif pinned.any():  # every policy keeps these slots, so their propensity is never used
        drawn = declared & ~flagged & usable & (p < 1 - _ROUNDING)
        if "pinned" in rows:
            pinned &= ~drawn
        else:
            suspect |= {"pinned_but_drawn": drawn, "pinned_and_fixed": declared & ~drawn}
        p, usable = np.where(pinned, 1.0, p), usable | pinned
    return Propensities(np.where(usable, np.minimum(p, 1.0), p), usable, pinned, suspect)


def is_probability(p: Array) -> Array:
    return (p > 0) & (p <= 1 + _ROUNDING)


def _above(p: Array, among: Array, owner: Array) -> Array:
    """For each slot, the value of the nearest one above it that is `among` those, or else 1."""
    latest = np.maximum.accumulate(np.where(among, np.arange(len(p)), -1))
    at = np.concatenate([[-1], latest])[:-1]
    return np.where((at >= 0) & (owner[at] == owner), p[at], 1.0)


def _underflowed(p: Array, owner: Array) -> Array:
    """Products that float32 held in its last few bits, whatever type holds them now."""
    tiny = (p >= _FLOAT32_STEP / 2) & (p < _STEPS_NEEDED * _FLOAT32_STEP)
    if not tiny.any():
        return tiny
    suspects = np.isin(owner, owner[tiny]) & (p > 0)
    single = p[suspects].astype(np.float32)
    wider = np.zeros(len(p), dtype=bool)
    wider[suspects] = (single != p[suspects]) & (single.astype(str).astype(float) != p[suspects])
    return tiny & ~np.isin(owner, owner[wider])


def _rounded(p: Array, owner: Array) -> Array:
    """Products cut to a few digits by a fixed number of decimals, which the top slot fills."""
    decimals = np.full(len(p), np.inf)
    for places in range(12, 0, -1):
        decimals[np.round(p, places) == p] = places
    top = np.arange(len(p)) - arrow.ranks(owner)
    places = decimals[top]
    return (places >= 4) & (decimals <= places) & (p > 0) & (p < _ROUNDED_STEPS * 0.1**places)


@dataclass(frozen=True)
class PropensityRanges:
    """The values of a propensity column, counted by range."""

    missing: int
    zero: int
    negative: int
    below_one: int
    above_one: int
    largest: float

    @classmethod
    def of(cls, p: Array) -> "PropensityRanges":
        masks = np.isnan(p), p == 0, p < 0, (p > 0) & (p < 1), p > 1 + _ROUNDING
        missing, zero, negative, below, above = (int(mask.sum()) for mask in masks)
        return cls(missing, zero, negative, below, above, float(p[~np.isnan(p)].max(initial=0)))

    @property
    def faults(self) -> dict[str, int]:
        counts = self.missing, self.zero, self.negative, self.above_one
        names = "missing", "zero", "negative", "above 1"
        return {name: count for name, count in zip(names, counts, strict=True) if count}

    def remedy(self, source: Impressions) -> str:
        mapping = "`impressions.columns.propensity`"
        commonest = max(self.faults, key=lambda name: self.faults[name])
        if commonest == "negative":
            return f"They look like logarithms: set {mapping} to {{sql: exp(YOURS)}}."
        if commonest != "above 1":
            return "Log the probability with which each item was drawn; none can be made up."
        if source.kind == "prefix":
            return "A prefix propensity cannot rise down the slate: they may be `conditional`."
        if source.inverse:
            return "They do not look inverse: remove `impressions.inverse`."
        guesses = []
        if not self.below_one:
            guesses.append("inverse propensities (set `impressions.inverse: true`)")
        if self.largest <= 100:
            guesses.append(f"percentages (set {mapping} to {{sql: YOURS / 100}})")
        if self.below_one and self.largest < 30:
            guesses.append("negative logarithms ({sql: exp(-YOURS)})")
        return f"They look like {' or '.join(guesses) or 'scores, not probabilities'}."
