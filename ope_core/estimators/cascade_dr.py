"""Cascade-DR (Kiyohara et al., WSDM 2022). It is unbiased under a cascade, for any Q̂.

    V = E_n[Σ_l w_1:l (α_l r_l − Q̂_l) + w_1:l-1 E_a'[Q̂_l]],   w_1:0 = 1

Q̂_l(x, a_1:l) is the expected Σ α r from slot l down, and a' is the policy's item at l given the
logged ones above. `q/chain.py` fits Q̂ as the paper does. With Q̂ = 0 this is RIPS.
"""

import numpy as np

from ope_core.data.arrays import Array, dot
from ope_core.estimators.base import NO_Q_MODEL, DoublyRobust
from ope_core.estimators.batch import Batch, Chain
from ope_core.inference.jackknife import Sums, mean
from ope_core.inference.tally import Tally, Terms, Unavailable


class CascadeDR(DoublyRobust):
    weights = "prefix"

    def sums(self, batch: Batch) -> Terms:
        w, q, alpha = batch.weights.prefix, batch.q, batch.alpha
        if w is None or q is None:
            return {}
        if isinstance(q, Chain):
            w_above = np.hstack([np.ones((len(w), 1)), w[:, :-1]])
            control = dot(w_above, q.expected) - dot(w, q.shown)
            score = dot(w * alpha, batch.rewards) + batch.u * control
        else:  # Q̂_l is the slot model's rollout from l, and the sum telescopes
            score = dot(alpha, q.target) + dot(w * alpha, batch.rewards - q.shown)
        in_sample = isinstance(q, Chain) and q.in_sample
        return {"cdr/score": score, "in_sample": np.full(len(w), in_sample)}

    def value(self, s: Sums) -> Array:
        return mean("cdr/score", s)

    def check(self, tally: Tally) -> None:
        super().check(tally)
        if "cdr/score" not in tally.sums:
            raise Unavailable(NO_Q_MODEL)
