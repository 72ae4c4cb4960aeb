"""The pseudo-inverse (Swaminathan et al., 2017).

    V = E_n[r E_π[1_s]ᵀ Γ⁺ 1_s],    Γ = E₀[1_s 1_sᵀ]

1_s marks the slate's (position, item) pairs. It is unbiased if the slate's mean reward adds over
those pairs. policies/pairs.py works out the weights.
"""

from dataclasses import replace
from typing import ClassVar

from ope_core.data.arrays import Array
from ope_core.estimators.base import Estimator, with_weights
from ope_core.estimators.batch import Batch
from ope_core.inference.jackknife import Jackknife, Sums, Uncertain, mean
from ope_core.inference.tally import Tally, Terms, Unavailable

ASSUMES = "It assumes additivity: that the slate's reward is a sum over its slots."


class PI(Estimator):
    needs = ("pseudo_inverse",)
    not_for: ClassVar = dict.fromkeys(
        ("slots", "first_only"), "it is for a reward of the whole slate, with `level: slate`"
    )

    def sums(self, batch: Batch) -> Terms:
        if (w := batch.pseudo_inverse) is None:
            return {}
        u, r = batch.u, batch.rewards[:, 0]
        return {"pi/reward": u * w * r, "pi/square": (u * w) ** 2, "pi/moved": (u * (w - 1)) ** 2}

    def value(self, s: Sums) -> Array:
        return mean("pi/reward", s)

    def check(self, tally: Tally) -> None:
        if "pi/reward" not in tally and "pseudo_inverse" in tally.reasons:
            raise Unavailable(tally.reasons["pseudo_inverse"])

    def uncertainty(self, s: Jackknife, replicates: Array) -> Uncertain:
        square, gap = s.tally.total("pi/square"), s.tally.total("pi/moved")
        return replace(with_weights(s, replicates, square, gap), notes=[ASSUMES])
