"""The position-based model: an item's reward is its appeal times how much its place is looked at.

With θ_k the chance that position k is looked at, an item's exposure is e(a) = Σ_k α_k θ_k P(a at k)
under the policy and e₀(a) = Σ_k θ_k P(a at k) under the logger. It counts wherever it was shown,
so the weights do not build up down the slate.
"""

from dataclasses import replace
from typing import ClassVar

from ope_core.data.arrays import Array, divide, dot
from ope_core.estimators.base import OF_THE_SLATE, Estimator, with_weights
from ope_core.estimators.batch import Batch
from ope_core.inference.jackknife import Jackknife, Sums, Uncertain, mean
from ope_core.inference.tally import Tally, Terms, Unavailable

ESTIMATED = "Its interval leaves out the error of the estimated curve, which `recommended`'s has."


class PBM(Estimator):
    """V = E_n[Σ_l r_l e(a_l) / e₀(a_l)]."""

    needs = ("reward_model",)
    not_for: ClassVar = {
        "slate": OF_THE_SLATE,
        "first_only": "a reward above hides one below, which only pbm_dr's model allows for",
    }

    def sums(self, batch: Batch) -> Terms:
        if (scored := batch.scored) is None or scored.by_exposure is None:
            return {}
        w = batch.u[:, None] * scored.by_exposure
        return scored.terms | {
            "pbm/reward": dot(w, batch.rewards),
            "pbm/mass": dot(w, scored.comparison.log.view.theta),
            "pbm/square": dot(w, w),
            "pbm/moved": dot(w - batch.alpha, w - batch.alpha),
        }

    def value(self, s: Sums) -> Array:
        return mean("pbm/reward", s)

    def check(self, tally: Tally) -> None:
        if "pbm/reward" not in tally.sums:
            raise Unavailable(tally.reasons.get("exposure", "its sums were not taken"))

    def uncertainty(self, s: Jackknife, replicates: Array) -> Uncertain:
        """The interval also holds the estimate in which unseen exposure earns the logged mean."""
        missing = 1 - divide(s("pbm/mass"), s("exposure/attention"))
        return self._either(s, replicates, replicates + missing * s.logged)

    def _either(self, s: Jackknife, replicates: Array, other: Array) -> Uncertain:
        square, gap = s.tally.total("pbm/square"), s.tally.total("pbm/moved")
        found, also = (with_weights(s, x, square, gap) for x in (replicates, other))
        notes = [] if s.tally.total("exposure/declared") else [ESTIMATED]
        return replace(found.holding(also), notes=notes)


class PBMDR(PBM):
    """V = E_n[E_π[Σ_l α_l q̂_l] + Σ_l (r_l − q̂_l) e(a_l) / e₀(a_l)].

    Given θ and the position-based model it is unbiased for any appeal in q̂, on the items that the
    logger can show. The others are left to q̂.
    """

    not_for: ClassVar = {"slate": OF_THE_SLATE}

    def sums(self, batch: Batch) -> Terms:
        if (scored := batch.scored) is None or scored.by_exposure is None:
            return {}
        correction = dot(scored.by_exposure, scored.comparison.residuals)
        score = batch.u * (scored.comparison.value.direct + correction)
        return super().sums(batch) | {"pbm_dr/score": score}

    def value(self, s: Sums) -> Array:
        return mean("pbm_dr/score", s)

    def uncertainty(self, s: Jackknife, replicates: Array) -> Uncertain:
        """The interval also holds the estimate in which unseen exposure earns nothing."""
        return self._either(s, replicates, replicates - mean("exposure/unseen_reward", s))
