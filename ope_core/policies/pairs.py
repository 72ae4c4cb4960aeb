"""The pseudo-inverse's weights, from the logger's chance of each two (position, item) pairs.

    w = E_π[1_s]ᵀ Γ⁺ 1_s,    Γ = E₀[1_s 1_sᵀ]

Γ is summed over every slate that the logger could show for the request, so it is exact.
"""

from collections.abc import Iterator
from functools import cached_property
from math import perm
from typing import Any

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.slates import Slates
from ope_core.policies.base import Policy
from ope_core.policies.mixture import leaves
from ope_core.policies.sampling import draws
from ope_core.policies.scored import Scored

MOST_PAIRS = 64  # slots times candidates
MOST_SLATES = 10_000  # that one request can be shown
PAIR_CELLS = 4_000_000  # requests times slates, or times entries of Γ, in memory at once
NULL = 1e-12  # an eigenvalue of Γ below this share of the largest is rounding


class PseudoInverse:
    """One batch under the logger. What does not depend on the policy is worked out once."""

    def __init__(self, slates: Slates, logging: Policy) -> None:
        self.slates, self.logging = slates, logging

    def weights(self, policy: Policy) -> Array | str:
        """(n,) w, or why there is none."""
        slates, slots, width = self.slates, int(self.slates.lengths.max()), self.slates.n_candidates
        if not width:
            return "it needs the candidates of each slate"
        if slates.empty_item is not None and all(p.is_fixed for _, p in leaves(self.logging)):
            return self._of_few_slates(policy)
        if not _is_small(slates, self.logging):
            if isinstance(self.logging, Scored) and self.logging.repeats:
                return self._of_independent_slots(policy)
            return (
                f"it sums over every slate that the logger could show, and {slots} slots from "
                f"{width} candidates are past its limit of {MOST_SLATES:,} slates and {MOST_PAIRS} "
                "(position, item) pairs"
            )
        if self._solved is None:
            return "the declared logger gives no probabilities of whole slates"
        marginals = _marginals(slates, policy)
        if marginals is None:
            return "the policy's item-position probabilities are not known for these slates"
        return np.einsum("nla,nla->n", marginals, self._solved)

    def _of_few_slates(self, policy: Policy) -> Array | str:
        """For a mixture of k fixed policies, Γ = BᵀB with a row √share × 1_s for each of them.

        So Γ⁺ = Bᵀ (B Bᵀ)⁺² B, which takes only a k × k inverse, however long the slates are.
        """
        slates, drawn = self.slates, draws(self.slates, self.logging, count=1, seed=0)
        roots, lists = np.sqrt([s[0] for s, _ in drawn], dtype=float), [x for _, x in drawn]
        chances = [policy._marginals(slates, items, slates.slot_positions) for items in lists]
        if any(p is None for p in chances):
            return "the policy's item-position probabilities are not known for these slates"

        def along_rows(matches: list[Any]) -> Array:
            return (np.where(slates.free, matches, 1) * slates.shown).sum(axis=2).T * roots

        def shared(items: Array) -> Array:
            return along_rows([own == items for own in lists])

        gram = np.stack([shared(items) for items in lists], axis=1) * roots[:, None]
        inverse = np.linalg.pinv(gram, NULL, hermitian=True)
        return np.einsum(
            "nj,njk,nk->n", along_rows(chances), inverse @ inverse, shared(slates.items)
        )

    def _of_independent_slots(self, policy: Policy) -> Array | str:
        """Only for such a logger does the inverse come to 1 + Σ_l (w_l − 1)."""
        own, logged = policy.marginals(self.slates), self.logging.marginals(self.slates)
        if own is None or logged is None:
            return "the policy's item-position probabilities are not known for these slates"
        return 1 + (own / np.where(logged > 0, logged, np.inf) - 1).sum(axis=1)

    @cached_property
    def _solved(self) -> Array | None:
        """(n, L, A) Γ⁺ 1_s."""
        from scipy.sparse import csr_array

        width = self.slates.n_candidates or 0
        solved = np.zeros((*self.slates.items.shape, width))
        for rows, pairs, chances in _enumerated(self.slates, self.logging):
            if chances is None:
                return None
            (count, slots), size = pairs.shape, pairs.shape[1] * width
            cells = (pairs[:, :, None] * size + pairs[:, None, :]).ravel()
            starts = np.arange(count + 1) * slots**2
            both = csr_array((np.ones(len(cells)), cells, starts), shape=(count, size**2))
            values, vectors = np.linalg.eigh((chances @ both).reshape(-1, size, size))
            shown = self.slates.items[rows, :slots] + width * np.arange(slots)
            along = vectors[np.arange(len(rows))[:, None], shown].sum(axis=1)
            along /= np.where(values > NULL * values[:, -1:], values, np.inf)
            solved[rows, :slots] = (vectors @ along[:, :, None]).reshape(-1, slots, width)
        return solved


def _count(slots: int, width: int, repeats: bool) -> int:
    return int(width**slots) if repeats else perm(width, slots)


def _is_small(slates: Slates, policy: Policy) -> bool:
    slots, width = int(slates.lengths.max()), slates.n_candidates or 0
    return slots * width <= MOST_PAIRS and _count(slots, width, policy.repeats) <= MOST_SLATES


def _marginals(slates: Slates, policy: Policy) -> Array | None:
    """(n, L, A) E_π[1_s], in closed form where the policy has one."""
    known = [policy.position_distribution(slates, slot) for slot in range(slates.n_slots)]
    if len(found := [table for table in known if table is not None]) == len(known):
        return np.stack(found, axis=1)
    if not _is_small(slates, policy):
        return None
    marginals = np.zeros((*slates.items.shape, slates.n_candidates or 0))
    for rows, pairs, chances in _enumerated(slates, policy):
        if chances is None:
            return None
        slots = pairs.shape[1]
        marks = np.eye(slots * marginals.shape[2])[pairs].sum(axis=1)
        marginals[rows, :slots] = (chances @ marks).reshape(len(rows), slots, -1)
    return marginals


def _enumerated(slates: Slates, policy: Policy) -> Iterator[tuple[Array, Array, Array | None]]:
    """Some requests of one length (m,), the pairs of each slate (S, l), and its chances (m, S)."""
    width = slates.n_candidates or 0
    for length in np.unique(slates.lengths).tolist():
        alike = np.flatnonzero(slates.lengths == length)
        size = PAIR_CELLS // max(_count(length, width, policy.repeats), (length * width) ** 2)
        for rows in np.array_split(alike, -(-len(alike) // size)):
            items, chances = _all_slates(slates.take(rows), policy.take(rows), length)
            yield rows, items + width * np.arange(length), chances


def _all_slates(slates: Slates, policy: Policy, length: int) -> tuple[Array, Array | None]:
    n, every = len(slates), np.arange(slates.n_candidates or 0)
    prefixes, chances = np.empty((1, 0), dtype=np.int64), np.ones((n, 1))
    for slot in range(length):
        longer, shares = [], []
        for prefix, chance in zip(prefixes, chances.T, strict=True):
            table = policy.distribution(slates, np.tile(prefix, (n, 1)))
            if table is None:
                return np.empty((0, length), dtype=np.int64), None
            left = every if policy.repeats else np.setdiff1d(every, prefix)
            longer.append(np.column_stack([np.broadcast_to(prefix, (len(left), slot)), left]))
            shares.append(chance[:, None] * table[:, left])
        prefixes, chances = np.vstack(longer), np.hstack(shares)
    return prefixes, chances
