"""The sums from which the logged propensities are judged. v is the down-sampling weight.

rows, slots, explored         slates; Σ v and Σ v (1 - propensity) over the free slots
<kind>/base                   by position, v, for each kind of propensity in the log
<kind>/uniform                v × the ratio of the uniform policy
<kind>/likeliest              v × the ratio of a policy that shows the logger's odds-on item, if any
probe/j, probe_base/j         two columns for item feature j (see `probes`): v × the weight, and v
ended/..., went_on/...        the uniform policy's sums and the probes again: see `lengths`
long, constant, falling       slates of several slots; those whose conditional propensities are all
                              equal; and those where they never rise
compared, mismatched          slates held against the declared logger; those that disagree with it
like/<kind>                   the mismatched slates that agree with it as that other kind
redraw, redraw_base           by position, v × (log probability of the shown item less that of a
                              fresh draw from the declared logger), and v
"""

import numpy as np

from ope_core.data.arrays import Array, pick
from ope_core.data.hashing import keyed_uniforms
from ope_core.data.slates import Slates
from ope_core.diagnostics.lengths import by_ending
from ope_core.diagnostics.probes import feature_probes
from ope_core.inference.tally import POSITION, Along, Tally, Terms
from ope_core.policies import Policy, Uniform
from ope_core.policies.base import draw, sized
from ope_core.policies.weights import KINDS, LARGEST_WEIGHT, logged_propensities

AGREEMENT = 0.02  # the relative gap left for single precision and for scores stored rounded
DECIMALS = range(2, 7)  # a logged value may also be the true one rounded to so many places
MAJORITY = 0.51  # only one item can have a propensity above this
REDRAW_CLIP = 3.0  # so that a few impossible slots do not decide the test
REDRAW_STREAM = 0x7715


def tally_propensities(slates: Slates, logging: Policy | None = None) -> Tally:
    """Reduce `slates` to what `judge_propensities` needs of the log itself."""
    slates = sized(slates, logging).remembering()
    sums: Terms = {"rows": np.ones(len(slates)), **_shapes(slates)}
    for kind, logged in logged_propensities(slates).items():
        sums |= _reference_ratios(slates, kind, logged)
    per_slot = slates.marginal_propensities if slates.propensities is None else slates.propensities
    if per_slot is not None:
        sums |= feature_probes(slates, per_slot)
        kind = next(iter(logged_propensities(slates)))
        if f"{kind}/uniform" in sums:
            sums |= by_ending(slates, {k: sums[k] for k in (f"{kind}/base", f"{kind}/uniform")})
    if logging is not None:
        declared = logging.conditionals(slates)
        sums |= _against_declared(slates, logging, declared)
        sums |= _against_redraw(slates, logging, declared)
    known = logged_propensities(slates)
    if known:
        kind, logged = next(iter(known.items()))
        v = _free_weights(slates, kind)
        sums |= {"slots": v.sum(axis=1), "explored": (v * (1 - logged)).sum(axis=1)}
    return Tally.of(slates.buckets, sums)


def _free_weights(slates: Slates, kind: str) -> Array:
    free = slates.free.any(axis=1, keepdims=True) if kind == "whole-slate" else slates.free
    return slates.weights[:, None] * free


def _as_kind(slates: Slates, policy: Policy, kind: str, conditionals: Array | None) -> Array | None:
    """The policy's probabilities of what was shown, as a log of that kind would hold them."""
    if kind == "marginal":
        return policy.marginals(slates)
    if conditionals is None or kind == "conditional":
        return conditionals
    prefix = conditionals.cumprod(axis=1)
    return prefix if kind == "prefix" else prefix[:, -1:]


def _reference_ratios(slates: Slates, kind: str, logged: Array) -> Terms:
    v = _free_weights(slates, kind)
    weight = v / np.maximum(logged, 1 / LARGEST_WEIGHT)
    sums = {"base": v, "likeliest": weight * (logged > MAJORITY)}
    if slates.n_candidates is not None:
        uniform = Uniform(repeats=kind == "marginal")
        conditionals = None if kind == "marginal" else uniform.conditionals(slates)
        sums["uniform"] = weight * _as_kind(slates, uniform, kind, conditionals)
    return {f"{kind}/{name}": Along(slates.by_position(x), POSITION) for name, x in sums.items()}


