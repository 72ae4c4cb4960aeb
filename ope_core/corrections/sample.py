"""Which slates a model is fitted on.

What items do to each other is learnt from the slates that the logger seldom shows, and a logger may
explore in a few requests only. So those are kept first, and the others weigh more (priority
sampling: Duffield, Lund and Thorup, 2007).
"""

from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.slates import Slates
from ope_core.policies.sampling import uniforms
from ope_core.policies.weights import logged_propensities

MOST_FAVOURED = 10.0  # a slate is at most so many times as likely to be kept as a certain one
STREAM = 0x5A3


@dataclass(frozen=True, eq=False)
class Sample:
    """weights: 1 on average for the kind of slate that is kept most."""

    rows: Array
    weights: Array

    @classmethod
    def of(cls, slates: Slates, size: int) -> "Sample":
        """The same slates in whatever order they come."""
        logged = next(iter(logged_propensities(slates).values()), np.ones((len(slates), 1)))
        rarity = 1 / np.maximum(logged.prod(axis=1), 1 / MOST_FAVOURED)
        chance = 1 - uniforms(slates, STREAM)[:, 0]
        order = np.argsort(chance / rarity, kind="stable")
        bar = rarity[order[size]] / chance[order[size]] if size < len(order) else 0.0
        rows = order[:size]
        stands_for = np.maximum(bar / rarity[rows], 1)
        u = slates.weights[rows] / slates.weights.mean()
        return cls(rows, u * stands_for / stands_for.min())
