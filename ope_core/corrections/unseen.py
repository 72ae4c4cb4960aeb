"""The model's value of a policy, and how much of it lies on items that the log hardly shows.

An item is unseen as far as the policy gives it over UNSEEN times the logger's exposure. It is also
unknown if its scores are unlike those of any item shown. The model is not asked about those: they
are taken to earn between nothing and 1.5 times what the usual item does in their place.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array, divide, dot, pick
from ope_core.model.requests import along
from ope_core.model.reward import Predicted, Predictor

UNSEEN = 30.0
UNKNOWN = 0.75  # the middle of that range


@dataclass(frozen=True)
class ModelValue:
    """Each is (n,).

    direct: the model's value. unseen, unknown: the attention on such items.
    unseen_reward: what they are credited.
    unknown_range: how far either way the unknown ones may move it.
    """

    direct: Array
    unseen: Array
    unknown: Array
    unseen_reward: Array
    unknown_range: Array


def unseen_share(items: Array, exposure: Array, of_logger: Array) -> Array:
    """(n, L) the part of each slot that is unseen. Both exposures are (n, A)."""
    cover = divide(pick(of_logger, items), pick(exposure, items))
    return np.maximum(1 - UNSEEN * cover, 0) * (items >= 0)


def model_value(
    predictor: Predictor,
    offered: Sequence[tuple[Array, Predicted]],
    alpha: Array,
    unseen_slots: Sequence[Array],
) -> ModelValue:
    """`unseen_slots` are as `SlotWeights.unseen`."""
    view, model, described = predictor.view, predictor.model, predictor.candidates.described
    sums = np.zeros((5, len(view.slates)))
    sums[0] = sum(share * dot(alpha, slate.q) for share, slate in offered)
    if described is None:
        return ModelValue(*sums)
    for (_, slate), unseen in zip(offered, unseen_slots, strict=False):
        rows = np.flatnonzero(dot(unseen, unseen))  # few, for most policies
        unseen, q, theta = unseen[rows], slate.q[rows], view.theta[rows]
        unknown = unseen * described.outside[rows[:, None], slate.items[rows]]
        usual = along(model.typical, view.slates.slot_positions[rows])
        if model.kind == "slate":  # its reward is shared among the slots by their attention
            shares = divide(theta, theta.sum(axis=1, keepdims=True))
            q, usual = q[:, :1] * shares, model.typical[0] * shares
        guess = UNKNOWN * dot(unknown, usual)
        sums[:, rows] += [
            guess - dot(unknown, q),
            dot(unseen, theta),
            dot(unknown, theta),
            guess + dot(unseen - unknown, q),
            np.abs(guess),
        ]
    return ModelValue(*sums)
