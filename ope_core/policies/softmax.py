"""The softmax policy: Plackett-Luce without repeats, independent slots with them."""

import numpy as np
from numpy.typing import ArrayLike

from ope_core.data.arrays import Array, dot, floats, log, pick
from ope_core.data.slates import Slates
from ope_core.errors import InputError
from ope_core.policies.base import marks
from ope_core.policies.scored import Pool, Scored, fresh

TINY = 1e-250  # a probability that is about to underflow


class Softmax(Scored):
    """Each slot draws an item in proportion to exp(score / temperature).

    scores: (n, A) or (A,).
    """

    def __init__(
        self,
        scores: ArrayLike,
        temperature: float = 1.0,
        repeats: bool = False,
        top_k: int | None = None,
    ) -> None:
        super().__init__(scores, repeats, top_k)
        self.temperature = float(floats("temperature", temperature, ()))
        if not 0 < self.temperature < np.inf:
            raise InputError(
                f"temperature must be positive and finite, not {temperature}; "
                "use a greedy policy for a fixed ranking"
            )

    def _logits(self, scores: Array) -> Array:
        """score / temperature, shifted so that each row's largest is 0."""
        logits = scores - _peak(scores)
        logits /= self.temperature
        return logits

    def _first(self, scores: Array) -> Array:
        masses = self._logits(scores)
        np.exp(masses, out=masses)
        masses /= np.maximum(masses.sum(axis=1, keepdims=True), 1.0)
        return masses

    def _sequence(self, pool: Pool, items: Array) -> Array:
        # The mass left is added up from the last slot. Taking it off the total would cancel.
        taken, shown = fresh(pool.scores, items), marks(items, pool.scores.shape[1])
        own = pick(pool.first, items) * taken
        left = own[:, ::-1].cumsum(axis=1)[:, ::-1] + dot(pool.first, ~shown)[:, None]
        p = own / np.maximum(left, TINY)
        if len(rows := np.unique(np.nonzero(taken & (own < TINY))[0])):
            p[rows] = self._in_logs(pool.scores[rows], items[rows], taken[rows], shown[rows])
        return p

    def _in_logs(self, scores: Array, items: Array, taken: Array, shown: Array) -> Array:
        """The same, for slates that reach items whose first probability underflows."""
        logits = self._logits(scores)
        own = np.where(taken, pick(logits, items), -np.inf)
        logits[shown] = -np.inf
        peak = _peak(logits)
        never_shown = peak + log(np.exp(logits - peak).sum(axis=1, keepdims=True))
        left = np.logaddexp.accumulate(np.hstack([never_shown, own[:, ::-1]]), axis=1)[:, :0:-1]
        return np.exp(own - np.where(taken, left, 0.0))

    def _at_draw(self, pool: Pool, items: Array, draws: Array) -> Array:
        from ope_core.policies.plackett_luce import marginals

        return marginals(pool.scores, self.temperature, pool.first, items, draws)

    def _exposures(self, pool: Pool, attention: Array) -> Array:
        from ope_core.policies.plackett_luce import exposures

        return exposures(pool.scores, self.temperature, pool.first, attention)

    def _draws(self, pool: Pool, uniforms: Array) -> Array:
        from ope_core.policies.softmax_draws import sample

        return sample(pool.scores, self.temperature, pool.first, uniforms)

    def _independent_draws(self, slates: Slates, uniforms: Array) -> Array:
        from ope_core.policies.softmax_draws import sample

        given = self._drawn_from(slates).scores, self.temperature, self._any_slot(slates)
        return sample(*given, uniforms, repeats=True)


def _peak(values: Array) -> Array:
    """(n, 1) each row's largest value, or 0 if all are -inf."""
    peak = values.max(axis=1, keepdims=True)
    return np.where(peak > -np.inf, peak, 0.0)
