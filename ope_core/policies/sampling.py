"""Folds and random draws that depend on nothing but the slate."""

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.hashing import mix
from ope_core.data.slates import Slates
from ope_core.policies.base import Policy, draw
from ope_core.policies.mixture import Mixture

FOLDS = 5

Draws = list[tuple[Array, Array]]  # each a share, (n,) or (1,), and items (n, L)


def folds(slates: Slates) -> Array:
    """(n,) the fold of each slate. A user's slates share one, in or out of the sample."""
    return slates.buckets % FOLDS


def uniforms(slates: Slates, seed: int) -> Array:
    """(n, L) independent uniforms in [0, 1), from each slate's key."""
    streams = mix(mix(np.array([seed])) + np.arange(slates.n_slots, dtype=np.uint64))
    return (mix(mix(slates.keys)[:, None] ^ streams) >> np.uint64(11)) * 2.0**-53


def lattice(start: Array, point: int, points: int) -> Array:
    """One point of a lattice shifted by `start` (n, L), for a power of two `points`.

    Each point is uniform, and together they are spread evenly in every slot.
    """
    steps = np.array([pow(5, slot, 64) + 2 * (slot // 4) for slot in range(start.shape[1])])
    shifted = start + point * steps % points / points
    return shifted - (shifted >= 1)


def draws(slates: Slates, policy: Policy, count: int, seed: int, by_slot: bool = False) -> Draws:
    """Slates whose mean is unbiased for the policy's. It is empty if the policy cannot say.

    A random policy is drawn `count` times, and each part of a mixture for its share of those, but
    at least once. In a slot-level log they are every item.

    by_slot: a policy that has only marginals fills each slot by itself.
    """
    if slates.positions is not None:
        shares = policy.position_distribution(slates)
        every = enumerate([] if shares is None else shares.T.astype(np.float32))
        return [(share, np.full(slates.items.shape, item)) for item, share in every]
    if isinstance(policy, Mixture):
        counts = 2 ** np.ceil(np.log2(np.maximum(count * policy.weights, 1))).astype(int)
        pairs = zip(policy.policies, counts.tolist(), strict=True)
        parts = [draws(slates, part, own, seed, by_slot) for part, own in pairs]
        weighted = zip(policy.weights.tolist(), parts, strict=True)
        return [(w * s, items) for w, part in weighted for s, items in part] if all(parts) else []
    start, found = uniforms(slates, seed), []
    count = 1 if policy.is_fixed else count
    for at in range(count):
        points = lattice(start, at, count) if at else start
        items = policy.sample(slates, points)
        if items is None and by_slot:
            items = _slot_by_slot(slates, policy, points)
        if items is None:
            return []
        found.append((np.full(1, 1 / count, np.float32), items))
    return found


def _slot_by_slot(slates: Slates, policy: Policy, points: Array) -> Array | None:
    items = slates.items.copy()
    for slot in range(slates.n_slots):
        if (chances := policy.position_distribution(slates, slot)) is None:
            return None
        items[:, slot] = draw(chances, points[:, [slot]])[:, 0]
    return np.where(slates.free, items, slates.items)
