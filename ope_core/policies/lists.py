"""Policies made of the rankers' final lists: a list as it stands, and two of them interleaved."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ope_core.data.arrays import Array, integers, pick, require
from ope_core.data.slates import Rows, Slates
from ope_core.errors import InputError
from ope_core.policies.base import Policy, marks
from ope_core.policies.mixture import Mixture


class Listed(Policy):
    """Shows a given list, whatever the length of the logged slate. An empty slot earns nothing.

    items: (n, L) or (L,) indices on the candidates axis, -1 past the list's end.
    """

    repeats = True

    def __init__(self, items: ArrayLike) -> None:
        self.items = integers("items", items, (None, None), (None,))
        filled = self.items >= 0
        unbroken = np.logical_and.accumulate(filled, axis=-1)
        good = (self.items >= -1) & (filled == unbroken)
        require("items", self.items, good, "indices of candidates, and then -1 with no gap")

    @property
    def is_fixed(self) -> bool:
        return True

    def take(self, rows: Rows) -> Policy:
        return Listed(self.items[rows]) if self.items.ndim == 2 else self

    def table(self, slates: Slates, slots: int = 0) -> Array:
        """(n, at least `slots`) a list for each of `slates`."""
        if self.items.ndim == 2 and len(self.items) != len(slates):
            raise InputError(f"Listed has {len(self.items)} lists for {len(slates)} slates")
        items = np.broadcast_to(self.items, (len(slates), self.items.shape[-1]))
        return widened(items, slots, -1)

    def next_item(self, slates: Slates, prefix: Array, allowed: Array) -> Array:
        slot = prefix.shape[1]
        return marks(self.table(slates, slot + 1)[:, [slot]], allowed.shape[1])

    def _conditionals(self, slates: Slates, items: Array) -> Array:
        return 1.0 * (self.table(slates, items.shape[1])[:, : items.shape[1]] == items)

    def _marginals(self, slates: Slates, items: Array, positions: Array) -> Array:
        return 1.0 * (pick(self.table(slates, positions.max(initial=0) + 1), positions) == items)

    def _sample(self, slates: Slates, uniforms: Array) -> Array:
        return self.table(slates, slates.n_slots)[:, : slates.n_slots]


class Interleave(Policy):
    """Team-draft interleaving of two fixed rankings, such as `Listed` or `Greedy` ones.

    In each round a fair coin says who picks first, and each picks its best item not yet shown,
    until the slate is full. When one has no item left, the other picks in its place.

    slots: when the slate is full. By default it is as long as the logged one, which says too
        little where a shorter list was served in its place.
    """

    def __init__(self, policies: Sequence[Policy], slots: int | None = None) -> None:
        if slots is not None and not (isinstance(slots, int | np.integer) and slots >= 1):
            raise InputError(f"slots must be a whole number of at least 1, not {slots!r}")
        self.policies, self.slots = tuple(policies), slots
        fixed = [isinstance(policy, Policy) and policy.is_fixed for policy in self.policies]
        if fixed != [True, True]:
            raise InputError(
                "Interleave takes two policies that do not draw at random, such as "
                "[Listed(a), Listed(b)]. Of a random ranker, give the list that it drew"
            )

    @property
    def n_candidates(self) -> int | None:
        return self.policies[0].n_candidates or self.policies[1].n_candidates

    def take(self, rows: Rows) -> Policy:
        return Interleave([policy.take(rows) for policy in self.policies], self.slots)

    def next_item(self, slates: Slates, prefix: Array, allowed: Array) -> Array:
        if self.slots and prefix.shape[1] >= self.slots:
            return np.zeros(allowed.shape)
        heads, tails = _next_picks(self._rankings(slates), prefix).T[:, :, None]
        return 1.0 * marks(heads, allowed.shape[1]) + marks(tails, allowed.shape[1])

    def _marginals(self, slates: Slates, items: Array, positions: Array) -> Array:
        n, width, chances = len(slates), self._width(slates), np.zeros(items.shape)
        drafts = slates.once(
            self, "drafts", lambda: _drafts(self._rankings(slates), slates.n_slots)
        )
        for slot, (request, item, chance) in enumerate(drafts):
            if (here := positions == slot).any():
                table = np.bincount(request * width + item, chance, n * width).reshape(n, width)
                chances = np.where(here, pick(table, items), chances)
        return chances

    def _rankings(self, slates: Slates) -> Array:
        """(n, 2, l) the two rankings, each of which ends in -1."""
        if slates.pinned or slates.eligible is not None or slates.positions is not None:
            raise InputError("Interleaving needs whole slates, with no pinned or limited slots")

        def ranking(policy: Policy) -> Array:
            if isinstance(policy, Listed):
                return policy.table(slates)
            return np.asarray(policy.sample(slates.as_served(), np.zeros(slates.items.shape)))

        def both() -> Array:
            rankings = [ranking(policy) for policy in self.policies]
            depth = max(own.shape[1] for own in rankings) + 1
            return np.stack([widened(own, depth, -1) for own in rankings], axis=1)

        return slates.once(self, "rankings", both)


def lists_in(policy: Policy) -> list[Listed]:
    """Those that it shows, mixes or interleaves."""
    if isinstance(policy, Mixture | Interleave):
        return [found for part in policy.policies for found in lists_in(part)]
    return [policy] if isinstance(policy, Listed) else []


def own_length(policy: Policy, slates: Slates) -> Array | None:
    """(n,) the slots that it fills, or None if that is up to the logged slate."""
    if isinstance(policy, Listed):
        return np.count_nonzero(policy.table(slates) >= 0, axis=1)
    if not (isinstance(policy, Interleave) and policy.slots):
        return None
    both = np.sort(np.hstack([*policy._rankings(slates).swapaxes(0, 1)]), axis=1)  # -1 is first
    return np.minimum(np.count_nonzero(np.diff(both, axis=1), axis=1), policy.slots)


def _best_places(rankings: Array, shown: Array) -> Array:
    """(n, 2) where each ranking has its best item that is not among those `shown` (n, l)."""
    is_left = np.ones(rankings.shape, dtype=bool)
    for items in shown.T:
        is_left &= rankings != items[:, None, None]
    return (is_left | (rankings < 0)).argmax(axis=2)


def _best_items(rankings: Array, shown: Array) -> Array:
    """(n, 2) those items. A ranking that has none left takes the other's."""
    best = np.take_along_axis(rankings, _best_places(rankings, shown)[:, :, None], axis=2)[:, :, 0]
    return np.where(best < 0, best[:, ::-1], best)


