"""Epsilon-greedy ranking, and the uniform policy as its extreme."""

import numpy as np
from numpy.typing import ArrayLike

from ope_core.data.arrays import Array, divide, floats, pick
from ope_core.data.slates import Slates
from ope_core.errors import InputError
from ope_core.policies.scored import Pool, Scored, fresh, pool_sizes


class Greedy(Scored):
    """Each slot takes the best item left with probability 1 - epsilon, else a uniform one.

    scores: (n, A) or (A,). Ties go to the smaller index.
    """

    def __init__(
        self,
        scores: ArrayLike,
        epsilon: float = 0.0,
        repeats: bool = False,
        top_k: int | None = None,
    ) -> None:
        super().__init__(scores, repeats, top_k)
        self.epsilon = float(floats("epsilon", epsilon, ()))
        if not 0 <= self.epsilon <= 1:
            raise InputError(f"epsilon must be in [0, 1], not {epsilon}")

    @property
    def is_fixed(self) -> bool:
        return self.epsilon == 0

    def _chance(self, best: Array, left: Array) -> Array:
        """The probability of one of `left` items, by whether it is the best of them."""
        return (1 - self.epsilon) * best + self.epsilon / np.maximum(left, 1)

    def _first(self, scores: Array) -> Array:
        best = np.arange(scores.shape[1]) == scores.argmax(axis=1, keepdims=True)
        return self._chance(best, pool_sizes(scores)) * (scores > -np.inf)

    def _sequence(self, pool: Pool, items: Array) -> Array:
        taken = fresh(pool.scores, items)
        left = pool.sizes - (taken.cumsum(axis=1) - taken)
        if self.epsilon == 1:
            return taken / np.maximum(left, 1)
        places = np.where(taken, pick(pool.ranks, items), pool.scores.shape[1]).T.copy()
        best = np.empty(items.shape, dtype=bool)
        for slot, place in enumerate(places):
            best[:, slot] = (places[:slot] < place).sum(axis=0) == place
        return self._chance(best, left) * taken

    def _at_draw(self, pool: Pool, items: Array, draws: Array) -> Array:
        places = pick(pool.ranks, items)
        if self.is_fixed:
            return 1.0 * ((places == draws) & (places >= 0))
        sizes, size = np.unique(pool.sizes, return_inverse=True)
        depth = int(draws.max(initial=0)) + 1
        table = np.stack([self._rank_marginals(sizes, draw, depth) for draw in range(depth)])
        return table[draws, size.reshape(-1, 1), np.minimum(places, depth)] * (places >= 0)

    def _exposures(self, pool: Pool, attention: Array) -> Array:
        depth = attention.shape[1]
        by_rank = np.pad(attention, [(0, 0), (0, 2)])  # then all further ranks, and rank -1
        if self.epsilon:
            sizes, size = np.unique(pool.sizes.ravel(), return_inverse=True)
            table = np.stack([self._rank_marginals(sizes, draw, depth) for draw in range(depth)])
            for k in range(len(sizes)):
                by_rank[size == k, :-1] = attention[size == k] @ table[:, k]
        return np.take_along_axis(by_rank, np.minimum(pool.ranks, depth), axis=1)

    def _rank_marginals(self, sizes: Array, draw: int, depth: int) -> Array:
        """(sizes, depth + 1) P(an item with b better ones in its pool comes at `draw`).

        All that matters to an item is how many better ones are left, b, out of m in all. A draw
        takes a better one with probability (1 - ε) + ε b / m if b > 0, and a worse one with
        ε (m - b - 1) / m. This runs that chain backward from `draw`. An item with `depth` or more
        better ones is never the best in time, so the last column stands for them all.
        """
        better = np.arange(depth + 1)
        left = sizes[:, None] - draw
        p = self._chance(better == 0, left) * (left > 0)
        for _ in range(draw):
            left = left + 1
            to_better = (1 - self.epsilon) * (better > 0) + divide(self.epsilon * better, left)
            to_worse = divide(self.epsilon * np.maximum(left - better - 1, 0), left)
            p = to_better * np.roll(p, 1, axis=1) + to_worse * p
        return p

    def _draws(self, pool: Pool, uniforms: Array) -> Array:
        if self.is_fixed and uniforms.shape[1] <= pool.scores.shape[1]:
            return pool.ranking[:, : uniforms.shape[1]].copy()
        left = pool.sizes - np.arange(uniforms.shape[1])
        explore = divide(np.maximum(uniforms - (1 - self.epsilon), 0), self.epsilon)
        places = np.minimum(explore * left, left - 1).astype(np.int64).T.copy()
        # From a place among the items left to a place in the whole ranking (a Lehmer code).
        for slot in reversed(range(len(places))):
            places[slot + 1 :] += places[slot + 1 :] >= places[slot]
        return np.where(left > 0, pick(pool.ranking, np.where(left > 0, places.T, 0)), -1)


class Uniform(Greedy):
    """Every candidate left is equally likely."""

    def __init__(self, repeats: bool = False) -> None:
        super().__init__(np.empty(0), epsilon=1.0, repeats=repeats)

    @property
    def n_candidates(self) -> None:
        return None

    def _pool_scores(self, slates: Slates) -> Array:
        return np.where(self._pool(slates), 0.0, -np.inf)
