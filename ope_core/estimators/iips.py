"""Independent IPS. It assumes that a slot's reward depends only on its item and position."""

from dataclasses import replace

from ope_core.data.arrays import Array, divide
from ope_core.estimators.base import SelfNormalised, Weighted, kind_of
from ope_core.estimators.batch import Batch, Family
from ope_core.inference.jackknife import Jackknife, Sums, Uncertain
from ope_core.inference.tally import Terms

_BIASED = "With `first_only` a reward above hides one below. It ignores that, and so is biased."


class IIPS(Weighted):
    """V = E_n[Σ_l w_l α_l r_l], with w_l = π(a_l at l | x) / π_0(a_l at l | x)."""

    weights: Family = "marginal"
    needs = ("marginals",)

    def sums(self, batch: Batch) -> Terms:
        if (w := batch.weights.marginal) is None:
            return {}
        return {"marginal/reward": batch.by_position(w * batch.alpha * batch.rewards)}

    def value(self, s: Sums) -> Array:
        return divide(s("marginal/reward").sum(axis=1), s("weight"))

    def fit(self, s: Jackknife) -> Uncertain:
        fit = super().fit(s)
        return replace(fit, notes=[_BIASED]) if kind_of(s.tally) == "first_only" else fit


class SNIIPS(SelfNormalised, IIPS):
    """V = Σ_l E_n[α_l] E_n[w_l r_l] / E_n[w_l], each position over the slates that have it."""

    def value(self, s: Sums) -> Array:
        means = divide(s("marginal/reward"), s("marginal/weight"))
        return divide((s("alpha") * means).sum(axis=1), s("weight"))
