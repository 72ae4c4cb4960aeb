"""The sums from which a policy's support is judged.

Each has a column a position, or one column where only whole-slate weights are known. v is the
down-sampling weight, w the importance weight, w' the weight of the slots above, and ρ = w / w'.
Marginal and whole-slate weights do not build up down the slate: for them w' = 1. A slot that was
served and not viewed counts with ρ = 1, as it makes no difference what it held.

    slates, base, base_squared    1, v, v²
    weight, weight_squared        v w, (v w)²
    overlap, overlap_ratio        v min(w', 1), and that times ρ: their ratio has mean 1 under
                                  support, like w, but only one slot's worth of tail
    above, lost                   v w', and that times the target's mass that is known to lie on
                                  items that the logger could not show next
    probe, probe_base             one column a probe (see `probes`): v × its weight, and v
    ended/..., went_on/...        the overlaps and probes again: see `lengths`
    filled, wanted                with lists, the slates in which the log and the policy fill a slot
    positive                      slates with a weight above 0
    chained, undeclared           slates with prefix weights, and those whose `lost` is incomplete
                                  because the logger's distribution is unknown
"""

import numpy as np

from ope_core.data.arrays import Array, dot
from ope_core.data.slates import Slates
from ope_core.diagnostics.lengths import by_ending
from ope_core.diagnostics.probes import policy_probes, slot_distribution
from ope_core.inference.tally import POSITION, Along, Axis, Tally, Terms
from ope_core.policies import Policy
from ope_core.policies.base import sized
from ope_core.policies.padding import chance_filled
from ope_core.policies.weights import importance_weights, with_marginals

WHOLE = Axis("slate", ("whole",))
TAIL = 1024  # how many of the largest weights are kept for Pareto k̂
SUBSET_BELOW = 0.3  # a slot that a smaller share of slates needs is computed for those alone
CERTAIN = 1 - 1e-6  # a propensity above this says that nothing else could have been shown

_Largest = dict[str, tuple[int, Array | Along]]


def tally_support(
    slates: Slates, policy: Policy, logging: Policy | None = None, *, probes: bool = True
) -> Tally:
    """Reduce `slates` to what `summarise_support` and `judge_propensities` need of one policy.

    probes: False leaves out the sums that only `judge_propensities` reads.
    """
    found = _terms(slates, policy, logging, probes)
    return Tally.of(slates.buckets, *found) if found else Tally()


def tally_support_by(
    codes: Array, slates: Slates, policy: Policy, logging: Policy | None = None
) -> dict[int, Tally]:
    """`tally_support` without the probes, of the slates with each of `codes` (n,), from 0."""
    if found := _terms(slates, policy, logging, probes=False):
        return Tally.of_groups(codes, slates.buckets, *found)
    return dict.fromkeys(np.unique(codes).tolist(), Tally())


def _terms(
    slates: Slates, policy: Policy, logging: Policy | None, probes: bool
) -> tuple[Terms, _Largest] | None:
    """The terms to add up, and those whose largest values are kept. None without weights."""
    slates = sized(slates, policy, logging).remembering()
    weights = importance_weights(slates, policy, marginals=False)
    if weights.prefix is None:
        slates = with_marginals(slates, logging)
    if weights.prefix is None and weights.marginal is None:
        weights = importance_weights(slates, policy)
    n, shown = len(slates), slates.served
    chained = whole = False
    if weights.prefix is not None and weights.ratios is not None:
        chained, weight, ratio, logged = True, weights.prefix, weights.ratios, slates.propensities
    elif weights.marginal is not None:
        weight, ratio, logged = weights.marginal, weights.marginal, slates.marginal_propensities
    elif weights.slate is not None and slates.slate_propensities is not None:
        whole, shown, logged = True, shown[:, :1], slates.slate_propensities[:, None]
        weight = ratio = weights.slate[:, None]
    else:
        return None
    assert logged is not None

    lost = None
    if logging is not None and logging.covers(slates, policy.repeats):
        lost = np.zeros(shown.shape)
    elif logging is not None and not whole:
        lost = _outside_logger(slates, policy, logging, weight if chained else None)
    undeclared = lost is None
    if lost is None:
        lost = np.where(logged > CERTAIN, np.maximum(1 - ratio, 0.0), 0.0)

    v = slates.weights[:, None] * shown
    above = np.hstack([np.ones((n, 1)), weight[:, :-1]]) if chained else 1.0
    overlap = v * np.minimum(above, 1.0)
    slots = {
        "slates": shown,
        "base": v,
        "base_squared": v**2,
        "weight": v * weight,
        "weight_squared": (v * weight) ** 2,
        "overlap": overlap,
        "overlap_ratio": overlap * ratio,
        "above": v * above,
        "lost": v * above * lost * slates.shown[:, : shown.shape[1]],
    }
    axis = WHOLE if whole else POSITION
    placed = {name: Along(slates.by_position(x), axis) for name, x in slots.items()}
    sums: Terms = {**placed}
    tail = weight[:, -1] if chained else (weight * shown).max(axis=1)
    sums |= {"chained": np.full(n, chained), "undeclared": np.full(n, undeclared)}
    sums["positive"] = tail > 0
    if slates.empty_item is not None:
        sums["filled"] = Along(1.0 * slates.filled, POSITION)
        sums["wanted"] = Along(chance_filled(slates, policy), POSITION)
    if probes and not whole:
        sums |= by_ending(slates, {name: sums[name] for name in ("overlap", "overlap_ratio")})
        sums |= policy_probes(slates, policy, logged, chained)
    largest: _Largest = {name: (1, placed[name]) for name in ("base", "weight", "overlap_ratio")}
    return sums, largest | {"tail": (TAIL + 1, tail)}


def _outside_logger(
    slates: Slates, policy: Policy, logging: Policy, prefix: Array | None
) -> Array | None:
    """(n, L) the target's mass on items to which the declared logger gives none.

    With `prefix` weights it is given the items above, and is left 0 where the target would not
    have shown those.
    """
    lost, counts, chained = np.zeros(slates.items.shape), slates.shown.copy(), prefix is not None
    if prefix is not None:
        counts[:, 1:] &= prefix[:, :-1] > 0
        if policy.is_fixed and (possible := logging.conditionals(slates)) is not None:
            counts &= (prefix == 0) | (possible == 0)  # elsewhere all its mass is on what was shown
    counts[:1, 0] = True  # to learn whether the two have distributions at all
    for slot in np.flatnonzero(counts.any(axis=0)).tolist():
        rows: Array | slice = slice(None)
        part, sides = slates, [policy, logging]  # these very objects have their rankings already
        if counts[:, slot].mean() < SUBSET_BELOW:
            rows = np.flatnonzero(counts[:, slot])
            part, sides = slates.take(rows), [side.take(rows) for side in sides]
        target, logger = (slot_distribution(part, side, slot, chained) for side in sides)
        if target is None or logger is None:
            return None
        lost[rows, slot] = dot(target, logger == 0)
    return lost * counts
