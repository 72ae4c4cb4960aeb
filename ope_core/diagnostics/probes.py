"""Made-up targets for the first free slot, each uniform on some set of candidates.

A server that leans toward or away from some items can leave a real policy's mean weight near 1,
as errors of both signs cancel. On the set that it leans toward they do not.
"""

import numpy as np

from ope_core.data.arrays import Array, divide, pick
from ope_core.data.slates import Slates
from ope_core.diagnostics.lengths import by_ending
from ope_core.inference.tally import Along, Axis, Terms
from ope_core.policies import Policy
from ope_core.policies.weights import LARGEST_WEIGHT

POLICY_PROBES = Axis("probe", ("favourite", "above mean", "below mean"))
SIDES = Axis("side", ("high", "low"))
MOST_FEATURES = 16


def slot_distribution(slates: Slates, policy: Policy, slot: int, chained: bool) -> Array | None:
    """(n, A) a policy's probabilities for one column: given the items above, or marginal."""
    if chained:
        return policy.distribution(slates, slates.items[:, :slot])
    return policy.position_distribution(slates, slot)


def policy_probes(slates: Slates, policy: Policy, logged: Array, chained: bool) -> Terms:
    """The sums `probe` and `probe_base`, with a column for each of POLICY_PROBES."""
    slot = _first_free(slates)
    if slot is None or (target := slot_distribution(slates, policy, slot, chained)) is None:
        return {}
    exists = _exists(slates, slot, target.shape)
    shown = slates.items[:, slot : slot + 1]
    favourite = exists & (target >= target.max(axis=1, keepdims=True) * (1 - 1e-9))
    chance = divide(pick(favourite, shown), favourite.sum(axis=1, keepdims=True))
    chances = np.hstack([chance, _halves(target, exists, shown)])
    return _sums(slates, slot, logged, chances, POLICY_PROBES)


def feature_probes(slates: Slates, logged: Array) -> Terms:
    """`probe/j` and `probe_base/j`: the candidates above item feature j's mean, and the others."""
    slot, features = _first_free(slates), slates.item_features
    if slot is None or features is None or features.shape[2] == 0:
        return {}
    exists = _exists(slates, slot, features.shape[:2])
    terms: Terms = {}
    for j, x in enumerate(np.moveaxis(features[:, :, :MOST_FEATURES], 2, 0), 1):
        sums = _sums(slates, slot, logged, _halves(x, exists, slates.items[:, [slot]]), SIDES)
        terms |= {f"{name}/{j}": values for name, values in sums.items()}
    return terms


def _first_free(slates: Slates) -> int | None:
    if slates.positions is not None:
        return 0
    return next((slot for slot in range(slates.n_slots) if slot not in slates.pinned), None)


def _exists(slates: Slates, slot: int, shape: tuple[int, ...]) -> Array:
    exists = np.ones(shape, dtype=bool) if slates.candidates is None else slates.candidates
    return exists if slates.eligible is None else exists & slates.eligible[:, slot]


def _halves(values: Array, exists: Array, shown: Array) -> Array:
    """(n, 2) the chance of the `shown` item (n, 1) in a uniform draw from the candidates above
    their slate's mean, and in one from the others.

    Both are 0 in slates with a value missing: some logs describe only the shown items.
    """
    count = np.count_nonzero(exists, axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        mean = np.sum(values, axis=1, where=exists, dtype=float, keepdims=True) / count
        above = exists & (values > mean + 1e-9 * np.abs(mean))
    high, is_high = np.count_nonzero(above, axis=1, keepdims=True), pick(above, shown) > 0
    chances = np.hstack([divide(is_high, high), divide(~is_high, count - high)])
    return chances * np.isfinite(mean) * pick(exists, shown)


def _sums(slates: Slates, slot: int, logged: Array, chances: Array, axis: Axis) -> Terms:
    """From each probe's `chances` (n, probes) of the shown item."""
    v = (slates.weights * slates.free[:, slot])[:, None]
    propensity = np.maximum(logged[:, slot : slot + 1], 1 / LARGEST_WEIGHT)
    base = np.broadcast_to(v, chances.shape)
    terms: Terms = {"probe": Along(v * chances / propensity, axis), "probe_base": Along(base, axis)}
    return terms | by_ending(slates, terms, slot)