def _next_picks(rankings: Array, shown: Array) -> Array:
    """(n, 2) two equally likely items for the slot below `shown` (n, l). They may be the same."""
    best = _best_items(rankings, shown)
    if shown.shape[1] % 2 == 0:
        return best
    # The round's first pick tells whose turn it is, unless both teams would have made it.
    picked = _best_items(rankings, shown[:, :-1]) == shown[:, -1:]
    return np.where(picked & ~picked[:, ::-1], best[:, ::-1], best)


def _drafts(rankings: Array, slots: int) -> list[tuple[Array, Array, Array]]:
    """For each slot, the request, the item and the chance of every way to fill it.

    After a round, what is shown is a top part of each ranking, so the first one's best place
    tells the whole set. Drafts that agree on it go on alike and are merged, which leaves a request
    with about as many as it has slots, and not one for each sequence of coins.
    """
    n, found = len(rankings), []
    request, shown = np.arange(n), np.empty((n, 0), dtype=np.int64)
    chance: Array = np.ones(n)
    for slot in range(slots):
        item = _next_picks(rankings[request], shown).ravel()
        request, chance = request.repeat(2), chance.repeat(2) / 2
        shown = np.column_stack([shown.repeat(2, axis=0), item])
        found.append((request[item >= 0], item[item >= 0], chance[item >= 0]))
        if slot % 2:
            state = request * rankings.shape[2] + _best_places(rankings[request], shown)[:, 0]
            _, first, merged = np.unique(state, return_index=True, return_inverse=True)
            request, chance, shown = request[first], np.bincount(merged, chance), shown[first]
    return found


def widened(values: Array, columns: int, fill: float) -> Array:
    """`values` with at least so many columns on its second axis. Rows that are shared stay so."""
    if values.shape[1] >= columns:
        return values
    own = values if values.strides[0] else values[:1]
    added = np.full((len(own), columns - own.shape[1], *own.shape[2:]), fill, own.dtype)
    wide = np.concatenate([own, added], axis=1)
    return wide if own is values else np.broadcast_to(wide, (len(values), *wide.shape[1:]))
