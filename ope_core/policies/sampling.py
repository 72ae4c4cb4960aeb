"""Folds and random draws that depend on nothing but the slate."""

from collections.abc import Iterable

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.hashing import mix
from ope_core.data.slates import Slates
from ope_core.policies.base import Policy

FOLDS = 5

Rollouts = tuple[Array, Array]  # R slates for each row (n, R, L), and their shares (n, R)


def folds(slates: Slates) -> Array:
    """(n,) the fold of each slate. A user's slates share one, in or out of the sample."""
    return slates.buckets % FOLDS


def uniforms(slates: Slates, seed: int) -> Array:
    """(n, L) independent uniforms in [0, 1), from each slate's key."""
    streams = mix(mix(np.array([seed])) + np.arange(slates.n_slots, dtype=np.uint64))
    return (mix(mix(slates.keys)[:, None] ^ streams) >> np.uint64(11)) * 2.0**-53


def lattice(start: Array, draw: int, draws: int) -> Array:
    """Point `draw` of a lattice shifted by `start` (n, L), for a power of two `draws`.

    Each point is uniform, and together they are spread evenly in every slot.
    """
    steps = np.array([pow(5, slot, 64) + 2 * (slot // 4) for slot in range(start.shape[1])])
    shifted = start + draw * steps % draws / draws
    return shifted - (shifted >= 1)


def rollouts(slates: Slates, policy: Policy, draws: int, seed: int) -> Rollouts | None:
    """`draws` slates of `policy`, or in a slot-level log every item. None if it cannot say."""
    return slates.once(policy, (draws, seed), lambda: _rollouts(slates, policy, draws, seed))


def _rollouts(slates: Slates, policy: Policy, draws: int, seed: int) -> Rollouts | None:
    if slates.positions is not None:
        shares = policy.position_distribution(slates)
        if shares is None:
            return None
        return np.broadcast_to(np.arange(shares.shape[1])[:, None], (*shares.shape, 1)), shares
    start, drawn, draws = uniforms(slates, seed), [], 1 if policy.is_fixed else draws
    for draw in range(draws):
        if (items := policy.sample(slates, lattice(start, draw, draws))) is None:
            return None
        drawn.append(items)
    return np.stack(drawn, axis=1), np.full((len(slates), draws), 1 / draws)


def at_most(sample: Slates, count: int) -> Array | slice:
    """The rows of a random subsample, the same slates in whatever order they come."""
    if len(sample) <= count:
        return slice(None)
    return np.sort(np.argpartition(mix(~sample.keys), count)[:count])


def slates_with(count: int, rewards: Iterable[Array]) -> int:
    """How many slates hold `count` of even the rarest of `rewards`, each (n, L).

    A fit's precision goes by that number, so a log that is rich in rewards needs fewer slates.
    """
    return max(count * len(r) // max(int(np.count_nonzero(r)), 1) for r in rewards)
