"""What policies that rank by a score share: the pool, top-k truncation and pinned slots."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ope_core.data.arrays import Array, floats, pick, require, shaped
from ope_core.data.slates import Rows, Slates
from ope_core.errors import InputError
from ope_core.policies.base import Policy, draw, marks


class Pool:
    """What a policy draws from on one batch: `scores` (n, A), which are -inf outside the pool."""

    def __init__(self, scores: Array, first: Callable[[Array], Array]) -> None:
        self.scores, self._first = scores, first

    @cached_property
    def first(self) -> Array:
        """(n, A) probabilities of the first draw."""
        return self._first(self.scores)

    @cached_property
    def sizes(self) -> Array:
        return pool_sizes(self.scores)

    @cached_property
    def ranking(self) -> Array:
        return ranking(self.scores)

    @cached_property
    def ranks(self) -> Array:
        return _inverse(self.ranking)


class Scored(Policy, ABC):
    """Draws items from a pool by their scores. A score of -inf takes an item out of the pool.

    `top_k` keeps the k best candidates of each slate, ties going to the smaller index. Once they
    are used up, further slots take the other candidates in order of score.

    Subclasses see only a pool and a sequence of draws from it: pinned slots are not draws.
    """

    def __init__(self, scores: ArrayLike, repeats: bool, top_k: int | None) -> None:
        if top_k is not None and not (isinstance(top_k, int | np.integer) and top_k >= 1):
            raise InputError(f"top_k must be a whole number of at least 1, not {top_k!r}")
        self.scores = floats("scores", scores, (None, None), (None,))
        if repeats:  # their probabilities are kept, so the caller must not be able to change them
            self.scores = self.scores.copy()
        self.repeats = repeats
        self.top_k = top_k
        self._kept: tuple[Array, Array] | None = None  # a pool, and each slot's probabilities on it

    @abstractmethod
    def _first(self, scores: Array) -> Array:
        """(n, A) probabilities of the first draw; zeros where the pool is empty."""

    @abstractmethod
    def _sequence(self, pool: Pool, items: Array) -> Array:
        """(n, l) P(item | the earlier ones), without repeats. -1 in `items` is not a draw."""

    @abstractmethod
    def _at_draw(self, pool: Pool, items: Array, draws: Array) -> Array:
        """(n, m) P(the item comes at that draw, from 0), without repeats. Draw -1 is skipped."""

    @abstractmethod
    def _exposures(self, pool: Pool, attention: Array) -> Array:
        """(n, A) Σ_k attention[:, k] P(the item comes at draw k), without repeats."""

    @abstractmethod
    def _draws(self, pool: Pool, uniforms: Array) -> Array:
        """(n, l) items drawn without repeats; -1 once the pool is empty."""

    @property
    def n_candidates(self) -> int | None:
        return self.scores.shape[-1]

    def take(self, rows: Rows) -> Policy:
        taken = copy.copy(self)
        if self.scores.ndim == 2:
            taken.scores = self.scores[rows]
        taken._kept = None
        if self._kept is not None and self.scores.ndim == 2 and isinstance(rows, slice):
            taken._kept = self._kept[0][rows], self._kept[1][rows]
        return taken

    def distribution(self, slates: Slates, prefix: Array) -> Array | None:
        slot = prefix.shape[1]
        whole_pool = self.repeats or (not slot and type(self).next_item is Scored.next_item)
        if whole_pool and slates.eligible is None and slot not in slates.pinned:
            return self._any_slot(slates)
        return super().distribution(slates, prefix)

    def next_item(self, slates: Slates, prefix: Array, allowed: Array) -> Array:
        scores = self._pool_scores(slates)
        p = self._first(np.where(allowed, self._truncate(scores), -np.inf))
        if self.top_k is not None:
            spent = np.flatnonzero(~p.any(axis=1))
            rest = np.where(allowed[spent], scores[spent], -np.inf)
            p[spent] = marks(ranking(rest)[:, :1], p.shape[1])
        return p

    def covers(self, slates: Slates, repeats: bool) -> bool:
        # Taking items out of a pool never makes one of the others impossible.
        return self.repeats >= repeats and np.array_equal(
            self._any_slot(slates) > 0, self._pool(slates)
        )

    def _conditionals(self, slates: Slates, items: Array) -> Array | None:
        if not self._one_pool(slates):
            return super()._conditionals(slates, items)
        if self.repeats:
            return pick(self._any_slot(slates), items)
        pool = self._drawn_from(slates)
        return self._sequence(pool, np.where(slates.free[:, : items.shape[1]], items, -1))

    def _marginals(self, slates: Slates, items: Array, positions: Array) -> Array | None:
        if self.repeats and slates.eligible is not None:
            return self._independent_marginals(slates, slates.eligible, items, positions)
        if self.repeats:
            return pick(self._any_slot(slates), items)
        pool = self._drawn_from(slates)
        # A slot-level row does not say which item a pinned slot took out of the pool.
        if slates.eligible is not None or (slates.pinned and slates.positions is not None):
            return None
        draws = np.where(items < 0, -1, positions)
        if slates.pinned:
            draws = positions - np.searchsorted(slates.pinned, positions)
            draws = np.where((items < 0) | np.isin(positions, slates.pinned), -1, draws)
        if self.top_k is None:
            return self._at_draw(pool, items, draws)
        p = self._at_draw(pool, items, np.where(draws < self.top_k, draws, -1))
        if draws.max(initial=0) < self.top_k:
            return p
        places = pick(ranks(self._pool_scores(slates)), items)
        return np.where(draws < self.top_k, p, places == draws)

    def _independent_marginals(
        self, slates: Slates, eligible: Array, items: Array, positions: Array
    ) -> Array:
        p = np.zeros(items.shape)
        for slot in range(slates.n_slots):
            here = positions == slates.slot_positions[:, slot : slot + 1]
            distribution = self.next_item(slates, slates.items[:, :slot], eligible[:, slot])
            p = np.where(here, pick(distribution, items), p)
        return p

    def _sample(self, slates: Slates, uniforms: Array) -> Array | None:
        if not self._one_pool(slates):
            return super()._sample(slates, uniforms)
        if self.repeats:
            return self._independent_draws(slates, uniforms)
        if not slates.pinned:
            return self._draws(self._drawn_from(slates), uniforms)
        free = np.setdiff1d(np.arange(slates.n_slots), slates.pinned).astype(int)
        drawn = np.full(slates.items.shape, -1)
        drawn[:, free] = self._draws(self._drawn_from(slates), uniforms[:, free])
        return drawn

    def _independent_draws(self, slates: Slates, uniforms: Array) -> Array:
        return draw(self._any_slot(slates), uniforms)

    def _any_slot(self, slates: Slates) -> Array:
        """(n, A) probabilities of one draw from the full pool. With repeats, every slot's."""
        if not self.repeats:
            return self._drawn_from(slates).first
        pool, kept = self._pool(slates), self._kept
        if kept is None or not np.array_equal(kept[0], pool):
            self._kept = kept = pool.copy(), self._drawn_from(slates).first
        kept[1].flags.writeable = False
        return kept[1]

    def _drawn_from(self, slates: Slates) -> Pool:
        return slates.once(
            self, "pool", lambda: Pool(self._truncate(self._pool_scores(slates)), self._first)
        )

    def _one_pool(self, slates: Slates) -> bool:
        """Whether every slot draws from the same pool, which the closed forms need."""
        lasts = self.top_k is None or self.repeats or self.top_k >= slates.n_slots
        return slates.eligible is None and lasts

    def _pool_scores(self, slates: Slates) -> Array:
        pool = self._pool(slates)
        scores = shaped("scores", self.scores, pool.shape, (None,))
        if scores.ndim == 1 or not pool.all():
            scores = np.where(pool, scores, -np.inf)
        require("scores", scores, scores < np.inf, "numbers (or -inf to leave a candidate out)")
        return scores

    def _truncate(self, scores: Array) -> Array:
        if self.top_k is None or self.top_k >= scores.shape[1]:
            return scores
        ascending = np.sort(scores, axis=1)
        last_in, first_out = ascending[:, -self.top_k], ascending[:, -self.top_k - 1]
        kept = scores >= last_in[:, None]
        tied = np.flatnonzero((last_in == first_out) & (last_in > -np.inf))
        kept[tied] = marks(ranking(scores[tied])[:, : self.top_k], scores.shape[1])
        return np.where(kept, scores, -np.inf)


