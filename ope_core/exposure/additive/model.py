"""Fit the additive model of each reward that belongs to the whole slate."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.hashing import mix
from ope_core.data.metrics import Metric
from ope_core.data.slates import Slates
from ope_core.exposure.additive.columns import Appeal, Candidates, Offer
from ope_core.exposure.additive.correction import Departures
from ope_core.exposure.exposures import has_exposures
from ope_core.exposure.features import Layout
from ope_core.exposure.fitting import ENCODED, FEWEST_REWARDS
from ope_core.exposure.model import ExposureModel
from ope_core.exposure.poisson import Posterior
from ope_core.exposure.scores import Scores, scores_of
from ope_core.exposure.served import as_served
from ope_core.exposure.views import Log, Target
from ope_core.policies import Policy, Uniform

SAMPLE = 100_000  # the most slates that it is fitted on
CELLS = 5_000_000  # and the most slates times candidates
AT_ONCE = 400_000  # of those
DECAY = 0.5  # with no other curve at hand, θ_l starts as l to the minus this
SLOPE = 0.4  # how much more than a typical item one earns that is an sd better, as a share
ROUNDS = 6


@dataclass(frozen=True)
class SlateModel:
    """One reward's model, on one set of scores."""

    unit: float  # what a typical item is taken to earn for an exposure of 1
    first: Array  # the coefficients of a first fit, in that unit
    posterior: Posterior
    groups: list[str]
    projection: Array  # (p, INTERACTIONS) how far the model's columns explain each of those
    error: float = 0.0  # the posterior sd of the policy's modelled lift over the logged slates


@dataclass(frozen=True)
class AdditiveModel:
    """means: by metric, for the policies that have no model.

    looking: the curve and the scores' encodings. inverses: as `Departures.solved` takes them.
    fits: by policy and metric.
    """

    means: dict[str, float]
    looking: ExposureModel | None
    inverses: Array
    fits: dict[str, dict[str, SlateModel]]


