"""The default Q̂: one cross-fitted model of a slot's reward, rolled out under each target.

With q̂_l ≈ E[r_l | x, a_1:l] and Q̂_l its rollout from slot l, Cascade-DR telescopes to
V̂(x) + Σ_l w_1:l α_l (r_l − q̂_l), so one model serves every policy and every α.
"""

from dataclasses import dataclass, field

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.first_reward import survival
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
    first_only: list[str] = field(default_factory=list)  # the rewards modelled given none above

    def predict(
        self, slates: Slates, inputs: tuple[Array, ...], rollouts: Rollouts | None = None
    ) -> dict[str, Array]:
        """For each reward, q̂ (n, L) of the shown slates, or its mean over `rollouts`."""
        from ope_core.q import kernels

        items, shares = rollouts or (slates.items[:, None], np.ones((len(slates), 1)))
        shape, size = (self.design.columns, self.design.width), len(self.rewards)
        first = [self.rewards.index(name) for name in self.first_only]
        # A copy of a head whose amount is always 1 gives its chance alone.
        coefficients = np.concatenate([self.coefficients, self.coefficients[:, first]], axis=1)
        bounds = np.concatenate([self.bounds, np.ones_like(self.bounds[:, first])], axis=1)

        def run(drawn: Rollouts) -> Array:
            return kernels.predict(inputs, *shape, drawn, folds(slates), coefficients, bounds)

        if not first:
            return dict(zip(self.rewards, run((items, shares)), strict=True))
        total = np.zeros((size, *slates.items.shape))
        for draw in range(items.shape[1]):
            q = run((items[:, [draw]], np.ones((len(slates), 1))))
            q[first] *= survival(q[size:])
            total += shares[:, [draw]] * q[:size]
        return dict(zip(self.rewards, total, strict=True))

    def constant(self, slates: Slates) -> dict[str, Array]:
        """For each reward, the cross-fitted mean (n, L) of each slot's position."""
        at = folds(slates)[:, None], np.minimum(slates.slot_positions, self.design.positions - 1)
        return {name: self.baseline[:, k][at] * slates.shown for k, name in enumerate(self.rewards)}
