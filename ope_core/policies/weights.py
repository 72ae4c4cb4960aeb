"""Importance weights: the target's probability of what was shown, over the logger's."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ope_core.data.arrays import Array, log
from ope_core.data.slates import Slates
from ope_core.policies import Policy

# Weights stop here, so that sums of their squares stay finite. Forty slots at 1e-3 give 1e120.
LARGEST_WEIGHT = 1e130
KINDS = ("conditional", "marginal", "whole-slate")


@dataclass(frozen=True, eq=False)
class Weights:
    """Each kind of weight, or None where the log and the policy do not identify it.

    ratios: (n, L) π(a_l | x, a_1:l-1) / π_0(a_l | x, a_1:l-1); 1 past the end.
    prefix: (n, L) their running product w(1:l), which keeps its last value past the end.
    slate: (n,) π(a | x) / π_0(a | x).
    marginal: (n, L) π(a_l at l | x) / π_0(a_l at l | x); 1 past the end.
    reasons: for each field that is None, why.

    Down-sampling weights are not included.
    """

    ratios: Array | None
    prefix: Array | None
    slate: Array | None
    marginal: Array | None
    reasons: Mapping[str, str]


def importance_weights(
    slates: Slates, policy: Policy, logging: Policy | None = None, *, marginals: bool = True
) -> Weights:
    """The weights of `policy` on `slates`.

    The declared `logging` policy supplies marginals that were not logged. `marginals=False` skips
    the marginal weights, which cost the most.
    """
    slates = with_marginals(slates, logging) if marginals else slates
    ratios = prefix = slate = marginal = None
    target = policy.conditionals(slates)
    if target is not None and slates.propensities is not None:
        chained = partial(_ratios_and_prefix, slates, target, slates.propensities)
        ratios, prefix = slates.once(policy, "prefix weights", chained)
        slate = prefix[:, -1]
    elif target is not None and slates.slate_propensities is not None:
        slate = _exp(log(target).sum(axis=1) - np.log(slates.slate_propensities))
    if marginals and slates.marginal_propensities is not None and not slates.viewed_only:
        target_marginals = policy.marginals(slates)
        if target_marginals is not None:
            marginal = _exp(_log_ratios(slates, target_marginals, slates.marginal_propensities))

    reasons = {}
    if ratios is None:
        reasons["ratios"] = reasons["prefix"] = _why_no_conditionals(slates, target is not None)
    if slate is None:
        reasons["slate"] = reasons["prefix"]
    if marginal is None:
        reasons["marginal"] = _why_no_marginals(slates) if marginals else "they were not asked for"
    return Weights(ratios, prefix, slate, marginal, reasons)


def logged_propensities(slates: Slates) -> dict[str, Array]:
    """The propensities in the log, by kind: (n, L), or (n, 1) for whole slates."""
    whole = None if slates.slate_propensities is None else slates.slate_propensities[:, None]
    kinds = zip(KINDS, (slates.propensities, slates.marginal_propensities, whole), strict=True)
    return {kind: p for kind, p in kinds if p is not None}


def recompute_propensities(slates: Slates, logging: Policy) -> tuple[Slates, Array]:
    """`slates` with the declared logger's propensities, and (n,) which it could have shown.

    The others have no propensity: the caller must leave them out, and count them.
    """
    name, p = "propensities", logging.conditionals(slates)
    if p is None:
        name, p = "marginal_propensities", logging.marginals(slates)
    if p is None:
        return slates, np.ones(len(slates), dtype=bool)
    possible = p.min(axis=1) > 0
    return slates.replace(**{name: np.where(possible[:, None], p, 1.0)}), possible


def with_marginals(slates: Slates, logging: Policy | None) -> Slates:
    """`slates`, with the declared logging policy's marginal propensities if none were logged.

    A slot that the declared policy could not have shown gets the least probability that the log
    vouches for, or else the smallest float. The propensity checks count such slots.
    """
    if logging is None or slates.marginal_propensities is not None or slates.viewed_only:
        return slates
    if (p := logging.marginals(slates)) is None:
        return slates
    least = np.finfo(np.float64).tiny
    if slates.propensities is not None:
        least = np.maximum(slates.propensities.cumprod(axis=1), least)
    p = np.where(p > 1e-9, np.minimum(p, 1.0), np.maximum(p, least))
    return slates._with(marginal_propensities=p)


def _ratios_and_prefix(slates: Slates, target: Array, logged: Array) -> tuple[Array, Array]:
    log_ratios = _log_ratios(slates, target, logged)
    return _exp(log_ratios), _exp(log_ratios.cumsum(axis=1))


def _log_ratios(slates: Slates, target: Array, logged: Array) -> Array:
    log_ratios = log(target) - np.log(logged)
    # A policy that equals the logger gets weights of exactly 1, whoever computed the logged values.
    return np.where(slates.free & (np.abs(log_ratios) > 1e-12), log_ratios, 0.0)


def _exp(log_weights: Array) -> Array:
    return np.exp(np.minimum(log_weights, np.log(LARGEST_WEIGHT)))


def _why_no_conditionals(slates: Slates, policy_has_them: bool) -> str:
    if slates.positions is not None:
        return "the log has single slots, not whole slates"
    if not policy_has_them:
        return "the policy gives only item-position probabilities"
    if slates.slate_propensities is not None:
        return "the log has one propensity for the whole slate, not one for each slot"
    return "the log has no conditional propensities"


def _why_no_marginals(slates: Slates) -> str:
    if slates.viewed_only:
        return "the items above decide whether a slot is viewed, and marginal weights ignore them"
    if slates.marginal_propensities is None:
        return (
            "the log has no marginal propensities, and no logging policy that gives them "
            "is declared"
        )
    return "the policy's item-position probabilities are not known for these slates"
