"""Each argument of `Slates` as an array of the right shape and range, or an error."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ope_core.data.arrays import Array, booleans, floats, integers, require
from ope_core.data.hashing import BUCKETS, user_buckets
from ope_core.errors import InputError


def items_of(values: ArrayLike) -> Array:
    items = integers("items", values, (None, None))
    if items.shape[1] == 0:
        raise InputError("items has no slots; expected shape (slates, slots)")
    require("items", items, items >= -1, "indices on the candidates axis, or -1 past the end")
    shown = items >= 0
    require("items", items, shown[:, :1], "at least one item long in every slate")
    unbroken = np.logical_and.accumulate(shown, axis=1)
    require("items", items, shown == unbroken, "-1 from a slate's first -1 onward, with no gap")
    return items


def unviewed_of(
    items: Array, viewed_only: bool, slots: int | None, positions: object, whole: object
) -> int:
    """The served slots for which `items` has no column."""
    if not booleans("viewed_only", viewed_only, ()):
        if slots is not None:
            raise InputError("slots is the number served, for a log with viewed_only=True")
        return 0
    if positions is not None or whole is not None:
        raise InputError("viewed_only needs whole slates with a propensity for each slot")
    served = items.shape[1] if slots is None else int(integers("slots", slots, ()))
    if served < items.shape[1]:
        raise InputError(f"slots is {served}, but items has {items.shape[1]} columns")
    return served - items.shape[1]


def rewards_of(values: ArrayLike | Mapping[str, ArrayLike], shown: Array) -> dict[str, Array]:
    named = values if isinstance(values, Mapping) else {"reward": values}
    rewards = {}
    for name, column in named.items():
        label = f"rewards[{name!r}]" if named is values else "rewards"
        given = floats(label, column, shown.shape, shown.shape[:1])
        rewards[name] = given.copy() if given.ndim == 1 else np.where(shown, given, 0.0)
        require(label, rewards[name], np.isfinite(rewards[name]), "finite")
    return rewards


def propensities_of(name: str, values: ArrayLike | None, shown: Array) -> Array | None:
    if values is None:
        return None
    p = np.where(shown, floats(name, values, shown.shape), 1.0)
    rounding = 1e-6
    require(name, p, (p > 0) & (p <= 1 + rounding), "probabilities in (0, 1]")
    return np.minimum(p, 1.0)


def positions_of(values: ArrayLike | None, items: Array) -> Array | None:
    if values is None:
        return None
    if items.shape[1] != 1:
        raise InputError(
            f"positions marks a slot-level log, so items must have 1 column, not {items.shape[1]}"
        )
    positions = integers("positions", values, (len(items),))
    require("positions", positions, positions >= 0, "counted from 0")
    return positions


def indices_of(name: str, values: Iterable[int], bound: float) -> tuple[int, ...]:
    indices = integers(name, list(values), (None,))
    require(name, indices, (indices >= 0) & (indices < bound), f"indices in [0, {bound})")
    return tuple(np.unique(indices).tolist())


def buckets_of(
    n: int, users: ArrayLike | None, buckets: ArrayLike | None, keys: ArrayLike | None
) -> Array:
    if buckets is not None:
        if users is not None:
            raise InputError("Give users or buckets, not both")
        buckets = integers("buckets", buckets, (n,))
        require("buckets", buckets, (buckets >= 0) & (buckets < BUCKETS), f"in [0, {BUCKETS})")
        return buckets
    own = np.arange(n) % BUCKETS
    if keys is not None:
        own = user_buckets(integers("keys", keys, (n,)), own)
    return own if users is None else user_buckets(users, own)


def candidates_axis_of(
    items: Array,
    size: int | None,
    candidates: ArrayLike | None,
    item_ids: ArrayLike | None,
    item_features: ArrayLike | None,
    eligible: ArrayLike | None,
) -> dict[str, Any]:
    """The fields that lie along the candidates axis, which must agree on its length."""
    n, slots = items.shape
    if size is not None:
        size = int(integers("n_candidates", size, ()))
    if candidates is not None:
        candidates = booleans("candidates", candidates, (n, size), (size,))
        size = candidates.shape[-1]
        candidates = np.broadcast_to(candidates, (n, size))
    if item_ids is not None:
        item_ids = integers("item_ids", item_ids, (n, size), (size,))
        size = item_ids.shape[-1]
        item_ids = np.broadcast_to(item_ids, (n, size))
    if item_features is not None:
        item_features = floats("item_features", item_features, (n, size, None), (size, None))
        size = item_features.shape[-2]
        item_features = np.broadcast_to(item_features, (n, *item_features.shape[-2:]))
    if eligible is not None:
        eligible = booleans("eligible", eligible, (n, slots, size))
        size = eligible.shape[-1]
    if size is not None:
        require("items", items, items < size, f"below the number of candidates, {size}")
    return {
        "n_candidates": size,
        "candidates": candidates,
        "item_ids": item_ids,
        "item_features": item_features,
        "eligible": eligible,
    }
