"""Inverse propensity scoring of whole slates. It assumes nothing about how users read them."""

from ope_core.data.arrays import Array, divide, dot
from ope_core.estimators.base import SelfNormalised, Weighted
from ope_core.estimators.batch import Batch, Family
from ope_core.inference.jackknife import Sums, mean
from ope_core.inference.tally import Terms


class IPS(Weighted):
    """V = E_n[w Σ_l α_l r_l], with w = π(a | x) / π_0(a | x)."""

    weights: Family = "slate"

    def sums(self, batch: Batch) -> Terms:
        w = batch.weights.slate
        return {} if w is None else {"slate/reward": w * dot(batch.alpha, batch.rewards)}

    def value(self, s: Sums) -> Array:
        return mean("slate/reward", s)


class SNIPS(SelfNormalised, IPS):
    """V = E_n[w Σ_l α_l r_l] / E_n[w]."""

    def value(self, s: Sums) -> Array:
        return divide(s("slate/reward"), s("slate/weight"))
