"""A batch of slates becomes tallies: every sum that the estimators and their intervals need.

Each sum is weighted by the down-sampling weight u. The names in a tally are:

    slates, weight, logged          counts, Σ u, and Σ u r*
    reach                           Σ u α, by position
    <family>/reward, /weight        Σ u w α r and Σ u w α by position, for each family of weights w
    <family>/square, /gap           Σ (u w α)² and Σ (u (w − 1) α)²
    model/dm, model/dr              the direct and the doubly robust score
    <assumption>/...                a ladder of capped weights: see `_ladder`
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.metrics import Metric
from ope_core.data.slates import Slates
from ope_core.errors import InputError
from ope_core.estimators import FAMILIES, selected
from ope_core.estimators.recommended.ladder import CAPS
from ope_core.inference.tally import Tally
from ope_core.policies import Policy
from ope_core.policies.base import sized
from ope_core.policies.weights import Weights, importance_weights, with_logger
from ope_core.q.chain import chain_values
from ope_core.q.fitted import FittedQ, Memo
from ope_core.q.sampling import rollouts
from ope_core.q.slot_model import SlotModel

Sums = dict[str, Array]
TILT = 20.0  # ratios are clipped to this factor before their logarithm is taken
TEST_CAP = 4.0  # on w_1:l in the test of the cascade assumption, which any cap leaves valid


def tally_logged(slates: Slates, metrics: Mapping[str, Metric]) -> dict[str, Tally]:
    """An arm's own rewards, for `on_policy`. It needs no propensities or candidates."""
    return {name: _Slots(slates, metric).logged() for name, metric in metrics.items()}


def tally_policies(
    slates: Slates,
    policies: Mapping[str, Policy],
    metrics: Mapping[str, Metric],
    q: FittedQ,
    logging: Policy | None = None,
    *,
    estimators: Collection[str] | None = None,
    memo: Memo | None = None,
) -> dict[tuple[str, str], Tally]:
    """A tally for each (policy, metric), for `report`. Tallies of batches and nights add."""
    if not len(slates):
        return {(policy, metric): Tally() for policy in policies for metric in metrics}
    wanted, memo = selected(estimators), memo or Memo()
    marginals = needs_marginals(slates, wanted)
    slates = sized(slates, *policies.values(), logging)
    slates = with_logger(slates, logging, marginals=marginals and not memo.weights)
    slots = {name: _Slots(slates, metric) for name, metric in metrics.items()}
    logged = {name: metric.logged() for name, metric in slots.items()}
    predictor = _Predictor(slates, q) if q.slot_model else None
    tallies = {}
    for name, policy in policies.items():
        weights = memo.weights.get(name) or importance_weights(slates, policy, marginals=marginals)
        predictions = predictor.for_policy(name, policy, weights, metrics) if predictor else {}
        for label, metric in slots.items():
            sums = metric.families(weights)
            if "recommended" in wanted and predictions:
                sums |= _ladders(metric, weights, *predictions[label])
            if q.kind == "default" and predictions:
                sums |= _telescoped(metric, weights, predictions[label][0])
            elif (values := _chain(q, memo, name, label, slates, policy)) is not None:
                sums |= _recursive(metric, weights, *values, in_sample=q.kind == "paper")
            tallies[name, label] = logged[label] + Tally.of(slates.buckets, sums)
    return tallies


def needs_marginals(slates: Slates, wanted: Collection[str]) -> bool:
    """Whether marginal weights, the dearest to work out, are of use."""
    return slates.propensities is None or not {"iips", "sniips"}.isdisjoint(wanted)


