"""The correction by totals: the slate's whole reward, against how the logger happened to vary it.

φ are a few summaries of a slate, each a sum over its slots. With v the request's predicted value:

    z = φ(shown) − E_logger[φ | request]
    d = E[v (φ(policy) − φ(baseline))]
    W = dᵀ E[v z zᵀ]⁻¹ z, the same for every slot of the slate

z has mean 0 in every request, so nothing about the user can confound it. It corrects any error of
the model that adds over the summaries, whichever slot the reward lands on.
"""

from functools import cached_property

import numpy as np

from ope_core.corrections.sides import Log, by_exposure
from ope_core.data.arrays import Array, divide
from ope_core.model.blocks import REAL, at_slots
from ope_core.model.reward import Predictor
from ope_core.model.rivals import Lineup, Lineups, mean_of

RIDGE = 1e-5  # of the policy's own variation: a summary that the logger varies less is left out


class Totals:
    """One reward's model on one batch, whose logger can be drawn from."""

    def __init__(self, log: Log, predictor: Predictor) -> None:
        self._log, self._view = log, log.view
        described, appeal = predictor.candidates.described, predictor.appeal
        assert described is not None
        self._appeal, self._promotions = appeal[:2], described.promotions
        self._theta = self._view.theta_by_slot

    def weights(self, slopes: Array) -> Array:
        """(n,) W."""
        return slopes @ (self._of(self._view.logged) - self._usual)

    def slopes(self, ours: Lineups, theirs: Lineups, differs: Array) -> tuple[Array, float]:
        """E[v z zᵀ]⁻¹ d over the requests that the policy changes, and the share of d that lies
        where the logger does not vary.

        The logger's variation is taken from its own draws and not from the log, so a logger that
        seldom explores is known as well as one that always does.
        """
        value = (self._view.rivals.mean(self._appeal[1:])[0] * self._theta).sum(axis=0)
        u = self._log.slates.weights * differs * value
        change = self._mean(ours) - self._mean(theirs)
        # Two independent means, so that the noise of a sampled one does not count as variation.
        one, other = self._usual, self._centre(self._view.rivals.usual)
        variation = np.zeros((len(change), len(change)))
        for share, slate in self._view.third_draws:
            own = self._of(slate)
            variation += (own - one) @ ((own - other) * share * u).T
        d, unit = change @ u, np.sqrt(change**2 @ u + np.abs(variation.diagonal()))
        unit = divide(1.0, np.where(unit > 1e-5 * unit.max(), unit, 0.0))
        sizes, axes = np.linalg.eigh((variation + variation.T) / 2 * np.outer(unit, unit))
        along, sizes = axes.T @ (d * unit), np.maximum(sizes, 0)
        # In a direction that the logger does not vary, z is only rounding.
        varied = sizes**2 / (sizes**2 + RIDGE**2)
        left = divide(np.linalg.norm(along * (1 - varied)), np.linalg.norm(along))
        return unit * (axes @ (along * divide(varied, sizes))), float(left)

    @cached_property
    def _usual(self) -> Array:
        """Not from the model's own draws, whose noise is in its residuals too."""
        return self._centre(self._view.second_draws)

    def _centre(self, drawn: Lineups) -> Array:
        """(k, n) E_logger[φ]: exact for the sums by exposure, and else from the slates `drawn`."""
        if (exposure := self._log.exposure) is None:
            return self._mean(drawn)
        exposure = exposure.astype(REAL)
        appeal = by_exposure(self._appeal, exposure)
        scores = by_exposure(self._promotions, exposure * self._appeal[1])
        summary = mean_of((share, slate.summary) for share, slate in drawn)
        return np.vstack([appeal, scores, self._log.trait_exposure, summary], dtype=float)

    def _mean(self, drawn: Lineups) -> Array:
        return mean_of((share, self._of(slate)) for share, slate in drawn)

    def _of(self, slate: Lineup) -> Array:
        """(k, n) φ."""
        appeal = at_slots(self._appeal, slate.items)
        own = appeal, at_slots(self._promotions, slate.items) * appeal[1], slate.traits
        by_attention = [np.einsum("kln,ln->kn", values, self._theta) for values in own]
        return np.vstack([*by_attention, slate.summary], dtype=float)
