"""Metrics that only the topmost slot with a reward pays, such as success rate and MRR.

Their models learn q_l, a slot's mean reward given none above, on the slots down to the first
reward. With h_l the chance of one there, a slate is worth Σ_l α_l S_l q_l, S_l = Π_k<l (1 − h_k).
"""

import numpy as np

from ope_core.data.arrays import Array

HIGHEST = 0.98  # of a modelled h


def at_risk(rewards: Array) -> Array:
    """(n, L) true for the slots with no reward above them."""
    return survival(rewards != 0) > 0


def survival(chances: Array) -> Array:
    """S, from h along the last axis."""
    first = np.ones((*chances.shape[:-1], 1))
    return np.concatenate([first, 1.0 - chances[..., :-1]], axis=-1).cumprod(axis=-1)


def typical_size(rewards: Array) -> float:
    """The mean of the rewards that are not 0."""
    return float(rewards.sum() / max(np.count_nonzero(rewards), 1))


def linearised(alpha: Array, q: Array, size: float) -> tuple[Array, Array, Array]:
    """The worth's slopes in q (n, L), what the worth is above Σ slopes × q (n,), and S (n, L).

    A reward at l earns α_l but forgoes G_l+1, the worth of the slots below. So with h = q / size,
    the slope is S_l (α_l − G_l+1 / size). A `size` of 0 is a metric that every slot pays.
    """
    if not size:
        return alpha, np.zeros(len(q)), np.ones(q.shape)
    chances, below = np.clip(q / size, 0, HIGHEST), np.zeros(q.shape)
    for slot in range(q.shape[1] - 1, 0, -1):
        below[:, slot - 1] = alpha[:, slot] * q[:, slot] + (1 - chances[:, slot]) * below[:, slot]
    reached = survival(chances)
    slopes = reached * (alpha - below / size)
    return slopes, ((alpha * reached - slopes) * q).sum(axis=1), reached
