"""The reward model behind exposure: a slot's reward is how much it is looked at, times appeal.

    log E[r_l] = appeal(item, request) + log θ_l + what the other items of the slate take away

A first fit gives each item's appeal. A second adds the terms that are made of it: the appeal of
the items above and below, and its product with the position. It is a click that takes attention,
whatever it pays, so all that is fitted to whether there was a reward, and its amount apart.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ope_core.data.arrays import Array, floats, require
from ope_core.data.slates import Slates
from ope_core.errors import InputError
from ope_core.exposure.features import (
    Layout,
    competition,
    position_block,
    response,
)
from ope_core.exposure.matrix import Block, Matrix, added
from ope_core.exposure.poisson import Posterior
from ope_core.exposure.scores import Scores

WIDEST = 3.0  # the log appeal that other terms are made of is kept within this of its mean


@dataclass(frozen=True)
class Columns:
    """What a model reads of some slates `items` (n, L), whatever the reward."""

    items: Array
    appeal: list[Block]
    looking: list[Block]  # those terms of looking that appeal does not enter

    def made_of_appeal(self, layout: Layout, first: Array, typical: Array) -> tuple[Block, Block]:
        """The terms in the item's own appeal by the `first` fit, and in that of the other items."""
        parts = Matrix(self.appeal).parts(first)
        requests = [part for part in parts if part.shape[1] == 1][1:]  # all but the constant
        appeal, level = (np.clip(added(terms), -WIDEST, WIDEST) for terms in (parts, requests))
        shares = along(typical / typical.sum(), self.items)
        others = competition(appeal, level, self.items >= 0, shares, len(typical))
        return response(appeal, layout.positions), others

    def matrix(self, layout: Layout, made: tuple[Block, Block], usual: Array) -> Matrix:
        """The terms in other items count from their logged mean, so that θ is the average curve."""
        positions = position_block(layout, self.items.shape[1])
        centre = np.vstack([along(usual, self.items), np.zeros(positions.values.shape[::2])])
        looking = Matrix([made[1], *self.looking, positions], centre)
        return looking.behind([*self.appeal, made[0]])


@dataclass(frozen=True)
class RewardModel:
    """One reward's model, on one set of scores."""

    first: Array  # the coefficients of appeal in the first fit, which is of the commonest reward
    usual: Array  # (columns, positions) the logged mean of each term in the other items
    offset: Array  # (positions,) the log of a declared curve
    posterior: Posterior
    typical: Array  # (positions,) the logged mean reward
    largest: float
    dispersion: float  # Σ u² (r − q̂)² over Σ u q̂, with u the down-sampling weight
    item_sd: float  # of an item's own log appeal, about what its features say
    size: float = 0.0  # if only a first reward pays, its mean. Then q̂ is given none above
    amounts: bool = False  # whether the coefficients start with those of the reward's amount

    def predict(self, layout: Layout, columns: Columns) -> tuple[Array, Matrix]:
        """(n, L) q̂, and the design matrix, whose rows times q̂ are its gradients."""
        x = columns.matrix(
            layout, columns.made_of_appeal(layout, self.first, self.typical), self.usual
        )
        x = x.behind(columns.appeal) if self.amounts else x
        eta = x.times(self.posterior.beta) + along(self.offset, columns.items)
        return np.exp(np.minimum(eta, np.log(self.largest))) * (columns.items >= 0), x


@dataclass(frozen=True)
class ExposureModel:
    """Where people look, and by policy the models of those rewards that can have one.

    curve, curve_sd: (positions,) θ, which is 1 at the top, and the sd of its logarithm.
    measured: θ as the log has it, which differs from `curve` only where that was declared.
    """

    layout: Layout
    curve: Array
    curve_sd: Array
    measured: Array
    baseline: str | None
    scores: dict[str, Scores]
    rewards: dict[str, dict[str, RewardModel]]


def along(by_position: Array, items: Array) -> Array:
    """`by_position` (..., positions) for each column of `items`. The last one goes on."""
    return by_position[..., np.minimum(np.arange(items.shape[1]), by_position.shape[-1] - 1)]


def declared_curve(position_bias: ArrayLike, slates: Slates) -> Array:
    curve = floats("position_bias", position_bias, (None,))
    require("position_bias", curve, np.isfinite(curve) & (curve > 0), "above 0 and finite")
    if len(curve) < (longest := slates.slot_positions[slates.served].max() + 1):
        raise InputError(
            f"position_bias has {len(curve)} positions, but the log has {longest}. "
            "Give one for each, or leave it out to have the curve estimated"
        )
    return curve / curve[0]
