"""The paper's Q̂ chain: one regression a position, fitted backward from the last slot.

Q̂_l ← argmin E_n[w_1:l (Q(x, a_1:l) − α_l r_l − E_a'[Q̂_l+1(x, a_1:l, a')])²]
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.slates import Slates
from ope_core.policies import Policy


class Link(Protocol):
    """Q̂ at one position."""

    def values(self, slates: Slates, policy: Policy, slot: int) -> tuple[Array, Array]:
        """(n,) Q̂ of the shown item, and its mean over the items that `policy` would show."""


FitLink = Callable[[Slates, int, Array, Array], Link]  # (slates, slot, targets, weights)
Values = tuple[Array, Array]  # (n, L) Q̂_l and E_a'[Q̂_l], 0 past a slate's end


def fit_chain(
    slates: Slates, policy: Policy, gains: Array, weights: Array, fit_link: FitLink
) -> list[Link]:
    """The links for `gains` α r (n, L) and `weights` w_1:l (n, L)."""
    links: list[Link] = []
    below = np.zeros(len(slates))  # E_a'[Q̂_l+1]
    for slot in reversed(range(int(slates.lengths.max()))):
        rows = _reaching(slates, slot)
        part, target = _at(rows, slates, policy)
        targets = gains[rows, slot] + below[rows]
        links.insert(0, fit_link(part, slot, targets, weights[rows, slot] * part.weights))
        if slot:
            below[rows] = links[0].values(part, target, slot)[1]
    return links


def chain_values(links: list[Link], slates: Slates, policy: Policy) -> Values:
    """The chain on any slates. Positions that the sample never reached have Q̂ = 0."""
    shown, expected = np.zeros((2, slates.n_slots, len(slates)))
    for slot, link in enumerate(links[: slates.lengths.max()]):
        rows = _reaching(slates, slot)
        values = link.values(*_at(rows, slates, policy), slot)
        shown[slot, rows], expected[slot, rows] = values
    return shown.T, expected.T


def next_items(slates: Slates, policy: Policy, slot: int) -> Array | None:
    """(n, A) what `policy` would show at `slot`, below the logged items."""
    if slates.positions is not None:
        return policy.position_distribution(slates)
    return policy.distribution(slates, slates.items[:, :slot])


def _at(rows: Array | slice, slates: Slates, policy: Policy) -> tuple[Slates, Policy]:
    """The very same objects for all rows, so that what they have cached is kept."""
    return (slates, policy) if isinstance(rows, slice) else (slates.take(rows), policy.take(rows))


def _reaching(slates: Slates, slot: int) -> Array | slice:
    reached = slates.shown[:, slot]
    return slice(None) if reached.all() else np.flatnonzero(reached)
