"""Rewards that belong to the whole slate. Each is stored once, on the slate's top slot.

Its value is the one on any or all of the slate's impressions, or the one that its clicks on items
repeat. Where those disagree the topmost counts, and the slate is counted as conflicting. Rows of
clicks that name no item or position add up within the window; they need a slate id, and are no
clicks.
"""

from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.metrics import disagree
from ope_jobs.base import arrow
from ope_jobs.night.extract.ledger import Ledger


@dataclass(frozen=True)
class Amounts:
    """One reward on rows that are in order of slate and slot."""

    owner: Array
    values: Array
    adds: Array
    """True for an event of its own or a share of a total. The other rows repeat one value."""


def on_top_slots(amounts: Amounts, slots: Array, ledger: Ledger) -> Array:
    """A value for each of the `slots`, given by their slates. Of repeats, the topmost counts."""
    repeats = ~amounts.adds & (amounts.values != 0)
    owner, values = amounts.owner[repeats], amounts.values[repeats]
    first, whole = ~arrow.same_as_previous(owner), np.zeros(ledger.size)
    whole[owner[first]] = values[first]
    conflicting = np.unique(owner[disagree(values, whole[owner])])
    ledger.count("conflicting_slate_rewards", len(conflicting))
    whole += np.bincount(amounts.owner, amounts.values * amounts.adds, ledger.size)
    return whole[slots] * ~arrow.same_as_previous(slots)


def blank_slates(slots: Array, blank: Array) -> Array:
    """The slates with no value on any row."""
    return np.setdiff1d(slots[blank], slots[~blank])
