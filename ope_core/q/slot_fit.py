"""Fit the slot model, and a second that also sees the items below if those seem to matter."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.data.encoding import Encoder
from ope_core.data.first_reward import linearised, typical_size
from ope_core.data.metrics import Metric
from ope_core.data.slates import Slates
from ope_core.policies import Policy
from ope_core.policies.sampling import at_most, slates_with, uniforms
from ope_core.q import scrolling
from ope_core.q.design import Design
from ope_core.q.head import Head
from ope_core.q.matrix import SlotMatrix
from ope_core.q.slot_model import SAMPLE, Diagnostics, SlotModel

ENOUGH_REWARDS, ENOUGH_SLATES = 30_000, 20_000  # with both of these a fit stops short of SAMPLE
NONZEROS = 25_000_000  # bounds the memory and time of a fit on wide tables
PROBE = 3_000  # slates on which the model's own uncertainty is worked out
WORSE = 1.02  # a model with this much more held-out error than the constants gives way to them
TELLING = 1.6  # mean z² of the features below, about 1 under a cascade, that earns a second fit


def fit_slot_models(
    sample: Slates, policies: Mapping[str, Policy], metrics: Mapping[str, Metric], seed: int
) -> tuple[SlotModel, SlotModel | None, Diagnostics]:
    """The cascade model, the whole-slate model if any, and the first's held-out fit by metric."""
    sample = scrolling.with_scrolling(sample) if sample.viewed_only else sample
    enough = slates_with(ENOUGH_REWARDS, (metric.rewards(sample) for metric in metrics.values()))
    pool = sample.take(at_most(sample, min(max(enough, ENOUGH_SLATES), SAMPLE)))
    design = _design(pool, metrics)
    training = pool.take(at_most(pool, int(NONZEROS / design.width / pool.lengths.mean()) + 1))
    inputs = design.inputs(training)

    rows = at_most(sample, PROBE)
    probe = sample.take(rows)
    drawn = {name: _one_rollout(probe, p.take(rows), seed) for name, p in policies.items()}

    def fit(design: Design) -> tuple[SlotModel, Diagnostics]:
        x = SlotMatrix.of(design, inputs, training.items)
        rewards = dict.fromkeys(metric.reward for metric in metrics.values())
        rewards |= {scrolling.GOES_ON: None} if sample.viewed_only else {}
        # Among viewed slots the plain mean is right: the model of scrolling knows who has left.
        first = {
            m.reward: None for m in metrics.values() if m.first_only and not sample.viewed_only
        }
        heads = {
            name: Head.fit(x, training, training.rewards[name], design, name in first)
            for name in rewards
        }
        model = SlotModel(
            design,
            list(heads),
            np.stack([head.coefficients for head in heads.values()], axis=1),
            np.stack([head.bounds for head in heads.values()], axis=1),
            np.stack([head.baseline for head in heads.values()], axis=1),
            {},
            list(first),
        )
        model.errors.update(_errors(model, heads, probe, drawn, metrics))
        fits = _held_out_fit(model, training, inputs)
        for k, (name, head) in enumerate(heads.items()):
            if fits[name]["replaced_by_constant"]:
                model.coefficients[:, k], model.bounds[:, k] = head.as_constant()
                model.first_only[:] = [other for other in model.first_only if other != name]
        return model, {name: fits[metric.reward] for name, metric in metrics.items()}

    cascade, diagnostics = fit(design)
    whole = None
    # Among viewed slots, the items below give away that the user went on.
    may_look_below = design.sides == 1 and not sample.viewed_only
    if may_look_below and _evidence_below(cascade, training, inputs) > TELLING:
        whole, _ = fit(replace(design, sides=2))
    return cascade, whole, diagnostics


def _design(sample: Slates, metrics: Mapping[str, Metric]) -> Design:
    events = max(np.count_nonzero(metric.rewards(sample)) for metric in metrics.values())
    event_rate = float(max(events, 1) / sample.lengths.sum())
    positions = int(sample.slot_positions[sample.shown].max()) + 1
    # Marginal weights can correct only a model that ignores the other slots.
    joint = sample.propensities is not None or sample.slate_propensities is not None
    sides = int(joint and sample.lengths.max() > 1)
    return Design(Encoder.fit(sample, event_rate), positions, sides, event_rate)


