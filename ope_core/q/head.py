"""The slot model of one reward: P(r ≠ 0) × E[r | r ≠ 0], logistic times linear."""

from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.data.first_reward import at_risk
from ope_core.data.slates import Slates
from ope_core.policies.sampling import FOLDS, folds
from ope_core.q.design import Design
from ope_core.q.glm import Fit, Regression
from ope_core.q.matrix import SlotMatrix

CERTAIN = 40.0  # a logit that stands for probability 1


@dataclass(frozen=True)
class Head:
    """One reward's two regressions. A part that is constant in the sample is not fitted."""

    coefficients: Array
    bounds: Array
    baseline: Array
    chance: Fit | None
    amount: Fit | None
    scale: float

    @classmethod
    def fit(
        cls, x: SlotMatrix, sample: Slates, rewards: Array, design: Design, first_only: bool = False
    ) -> "Head":
        """With `first_only`, the chance is that of a reward given none above."""
        y, groups = rewards[sample.shown], design.groups
        fold = np.repeat(folds(sample), sample.lengths)
        weights = np.repeat(sample.weights / sample.weights.mean(), sample.lengths)
        paid = y != 0
        coefficients = np.zeros((FOLDS, 2, len(groups)))
        coefficients[:, 0, 0] = CERTAIN
        chance = amount = None
        open_ = at_risk(rewards)[sample.shown] | (not first_only)
        if 0 < paid.sum() < open_.sum():
            chance = Regression(x, paid * 1.0, weights * open_, groups, logistic=True).fit(
                fold, FOLDS
            )
            coefficients[:, 0] = chance.coefficients
        scale = float(y[paid].std()) if paid.any() and np.ptp(y[paid]) > 0 else 0.0
        if scale > 0:
            centre, share = y[paid].mean(), weights[paid] / weights[paid].mean()
            regression = Regression(x.take(paid), (y[paid] - centre) / scale, share, groups, False)
            amount = regression.fit(fold[paid], FOLDS)
            coefficients[:, 1] = amount.coefficients * scale
            coefficients[:, 1, 0] += centre
        bounds, baseline = np.zeros((FOLDS, 2)), np.zeros((FOLDS, design.positions))
        position = sample.slot_positions[sample.shown]
        for k in range(FOLDS):
            if len(seen := y[paid & (fold != k)]):
                bounds[k] = seen.min(), seen.max()
            share = weights * (fold != k)
            sums = (np.bincount(position, v, design.positions) for v in (share * y, share))
            baseline[k] = divide(*sums)
        return cls(coefficients, bounds, baseline, chance, amount, scale)

    def as_constant(self) -> tuple[Array, Array]:
        """Coefficients and bounds that predict the mean of each position."""
        coefficients = np.zeros_like(self.coefficients)
        coefficients[:, 0, 0] = CERTAIN
        coefficients[:, 1, 1 : 1 + self.baseline.shape[1]] = self.baseline
        return coefficients, np.stack([self.baseline.min(1), self.baseline.max(1)], axis=1)

    def error(self, *terms: tuple[SlotMatrix, Array]) -> float:
        """The posterior sd of Σ α q̂ over the rows of each (x, α), by the delta method."""
        gradients = sum(self._gradients(x, alpha) for x, alpha in terms)
        parts = zip((self.chance, self.amount), np.transpose(gradients), strict=True)
        return float(sum(fit.variance(gradient) for fit, gradient in parts if fit) ** 0.5)

    def _gradients(self, x: SlotMatrix, alpha: Array) -> Array:
        """(p, 2) in the coefficients of the chance, and in those of the amount."""
        logit, amount = x.times(self.coefficients.mean(axis=0).T).T
        chance = (1 + np.tanh(logit / 2)) / 2
        amount = np.clip(amount, self.bounds.min(), self.bounds.max())
        amount = amount if self.amount else self.bounds.flat[np.abs(self.bounds).argmax()]
        slopes = amount * chance * (1 - chance), chance * self.scale
        return x.sums(alpha[:, None] * np.column_stack(slopes))
