"""IIPS made doubly robust, for logs with marginal propensities alone, as slot-level logs are.

    V = E_n[Σ_l α_l (E_π[q̂_l] + w_l (r_l − q̂_l))]

On such logs q̂_l ignores the other slots, so marginal weights can correct it.
"""

import numpy as np

from ope_core.data.arrays import Array, dot
from ope_core.estimators.base import NO_Q_MODEL, DoublyRobust
from ope_core.estimators.batch import Batch, Chain
from ope_core.inference.jackknife import Sums, mean
from ope_core.inference.tally import Tally, Terms, Unavailable


class DR(DoublyRobust):
    weights = "marginal"

    def sums(self, batch: Batch) -> Terms:
        w, q, alpha = batch.weights.marginal, batch.q, batch.alpha
        if w is None or q is None or batch.weights.slate is not None:
            return {}
        if isinstance(q, Chain):  # of a single slot, and with α in it
            score = dot(w * alpha, batch.rewards) + batch.u * (q.expected - w * q.shown)[:, 0]
        else:
            score = dot(alpha, q.target) + dot(w * alpha, batch.rewards - q.shown)
        in_sample = isinstance(q, Chain) and q.in_sample
        return {"dr/score": score, "in_sample": np.full(len(w), in_sample)}

    def value(self, s: Sums) -> Array:
        return mean("dr/score", s)

    def check(self, tally: Tally) -> None:
        super().check(tally)
        if "slate/weight" in tally:
            raise Unavailable("it is for logs with marginal propensities alone; see cdr")
        if "dr/score" not in tally.sums:
            raise Unavailable(NO_Q_MODEL)