class _Slots:
    """One metric on one batch."""

    def __init__(self, slates: Slates, metric: Metric) -> None:
        self.slates, self.u = slates, slates.weights
        self.rewards = metric.rewards(slates)
        self.mass = metric.alpha(slates) * self.u[:, None]
        self.ones = np.ones(len(slates))

    def logged(self) -> Tally:
        counted = self.mass > 0
        sums = {
            "slates": self.ones,
            "weight": self.u,
            "logged": _dot(self.mass, self.rewards),
            "reach": self.slates.by_position(self.mass),
            "square": _dot(self.mass, self.mass),
            "size": _dot(self.mass, np.abs(self.rewards)),
            "size_square": _dot(self.mass, self.rewards**2),
        }
        if self.slates.positions is not None:
            sums["single_slots"] = self.ones
        seen = self.rewards[counted]
        extremes = np.array([[seen.max(initial=-np.inf), (-seen).max(initial=-np.inf)]])
        return Tally.of(self.slates.buckets, sums, {"reward": extremes})

    def families(self, weights: Weights) -> Sums:
        sums = {}
        for family in FAMILIES:
            if (w := getattr(weights, family)) is None:
                sums[f"{family}/missing: {weights.reasons[family]}"] = self.ones
                continue
            weighted = self.mass * w.reshape(len(w), -1)
            gap = weighted - self.mass
            if family == "slate":
                reward, weight = _dot(weighted, self.rewards)[:, None], (self.u * w)[:, None]
            else:
                reward, weight = map(self.slates.by_position, (weighted * self.rewards, weighted))
            sums[f"{family}/reward"], sums[f"{family}/weight"] = reward, weight
            sums[f"{family}/square"] = _dot(weighted, weighted)
            sums[f"{family}/gap"] = _dot(gap, gap)
        return sums


@dataclass(frozen=True)
class _Prediction:
    shown: Array  # (n, L) q̂ of the logged slate
    target: Array  # (n, L) its mean over the target's slates
    error: float | None  # the model's posterior sd of the target's lift; None for constants


class _Predictor:
    """The slot models on one batch. What does not depend on the policy is worked out once."""

    def __init__(self, slates: Slates, q: FittedQ) -> None:
        self.slates, self.q = slates, q
        self.models: list[SlotModel] = [m for m in (q.slot_model, q.whole_model) if m]
        self.inputs = self.models[0].design.inputs(slates)
        self.shown = [model.predict(slates, self.inputs) for model in self.models]

    def for_policy(
        self, name: str, policy: Policy, weights: Weights, metrics: Mapping[str, Metric]
    ) -> dict[str, tuple[_Prediction, _Prediction]]:
        """By metric, the predictions of the cascade model and of the whole-slate model."""
        if any(label not in self.models[0].errors.get(name, ()) for label in metrics):
            raise InputError(f"The Q model was not fitted for {name!r} and these metrics")
        drawn = None
        if weights.slate is not None or not self.models[0].design.sides:
            drawn = rollouts(self.slates, policy, self.q.rollouts, self.q.seed)
        if drawn is None:
            constant = self.models[0].constant(self.slates)
            flat = {reward: _Prediction(q, q, None) for reward, q in constant.items()}
            return {label: (flat[m.reward], flat[m.reward]) for label, m in metrics.items()}
        targets = [model.predict(self.slates, self.inputs, drawn) for model in self.models]

        def of(k: int, label: str) -> _Prediction:
            reward, error = metrics[label].reward, self.models[k].errors[name][label]
            return _Prediction(self.shown[k][reward], targets[k][reward], error)

        return {label: (of(0, label), of(-1, label)) for label in metrics}


def _telescoped(slots: _Slots, weights: Weights, q: _Prediction) -> Sums:
    """Cascade-DR with the slot model's rollout as Q̂: V̂(x) + Σ w_1:l α_l (r_l − q̂_l)."""
    if q.error is None:
        return {}
    direct = _dot(slots.mass, q.target)
    sums = {"model/slates": slots.ones, "model/dm": direct, "model/error": slots.u * q.error}
    sums["model/residual"] = _dot(slots.mass, slots.rewards - q.shown)
    # Without joint weights the model ignores the other slots, so marginal weights correct it.
    if (w := weights.marginal if weights.slate is None else weights.prefix) is not None:
        sums["model/dr"] = direct + _dot(slots.mass * w, slots.rewards - q.shown)
    return sums


