"""The default Q̂: one cross-fitted model of a slot's reward, rolled out under each target.

With q̂_l ≈ E[r_l | x, a_1:l] and Q̂_l its rollout from slot l, Cascade-DR telescopes to
V̂(x) + Σ_l w_1:l α_l (r_l − q̂_l), so one model serves every policy and every α.
"""

from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.slates import Slates
from ope_core.policies.sampling import Rollouts, folds
from ope_core.q.design import Design

SAMPLE = 40_000  # the most slates that it is fitted on

Diagnostics = dict[str, dict[str, float]]  # by metric: figures of the held-out fit


@dataclass(frozen=True)
class SlotModel:
    design: Design
    rewards: list[str]
    coefficients: Array  # (folds, rewards, chance and amount, p)
    bounds: Array  # (folds, rewards, 2) the range of the amount
    baseline: Array  # (folds, rewards, positions) the mean reward at each position
    errors: dict[str, dict[str, float]]  # policy -> metric -> posterior sd of the modelled lift

    def predict(
        self, slates: Slates, inputs: tuple[Array, ...], rollouts: Rollouts | None = None
    ) -> dict[str, Array]:
        """For each reward, q̂ (n, L) of the shown slates, or its mean over `rollouts`."""
        from ope_core.q import kernels

        rollouts = rollouts or (slates.items[:, None], np.ones((len(slates), 1)))
        items, shares = (np.require(array, requirements=["C", "W"]) for array in rollouts)
        shape = tuple(self.design.layout), self.design.width
        model = folds(slates), self.coefficients, self.bounds
        predictions = kernels.predict(inputs, *shape, items, shares, *model)
        return dict(zip(self.rewards, predictions, strict=True))

    def constant(self, slates: Slates) -> dict[str, Array]:
        """For each reward, the cross-fitted mean (n, L) of each slot's position."""
        at = folds(slates)[:, None], np.minimum(slates.slot_positions, self.design.positions - 1)
        return {name: self.baseline[:, k][at] * slates.shown for k, name in enumerate(self.rewards)}
