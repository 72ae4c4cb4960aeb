"""A ranking in which neighbours change places: the cheapest way to learn where people look."""

import numpy as np
from numpy.typing import ArrayLike

from ope_core.data.arrays import Array, floats, pick
from ope_core.data.slates import Slates
from ope_core.errors import InputError
from ope_core.policies.scored import Pool, Scored, fresh, pool_sizes


class Swap(Scored):
    """Each slot takes the second best item left with probability epsilon, and else the best.

    An item that was just passed over is taken for certain, so none moves by more than one place.

    scores: (n, A) or (A,). Ties go to the smaller index.
    """

    def __init__(self, scores: ArrayLike, epsilon: float) -> None:
        super().__init__(scores, repeats=False, top_k=None)
        self.epsilon = float(floats("epsilon", epsilon, ()))
        if not 0 <= self.epsilon <= 1:
            raise InputError(f"epsilon must be in [0, 1], not {epsilon}")

    def next_item(self, slates: Slates, prefix: Array, allowed: Array) -> Array:
        scores = self._pool_scores(slates)
        drawn = [slot for slot in range(prefix.shape[1]) if slot not in slates.pinned]
        return self._next(np.where(allowed, scores, -np.inf), scores, prefix[:, drawn[-1:]])

    def covers(self, slates: Slates, repeats: bool) -> bool:
        return False

    def _next(self, left: Array, scores: Array, previous: Array) -> Array:
        """`previous` is the last item drawn (n, 1), or has no column at the first draw."""
        columns, sizes = np.arange(left.shape[1]), pool_sizes(left)
        best = left.argmax(axis=1, keepdims=True)
        second = np.where(columns == best, -np.inf, left).argmax(axis=1, keepdims=True)
        lead = pick(left, best), pick(scores, previous)
        passed = (lead[0] > lead[1]) | ((lead[0] == lead[1]) & (best < previous))
        chance = self.epsilon * ((sizes > 1) & ~passed.any(axis=1, keepdims=True))
        return (1 - chance) * (columns == best) * (sizes > 0) + chance * (columns == second)

    def _first(self, scores: Array) -> Array:
        return self._next(scores, scores, np.empty((len(scores), 0), dtype=np.int64))

    def _sequence(self, pool: Pool, items: Array) -> Array:
        taken = fresh(pool.scores, items)
        left = pool.sizes - (taken.cumsum(axis=1) - taken)
        places = np.where(taken, pick(pool.ranks, items), pool.scores.shape[1]).T.copy()
        p, passed = np.empty(items.shape), np.zeros(len(items), dtype=bool)
        for slot, place in enumerate(places):
            better = place - (places[:slot] < place).sum(axis=0)
            chance = self.epsilon * (~passed & (left[:, slot] > 1))
            p[:, slot] = (1 - chance) * (better == 0) + chance * (better == 1)
            passed = np.where(taken[:, slot], better > 0, passed)
        return p * taken

    def _moves(self, sizes: Array, draws: int) -> tuple[Array, Array, Array]:
        """(n, draws) the chances that draw k takes the item ranked k − 1, k and k + 1.

        A swap begins at draw k with probability s(k) = ε (1 − s(k − 1)).
        """
        k = np.arange(draws)
        begins = self.epsilon * (1 - (-self.epsilon) ** (k + 1)) / (1 + self.epsilon)
        begins = begins * (k + 1 < sizes)
        ends = np.pad(begins, [(0, 0), (1, 0)])[:, :-1]
        return ends, np.maximum(1 - begins - ends, 0) * (k < sizes), begins

    def _at_draw(self, pool: Pool, items: Array, draws: Array) -> Array:
        moves = self._moves(pool.sizes, int(draws.max(initial=0)) + 1)
        places = pick(pool.ranks, items)
        chances = [pick(p, draws) * (places - draws == k) for k, p in enumerate(moves, -1)]
        return np.sum(chances, axis=0) * (places >= 0)

    def _exposures(self, pool: Pool, attention: Array) -> Array:
        depth, places = attention.shape[1], pool.ranks
        by_rank = np.zeros((len(places), depth + 3))  # from rank -1, and 0 past the last drawn
        for k, p in enumerate(self._moves(pool.sizes, depth)):
            by_rank[:, k : k + depth] += attention * p
        return pick(by_rank, np.minimum(places, depth + 1) + 1)

    def _draws(self, pool: Pool, uniforms: Array) -> Array:
        sizes, places = pool.sizes, np.empty(uniforms.shape, dtype=np.int64)
        passed = np.zeros(len(sizes), dtype=bool)
        for k, u in enumerate(uniforms.T):
            begins = ~passed & (u >= 1 - self.epsilon) & (k + 1 < sizes[:, 0])
            places[:, k], passed = k + begins.astype(int) - passed, begins
        within = np.arange(uniforms.shape[1]) < sizes
        return np.where(within, pick(pool.ranking, places * within), -1)