def _chain(
    q: FittedQ, memo: Memo, policy_name: str, metric_name: str, slates: Slates, policy: Policy
) -> tuple[Array, Array] | None:
    if q.kind == "zero":
        return np.zeros(slates.items.shape), np.zeros(slates.items.shape)
    if (policy_name, metric_name) in memo.chain_values:
        return memo.chain_values[policy_name, metric_name]
    links = q.chains.get(policy_name, {}).get(metric_name)
    return None if links is None else chain_values(links, slates, policy)


def _recursive(
    slots: _Slots, weights: Weights, shown: Array, expected: Array, in_sample: bool
) -> Sums:
    """Cascade-DR as in the paper: Σ w_1:l (α_l r_l − Q̂_l) + w_1:l-1 E_a'[Q̂_l]."""
    w = weights.prefix if slots.slates.positions is None else weights.marginal
    if w is None:
        return {}
    direct = slots.u * expected[:, 0]
    baseline = _dot(w[:, :-1], expected[:, 1:]) - _dot(w, shown)
    score = direct + slots.u * baseline + _dot(slots.mass * w, slots.rewards)
    sums = {"model/slates": slots.ones, "model/dm": direct, "model/dr": score}
    return sums | ({"model/in_sample": slots.ones} if in_sample else {})


def _ladders(slots: _Slots, weights: Weights, q: _Prediction, whole: _Prediction) -> Sums:
    """A ladder for each assumption on behaviour that `recommended` may need."""
    if weights.slate is None:
        w = weights.marginal
        return {} if w is None else _ladder("independence", slots, w, w, q)
    slate = weights.slate[:, None]
    sums = _ladder("none", slots, slate, slate if weights.ratios is None else weights.ratios, whole)
    if weights.prefix is not None and weights.ratios is not None:
        sums |= _ladder("cascade", slots, weights.prefix, weights.ratios, q)
        # Under a cascade each later ratio has mean 1 whatever the reward above it.
        excess = weights.ratios - 1
        below = excess[:, :0:-1].cumsum(axis=1)[:, ::-1]
        probe = (slots.mass * np.minimum(weights.prefix, TEST_CAP))[:, :-1] * below
        sums["below/score"] = _dot(probe, (slots.rewards - q.shown)[:, :-1])
        sums["below/square"] = _dot(probe, probe)
        squares = (slots.rewards - q.shown) ** 2 - (slots.rewards - whole.shown) ** 2
        sums["below/gain"] = _dot(slots.mass, squares)
    return sums


def _ladder(name: str, slots: _Slots, w: Array, ratios: Array, q: _Prediction) -> Sums:
    """With w̃ = min(w, cap) for each of CAPS: Σ u w̃ α × (r − q̂, 1 and g), and Σ (u w̃ α)².

    The tilt g is the slot's own log ratio: how much more the target likes the item than the logger.
    """
    residuals = slots.rewards - q.shown
    tilt = np.broadcast_to(np.log(np.clip(ratios, 1 / TILT, TILT)), residuals.shape)
    terms = np.stack([slots.mass * residuals, slots.mass, slots.mass * tilt, slots.mass**2])
    moments = [terms[0].sum(1), terms[2].sum(1), _dot(terms[0], tilt), _dot(terms[2], tilt)]
    if w.shape[1] == 1:
        terms = terms.sum(axis=2, keepdims=True)
    rungs = np.empty((4, len(w), len(CAPS)))
    for k, cap in enumerate(CAPS):
        capped = np.minimum(w, cap)
        rungs[:3, :, k:] = np.einsum("til,il->ti", terms[:3], capped)[..., None]
        rungs[3, :, k:] = _dot(terms[3], capped**2)[:, None]
        if cap >= w.max():
            break
    return {
        f"{name}/slates": slots.ones,
        f"{name}/direct": _dot(slots.mass, q.target),
        f"{name}/residual": rungs[0],
        f"{name}/mass": rungs[1],
        f"{name}/tilt": rungs[2],
        f"{name}/square": rungs[3],
        f"{name}/moments": np.column_stack(moments),
        f"{name}/noise": _dot(slots.mass, residuals**2),
        f"{name}/error": slots.u * (q.error or 0.0),
        f"{name}/constant": slots.ones * (q.error is None),
    }


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("il,il->i", a, b)
