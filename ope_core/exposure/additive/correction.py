"""The pseudo-inverse with exposures in place of (position, item) marks.

With v the exposure that the logged slate gave each candidate, e₀ and C its mean and covariance
under the logger, and e the policy's exposure, the slate's residual weighs

    w = 1 + (e − e₀)ᵀ (C + λ I)⁻¹ (v − e₀)

At λ = 0 that removes any error of the model in an item's appeal. With λ = mean θ² / c, an item that
is seldom shown weighs about c at most, and the rest of it is left to the model.

C is not diagonal: where one item goes, another cannot. Each request has its own exact e₀ and
variances. The correlations, among the logger's candidates in order of exposure, are pooled over
the requests, as a matrix for each would cost more than all else together.
"""

from collections.abc import Sequence

import numpy as np

from ope_core.data.arrays import Array, divide, dot, pick
from ope_core.exposure.exposures import exposures, of_slates
from ope_core.exposure.scorer import CAPS
from ope_core.exposure.views import Log

LINKED = 64  # the most exposed candidates. The others are too rarely shown together to matter


class Departures:
    """How one batch of logged slates departs from the logger's mean exposure."""

    def __init__(self, log: Log, caps: Sequence[float] = CAPS) -> None:
        squares = exposures(log.slates, log.logging, log.theta**2)
        assert log.exposure is not None and squares is not None
        self.usual = usual = log.exposure
        variance = np.maximum(squares - usual**2, 0)
        if log.logging.repeats:
            variance = squares * np.maximum(1 - divide(usual, usual.sum(axis=1)[:, None]), 0)
        ridges = np.mean(log.model.curve**2) / np.array(caps)[:, None, None]
        self.left = ridges / (variance + ridges)  # (caps, n, A) about the share left to the model
        self._scale = np.sqrt(variance + ridges)
        self._z = (of_slates(log.slates.items, log.theta, usual.shape[1]) - usual) / self._scale
        self._u = log.slates.weights
        self._order = np.argsort(-usual, axis=1, kind="stable")[:, :LINKED]

    def moments(self) -> Array:
        """(caps, r, r) the batch's sum of C + λ I, scaled to a diagonal of 1."""
        linked = (pick(z, self._order) for z in self._z)
        ridges = (self._u @ pick(left, self._order) for left in self.left)
        return np.array(
            [z.T * self._u @ z + np.diag(r) for z, r in zip(linked, ridges, strict=True)]
        )

    def solved(self, inverses: Array) -> Array:
        """(caps, n, A) (C + λ I)⁻¹ (v − e₀), given the `inverses` of the mean `moments`."""
        size, solved = min(self._order.shape[1], inverses.shape[1]), self._z.copy()
        order = self._order[:, :size]
        for z, inverse in zip(solved, inverses, strict=True):
            np.put_along_axis(z, order, pick(z, order) @ inverse[:size, :size], axis=1)
        return solved / self._scale

    def weights(self, solved: Array, exposure: Array) -> Array:
        """(n, caps) w."""
        return 1 + np.column_stack([dot(exposure - self.usual, each) for each in solved])