def _held_out_fit(model: SlotModel, sample: Slates, inputs: tuple[Array, ...]) -> Diagnostics:
    share = sample.weights[:, None] * sample.shown / (sample.weights @ sample.lengths)
    fitted, constant = model.predict(sample, inputs), model.constant(sample)
    fits = {}
    for name in model.rewards:
        y = sample.rewards[name]
        mse, constant_mse = (float(np.sum(share * (y - q[name]) ** 2)) for q in (fitted, constant))
        fits[name] = {
            "slates": float(len(sample)),
            "mse": mse,
            "constant_mse": constant_mse,
            "r2": float(divide(constant_mse - mse, constant_mse)),
            "mean_residual": float(np.sum(share * (y - fitted[name]))),
            "replaced_by_constant": float(mse > WORSE * constant_mse),
        }
    return fits


def _evidence_below(model: SlotModel, sample: Slates, inputs: tuple[Array, ...]) -> float:
    """The mean squared score of the features below against the residuals, for the worst reward."""
    design, fitted = replace(model.design, sides=2), model.predict(sample, inputs)
    score, variance = np.zeros((2, len(fitted), len(design.groups)))
    for start in range(0, len(sample), PROBE):
        rows = slice(start, start + PROBE)
        own = tuple(x if len(x) < len(sample) else x[rows] for x in inputs)
        x, part = SlotMatrix.of(design, own, sample.items[rows]), sample.take(rows)
        for k, (name, q) in enumerate(fitted.items()):
            residuals = (part.weights[:, None] * (part.rewards[name] - q[rows]))[part.shown]
            score[k] += x.sums(residuals)
            variance[k] += x.squares(residuals**2)
    score, variance = (sums[:, len(model.design.groups) :] for sums in (score, variance))
    counts = np.maximum(np.count_nonzero(variance, axis=1), 1)
    return float((divide(score**2, variance).sum(axis=1) / counts).max())


def _one_rollout(probe: Slates, policy: Policy, seed: int) -> Array:
    items = policy.sample(probe.as_served(), uniforms(probe, seed))
    if items is None:
        return probe.items
    return np.where(np.logical_and.accumulate(items >= 0, axis=1), items, -1)


def _errors(
    model: SlotModel,
    heads: Mapping[str, Head],
    probe: Slates,
    drawn: Mapping[str, Array],
    metrics: Mapping[str, Metric],
) -> dict[str, dict[str, float]]:
    """By policy and metric, the posterior sd of the modelled lift over the logged slates."""
    design = model.design
    inputs, share = design.inputs(probe), probe.weights[:, None] / probe.weights.sum()
    logged = SlotMatrix.of(design, inputs, probe.items)
    errors: dict[str, dict[str, float]] = {}
    for policy, items in drawn.items():
        x = SlotMatrix.of(design, inputs, items)
        errors[policy] = {}
        for name, metric in metrics.items():
            alpha = share * metric.alpha(probe)
            slopes = {metric.reward: (alpha, alpha)}
            if metric.reward in model.first_only:
                plain, size = replace(model, first_only=[]), typical_size(metric.rewards(probe))
                sides = ((items[:, None], np.ones((len(probe), 1))), None)
                given = (plain.predict(probe, inputs, side)[metric.reward] for side in sides)
                target, log = (linearised(alpha, q, size)[0] for q in given)
                slopes = {metric.reward: (target, log)}
            if probe.viewed_only:
                q = model.predict(probe, inputs, (items[:, None], np.ones((len(probe), 1))))
                slopes = scrolling.sensitivities(q, metric.reward, alpha, probe.shown)
            sds = [
                heads[head].error((x, target[items >= 0]), (logged, -log[probe.shown]))
                for head, (target, log) in slopes.items()
            ]
            errors[policy][name] = float(np.hypot.reduce(sds))
    return errors
