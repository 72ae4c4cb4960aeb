"""Reward interaction IPS. It assumes a cascade: no reward depends on the items below."""

from ope_core.data.arrays import Array, divide
from ope_core.estimators.base import SelfNormalised, Weighted
from ope_core.estimators.batch import Batch, Family
from ope_core.inference.jackknife import Sums
from ope_core.inference.tally import Terms


class RIPS(Weighted):
    """V = E_n[Σ_l w_1:l α_l r_l], with w_1:l = π(a_1:l | x) / π_0(a_1:l | x)."""

    weights: Family = "prefix"

    def sums(self, batch: Batch) -> Terms:
        if (w := batch.weights.prefix) is None:
            return {}
        return {"prefix/reward": batch.by_position(w * batch.alpha * batch.rewards)}

    def value(self, s: Sums) -> Array:
        return divide(s("prefix/reward").sum(axis=1), s("weight"))


class SNRIPS(SelfNormalised, RIPS):
    """V = Σ_l E_n[α_l] E_n[w_1:l r_l] / E_n[w_1:l], each position over the slates that have it."""

    def value(self, s: Sums) -> Array:
        means = divide(s("prefix/reward"), s("prefix/weight"))
        return divide((s("alpha") * means).sum(axis=1), s("weight"))