def ranking(scores: Array) -> Array:
    """(n, A) the pool's items from best to worst, ties to the smaller index; then -1."""
    order = np.argsort(ordered := -scores, axis=1)
    ordered.sort(axis=1)
    in_pool = ordered < np.inf
    # A stable sort is several times slower, so only the rows with ties get one.
    tied = ((ordered[:, 1:] == ordered[:, :-1]) & in_pool[:, 1:]).any(axis=1)
    order[tied] = np.argsort(-scores[tied], axis=1, kind="stable")
    return order if in_pool[:, -1:].all() else np.where(in_pool, order, -1)


def ranks(scores: Array) -> Array:
    """(n, A) each item's place in the ranking, from 0; -1 outside the pool."""
    return _inverse(ranking(scores))


def _inverse(order: Array) -> Array:
    n, width = order.shape
    places = np.full(n * (width + 1), -1)  # each row has a spare first place, where -1 lands
    places[order + np.arange(n)[:, None] * (width + 1) + 1] = np.arange(width)
    return places.reshape(n, width + 1)[:, 1:]


def pool_sizes(scores: Array) -> Array:
    """(n, 1) the number of items in each pool."""
    return np.count_nonzero(scores > -np.inf, axis=1, keepdims=True)


def fresh(scores: Array, items: Array) -> Array:
    """(n, l) true where the item is taken out of the pool: it is in it, and did not come before."""
    taken = (items >= 0) & (pick(scores, items) > -np.inf)
    columns = np.ascontiguousarray(items.T)
    for slot in range(1, len(columns)):
        taken[:, slot] &= (columns[:slot] != columns[slot]).all(axis=0)
    return taken
