"""What is measured: one reward column, summed over a slate with position weights α."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.slates import Slates
from ope_core.errors import InputError


@dataclass(frozen=True)
class Metric:
    """The slate reward r* = Σ α_l r_l.

    `position_weights` is None (α = 1), "dcg" (α_l = 1 / log2(l + 1)) or a list. Positions past
    the end of a list weigh 0, so [1, 1, 1] counts the top three slots.
    """

    reward: str = "reward"
    position_weights: str | Sequence[float] | None = None

    def __post_init__(self) -> None:
        given = self.position_weights
        if given is None or (isinstance(given, str) and given == "dcg"):
            return
        refusal = InputError(
            f"position_weights is {given!r}: give 'dcg', or a list of finite numbers that are "
            "at least 0 and not all 0"
        )
        try:
            weights = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            raise refusal from None
        usable = np.isfinite(weights) & (weights >= 0)
        if weights.ndim != 1 or not usable.all() or not weights.any():
            raise refusal
        object.__setattr__(self, "position_weights", tuple(weights.tolist()))

    def alpha(self, slates: Slates) -> Array:
        """(n, L) weight of each slot, 0 past the last that was served."""
        positions = slates.slot_positions
        if self.position_weights is None:
            weights = np.ones(positions.shape)
        elif isinstance(self.position_weights, str):
            weights = (1 / np.log2(np.arange(positions.max(initial=0) + 1) + 2))[positions]
        else:
            listed = np.array([*self.position_weights, 0.0])
            weights = listed[np.minimum(positions, len(listed) - 1)]
        return weights * slates.served

    def rewards(self, slates: Slates) -> Array:
        """(n, L) reward of each slot, 0 past a slate's end."""
        if self.reward not in slates.rewards:
            raise InputError(
                f"a metric asks for the reward {self.reward!r}, but the slates hold "
                f"{', '.join(map(repr, slates.rewards))}"
            )
        return slates.rewards[self.reward]
