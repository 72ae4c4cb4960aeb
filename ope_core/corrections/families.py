"""Importance weights as corrections: W = min(w, cap) of the policy, less that of the baseline.

    exposure    w = e / e₀ of the slot's item. It mends the model's error in what an item earns
    prefix      w of the slate down to the slot. It also mends that in the items above
    slate       w of the whole slate. It mends any error
    marginal    w of the item at its position, where the log has nothing more

A cap leaves a part of the change to the model. `CappedSums` says how large a part.
"""

from dataclasses import dataclass

import numpy as np

from ope_core.corrections.sides import SlotWeights
from ope_core.data.arrays import Array
from ope_core.data.compiled import compiled
from ope_core.inference.tally import Axis

CAPS = (4.0, 16.0, 64.0, 512.0, 16384.0)
CAP = Axis("cap", tuple(map(str, CAPS)))


@dataclass(frozen=True)
class CappedSums:
    """Each slate's terms at each cap, all (caps, n).

    correction: Σ W (r − q̂). square: Σ W² |q̂|, to which its variance is in proportion.
    moved: Σ |W| θ, the attention that the weights see change hands.
    left, base_left: the attention of each side that its capped weights fail to add up to.
    """

    correction: Array
    square: Array
    moved: Array
    left: Array
    base_left: Array


@dataclass(frozen=True)
class Family:
    """ours, theirs: (n, L) α w of the policy, and of the baseline."""

    alpha: Array
    ours: Array
    theirs: Array

    def capped(self) -> Array:
        """(caps, n, L) W."""
        caps = self._caps[:, None, None]
        return np.minimum(self.ours, caps) - np.minimum(self.theirs, caps)

    def capped_sums(self, theta: Array, residuals: Array, sizes: Array) -> CappedSums:
        """`sizes` are |q̂|."""
        sums = np.empty((5, len(CAPS), len(theta)))
        by_slot = self.ours, self.theirs, self.alpha, theta, residuals, sizes
        _add_capped(by_slot, self._caps, sums)
        return CappedSums(*sums)

    @property
    def _caps(self) -> Array:
        return np.array(CAPS) * self.alpha.max()


@compiled
def _add_capped(by_slot: tuple, caps: Array, out: Array) -> None:
    """A higher cap is worked out only for the slates that it changes."""
    ours, theirs, alpha, theta, residuals, sizes = by_slot
    for i in range(len(ours)):
        is_cut = True
        correction = square = moved = left = base_left = 0.0
        for k in range(len(caps)):
            if is_cut:
                is_cut = False
                correction = square = moved = left = base_left = 0.0
                for slot in range(ours.shape[1]):
                    own, other = min(ours[i, slot], caps[k]), min(theirs[i, slot], caps[k])
                    is_cut |= max(ours[i, slot], theirs[i, slot]) > caps[k]
                    correction += (own - other) * residuals[i, slot]
                    square += (own - other) ** 2 * sizes[i, slot]
                    moved += abs(own - other) * theta[i, slot]
                    left += (alpha[i, slot] - own) * theta[i, slot]
                    base_left += (alpha[i, slot] - other) * theta[i, slot]
            out[0, k, i], out[1, k, i], out[2, k, i] = correction, square, moved
            out[3, k, i], out[4, k, i] = left, base_left


def families(ours: SlotWeights, theirs: SlotWeights | None) -> dict[str, Family]:
    """Those that both sides have. Without a baseline, the logged rewards stand for it."""
    found = {}
    for name, w in ours.families.items():
        alpha = ours.counted if name == "exposure" else ours.alpha
        if theirs is None or name in theirs.families:
            found[name] = Family(alpha, w, alpha if theirs is None else theirs.families[name])
    if "slate" in found:
        found.pop("marginal", None)
    return found