def fit_additive(
    sample: Slates,
    policies: Mapping[str, Policy],
    metrics: Mapping[str, Metric],
    logging: Policy | None,
    baseline: str | None,
    curve: Array | None,
    seed: int,
) -> AdditiveModel:
    """`curve` is θ, if it was declared or another metric's slots show it."""
    rewards = {name: metric.rewards(sample)[:, 0] for name, metric in metrics.items()}
    means = {name: float(np.average(r, weights=sample.weights)) for name, r in rewards.items()}
    constants = AdditiveModel(means, None, np.empty(0), {})
    logger = stand_in(sample, logging)
    if logger is None or not sample.n_candidates:
        return constants
    most = max(min(SAMPLE, CELLS // sample.n_candidates), 100)
    rows = np.argsort(mix(~sample.keys), kind="stable")[:most]
    rewards = {name: r[rows] for name, r in rewards.items()}
    rewards = {k: r for k, r in rewards.items() if np.count_nonzero(r - r.min()) >= FEWEST_REWARDS}
    served = as_served(sample.take(rows), logger := logger.take(rows))
    if served is None or not rewards:
        return constants
    policies = {k: p.take(rows) for k, p in policies.items() if has_exposures(sample, p)}

    head, first = served.take(slice(ENCODED)), slice(ENCODED)
    own = scores_of(head, logger.take(first))
    tables = {name: scores_of(head, policy.take(first)) for name, policy in policies.items()}
    layout = Layout.fit(head, own + [t for each in tables.values() for t in each], False)
    layout = replace(layout, positions=int(served.lengths.max()))
    if curve is None:
        curve = np.arange(1.0, layout.positions + 1) ** -DECAY
    baseline = baseline if baseline in policies else None
    events = max(int(np.count_nonzero(r)) for r in rewards.values())
    shared = own + tables.get(baseline or "", [])
    scores = {name: Scores.fit(head, shared + each, events) for name, each in tables.items()}
    looking = ExposureModel(layout, curve, 0 * curve, curve, baseline, scores, {})

    size = max(AT_ONCE // sample.n_candidates, 1)
    parts = [slice(start, start + size) for start in range(0, len(served), size)]
    logs = [Log(served.take(part), logger.take(part), looking) for part in parts]
    fits = {}
    for name in policies:
        sides = [policies[key] for key in (baseline, name) if key is not None]
        targets = [
            [Target(log, side.take(part), 1, seed) for side in sides]
            for log, part in zip(logs, parts, strict=True)
        ]
        fits[name] = _fit(logs, targets, scores[name], rewards, served.weights, seed)
    inverses = np.linalg.inv(sum(Departures(log).moments() for log in logs) / served.weights.sum())
    return AdditiveModel(means, looking, inverses, fits)


def stand_in(slates: Slates, logging: Policy | None) -> Policy | None:
    """The logger. Where its exposures are not known, any policy serves to centre the columns."""
    if logging is not None and has_exposures(slates, logging):
        return logging
    return None if slates.viewed_only or not slates.n_candidates else Uniform(repeats=True)


def offer_of(target: Target) -> Offer:
    exposure = target.exposure(target.log.slates.shown)
    assert exposure is not None
    return Offer(exposure, target.drawn)


def candidates_of(log: Log, scores: Scores, sides: list[Target]) -> Candidates:
    """`sides` are the baseline, if there is one, and the policy."""
    return Candidates(log, scores, log.scores + [table for side in sides for table in side.scores])


def _fit(
    logs: list[Log],
    targets: list[list[Target]],
    scores: Scores,
    rewards: Mapping[str, Array],
    weights: Array,
    seed: int,
) -> dict[str, SlateModel]:
    """A batch's features are many, so each of the two fits works them out again."""
    weights, plain = weights / weights.mean(), []
    for log, sides in zip(logs, targets, strict=True):
        candidates = candidates_of(log, scores, sides)
        plain.append(candidates.columns(Offer.logged(log).exposure))
    x, (groups, priors) = np.vstack(plain), candidates.priors()
    attention = np.mean(np.concatenate([log.theta.sum(axis=1) for log in logs]))
    units, firsts = {}, {}
    for name, r in rewards.items():
        units[name], firsts[name] = _first_fit(x, r, weights, groups, priors, attention)

    made: dict[str, list[Array]] = {name: [] for name in rewards}
    crossed: dict[str, list[Array]] = {name: [] for name in rewards}
    moves = {}
    for log, sides, own in zip(logs, targets, plain, strict=True):
        candidates, logged = candidates_of(log, scores, sides), Offer.logged(log)
        others = Target(log, log.logging, 1, seed).drawn
        for name in rewards:
            appeal = Appeal(candidates, firsts[name])
            made[name].append(appeal.columns(logged))
            crossed[name].append(appeal.interactions(logged.slates) - appeal.interactions(others))
            if name not in moves:
                offer = offer_of(sides[-1])
                move = (
                    candidates.columns(offer.exposure) - own,
                    appeal.columns(offer) - made[name][0],
                )
                moves[name] = np.hstack(move).mean(axis=0)

    groups, priors, fits = groups + appeal.priors()[0], np.append(priors, appeal.priors()[1]), {}
    for name, r in rewards.items():
        full = np.hstack([x, np.vstack(made[name])])
        fit, covariance = _ridge(full, r, weights, groups, units[name] * priors)
        projection = covariance @ (full.T * weights @ np.vstack(crossed[name])) / fit.dispersion
        error = float(moves[name] @ covariance @ moves[name]) ** 0.5
        fits[name] = SlateModel(units[name], firsts[name], fit, groups, projection, error)
    return fits


def _first_fit(
    x: Array, r: Array, weights: Array, groups: list[str], priors: Array, attention: Array
) -> tuple[float, Array]:
    """The unit, and the coefficients in it.

    The unit is the reward's size, unless the steepest slope that the log allows shows that much of
    the reward is earned whatever the items are.
    """
    most = min(np.abs(r).mean(), 2 * r.std()) / attention
    fit, covariance = _ridge(x, r, weights, groups, most * priors)
    slopes = np.abs(fit.beta) + 2 * covariance.diagonal() ** 0.5
    steepest = slopes[np.isin(groups, ("score", "number"))].max()
    unit = float(np.clip(steepest / SLOPE, most / 4, most))
    return unit, fit.beta / unit


def _ridge(
    x: Array, y: Array, weights: Array, groups: list[str], least: Array
) -> tuple[Posterior, Array]:
    """Least squares with normal priors, which the data may widen by group, and the covariance."""
    group = np.unique(groups, return_inverse=True)[1]
    least = np.where(np.array(groups) == "level", np.maximum(least, 10 * np.abs(y).mean()), least)
    scaled = x * least * np.sqrt(weights)[:, None]
    gram, score = scaled.T @ scaled, scaled.T @ (y * np.sqrt(weights))
    variance, dispersion = np.ones(len(group)), float(y.var())
    for step in range(ROUNDS + 1):
        covariance = np.linalg.inv(gram / dispersion + np.diag(1 / variance))
        beta = covariance @ score / dispersion
        if step < ROUNDS:
            used = 1 - covariance.diagonal() / variance
            learnt = (np.bincount(group, beta**2) + 1) / (np.bincount(group, used) + 1)
            variance, residuals = np.maximum(learnt, 1)[group], weights * (y - x @ (beta * least))
            freedom = max(len(y) - used.sum(), 1)
            dispersion = max(float(residuals @ residuals / freedom), 1e-4 * float(y.var()))
    values, vectors = np.linalg.eigh(gram / dispersion)
    noise = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T @ covariance * least
    doubt = covariance * least / np.sqrt(variance)[:, None]
    fit = Posterior(beta * least, noise, doubt, dispersion, least * np.sqrt(variance))
    return fit, least[:, None] * covariance * least