def _shapes(slates: Slates) -> Terms:
    p = slates.propensities
    if p is None:
        return {}
    long = slates.lengths > 1
    change = np.where(slates.shown[:, 1:], np.diff(np.log(p), axis=1), 0.0)
    return {
        "long": long,
        "constant": long & (np.abs(change) < 1e-6).all(axis=1),
        "falling": long & (change < 1e-6).all(axis=1),
    }


def _against_declared(slates: Slates, logging: Policy, declared: Array | None) -> Terms:
    mismatched = np.zeros(len(slates), dtype=bool)
    sums = {}
    if declared is not None:
        mismatched |= (declared == 0).any(axis=1)
        sums["compared"] = np.ones(len(slates))
    for kind, logged in logged_propensities(slates).items():
        expected = _as_kind(slates, logging, kind, declared)
        if expected is None:
            continue
        sums["compared"] = np.ones(len(slates))
        free = _free_weights(slates, kind) > 0
        rows = np.flatnonzero(~_agree(logged, expected, free))
        mismatched[rows] = True
        if len(rows) == 0 or kind == "whole-slate":
            continue
        wrong, policy = slates.take(rows), logging.take(rows)
        for other in {*KINDS, "prefix"} - {kind}:
            p = _as_kind(wrong, policy, other, None if declared is None else declared[rows])
            if p is not None:
                like = sums.setdefault(f"like/{other}", np.zeros(len(slates)))
                like[rows] = _agree(logged[rows], p, free[rows])
    return {**sums, "mismatched": mismatched}


def _agree(logged: Array, expected: Array, free: Array) -> Array:
    """(n,) whether all of a slate's logged values are the expected ones, up to rounding."""
    expected = np.broadcast_to(expected, logged.shape)
    gap = np.abs(logged - expected) - AGREEMENT * expected
    off = free & (gap > 0)
    values, half_unit = logged[off], np.zeros(off.sum())
    for decimals in reversed(DECIMALS):
        is_round = np.abs(values - values.round(decimals)) <= 2e-7 * values
        half_unit[is_round] = 0.5 * 10.0**-decimals
    off[off] = gap[off] > half_unit
    return ~off.any(axis=1)


def _redrawn_by_slot(slates: Slates, logging: Policy, uniforms: Array) -> Array | None:
    """Redraw each slot given the logged items above it, as those decided whether it was viewed."""
    chances = np.ones(slates.items.shape)
    for slot in range(slates.lengths.max()):
        if (p := logging.distribution(slates, slates.items[:, :slot])) is None:
            return None
        chances[:, slot] = pick(p, draw(p, uniforms[:, slot : slot + 1]))[:, 0]
    return chances


def _against_redraw(slates: Slates, logging: Policy, declared: Array | None) -> Terms:
    """Compare each slate with another drawn from the declared logger for the same request.

    If the logger served the log, the two are exchangeable: their difference is symmetric about 0.
    """
    uniforms = keyed_uniforms(slates.keys, slates.n_slots, REDRAW_STREAM)
    redraw = None
    if slates.positions is not None:
        if (p := logging.position_distribution(slates)) is not None:
            declared, redraw = pick(p, slates.items), pick(p, draw(p, uniforms))
    elif slates.viewed_only and declared is not None:
        redraw = _redrawn_by_slot(slates, logging, uniforms)
    elif not slates.viewed_only and (items := logging.sample(slates, uniforms)) is not None:
        redraw = logging.conditionals(slates, items)
    if declared is None or redraw is None:
        return {}
    tiny = np.finfo(np.float64).tiny
    difference = np.log(np.maximum(declared, tiny)) - np.log(np.maximum(redraw, tiny))
    v = slates.weights[:, None] * slates.free
    return {
        "redraw": Along(
            slates.by_position(v * difference.clip(-REDRAW_CLIP, REDRAW_CLIP)), POSITION
        ),
        "redraw_base": Along(slates.by_position(v), POSITION),
    }
