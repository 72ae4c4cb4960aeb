"""Fit the reward model behind exposure, which `model` describes."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.data.first_reward import at_risk, typical_size
from ope_core.data.hashing import mix
from ope_core.data.slates import Slates
from ope_core.exposure.exposures import has_exposures
from ope_core.exposure.features import PRIORS, Layout, Requests, position_block
from ope_core.exposure.matrix import Block, Matrix, Stack
from ope_core.exposure.model import WIDEST, Columns, ExposureModel, RewardModel, along
from ope_core.exposure.poisson import Posterior, fit_poisson
from ope_core.exposure.scores import Scores, scores_of
from ope_core.exposure.served import as_served
from ope_core.policies import Policy
from ope_core.policies.sampling import slates_with

SAMPLE = 150_000  # the most slates that it is fitted on
CELLS = 60_000_000  # and the most numbers that it may hold of them
ENOUGH_REWARDS, ENOUGH_SLATES = 50_000, 30_000  # it takes no more than give it both of these
ENCODED = 20_000  # slates from which the columns' scales and ranges are taken
ROUNDS = 3
FIRST_FIT = 20_000  # rewards that are enough for the first fit
FEWEST_REWARDS = 10
RARE = 0.1  # of slates: first rewards that pay so seldom hardly hide each other
AT_ONCE = 40_000  # slots in each part of the sample, whose columns stay in the processor's cache

Parts = list[tuple[slice, Columns]]


def fit_exposure(
    sample: Slates,
    policies: Mapping[str, Policy],
    rewards: Collection[str],
    logging: Policy,
    baseline: str | None = None,
    declared: Array | None = None,
    first_only: Collection[str] = (),
) -> ExposureModel | None:
    """None if the logger has no marginals, or if there is neither a curve nor a way to one."""
    if not has_exposures(sample, logging):
        return None
    rows = np.argsort(mix(~sample.keys), kind="stable")[: _most_slates(sample, rewards)]
    if (served := as_served(sample.take(rows), logging.take(rows))) is None:
        return None
    sample = served
    events = {name: int(np.count_nonzero(sample.rewards[name])) for name in rewards}
    usable = [r for r in rewards if events[r] >= FEWEST_REWARDS and sample.rewards[r].min() >= 0]
    usable = [r for r in usable if r not in first_only or _tells_its_chance(sample.rewards[r])]
    if not usable and declared is None:
        return None

    head, depth = sample.take(slice(ENCODED)), int(sample.lengths.max())
    heads = {name: scores_of(head, p.take(rows[:ENCODED])) for name, p in policies.items()}
    logger = scores_of(head, logging.take(rows[:ENCODED]))
    every = logger + [table for tables in heads.values() for table in tables]
    layout = replace(Layout.fit(head, every, declared is not None), positions=depth)
    offset = np.zeros(depth) if declared is None else np.log(declared[:depth])
    if not usable:
        assert declared is not None
        return ExposureModel(layout, declared, 0 * declared, declared, baseline, {}, {})

    size, commonest = max(AT_ONCE // sample.n_slots, 1), max(usable, key=events.__getitem__)
    slices = [slice(start, start + size) for start in range(0, len(sample), size)]
    common = [logging] if baseline is None else [logging, policies[baseline]]
    parts = [_Part(layout, sample.take(part), rows[part], common) for part in slices]

    def fit(scores: Scores, policy: Policy | None) -> dict[str, RewardModel]:
        columns = list(zip(slices, (part.columns(scores, policy) for part in parts), strict=True))
        start = _start(layout, sample, columns, commonest, offset)
        return {
            name: _fit(layout, sample, columns, name, offset, name in first_only, start)
            for name in usable
        }

    shared = logger if baseline is None else logger + heads[baseline]
    plain, scores, models = fit(Scores.fit(head, shared, events[commonest]), None), {}, {}
    for name, policy in policies.items():
        own = heads.pop(name)
        if has_exposures(sample, policy):
            scores[name] = Scores.fit(head, shared + own, events[commonest])
            new = scores[name].chosen[-1] >= len(shared)  # else it ranks by the shared scores
            models[name] = fit(scores[name], policy) if new else plain
    measured, sd = _curve(layout, plain[commonest])
    curve = measured if declared is None else declared
    measured, sd = np.append(measured, curve[depth:]), np.pad(sd, (0, len(curve) - depth))
    return ExposureModel(layout, curve, sd, measured, baseline, scores, models)


class _Part:
    """Those `rows` of the sample, with the columns and the scores that all models share."""

    def __init__(self, layout: Layout, slates: Slates, rows: Array, common: list[Policy]) -> None:
        self.slates, self.rows = slates, rows
        self.shared = [table for p in common for table in scores_of(slates, p.take(rows))]
        self.requests = requests = Requests(layout, slates, self.shared[0])
        self.appeal, self.sameness = requests.appeal(slates.items), requests.sameness(slates.items)

    def columns(self, scores: Scores, policy: Policy | None) -> Columns:
        slates = self.slates
        own = [] if policy is None else scores_of(slates, policy.take(self.rows))
        centred, about = scores.read(slates, self.shared + own)
        blocks, _ = scores.blocks(centred, about, slates.items)
        looking = [self.sameness, self.requests.depth(about, slates.n_slots)]
        return Columns(slates.items, [*self.appeal, *blocks], looking)


def _tells_its_chance(rewards: Array) -> bool:
    """Whether a first reward's mean over its typical size will do for the chance of one."""
    paid = rewards[rewards != 0]
    return bool(np.ptp(paid) == 0 or len(paid) < RARE * len(rewards))


def _most_slates(sample: Slates, rewards: Collection[str]) -> int:
    features = 0 if sample.item_features is None else min(sample.item_features.shape[2], 24)
    by_slot, by_candidate = 40 + 2 * features, 3 + features // 2
    each = max(sample.n_slots * by_slot, (sample.n_candidates or 0) * by_candidate)
    return int(np.clip(CELLS // each, 100, sample_size(sample.rewards[name] for name in rewards)))


def sample_size(rewards: Iterable[Array]) -> int:
    """The most slates with rewards like these, each (n, L), that it is fitted on."""
    return min(max(slates_with(ENOUGH_REWARDS, rewards), ENOUGH_SLATES), SAMPLE)


def _start(
    layout: Layout, sample: Slates, columns: Parts, reward: str, offset: Array
) -> tuple[Array, Array]:
    """`_first_fit`, on as few slates as will do."""
    paid, weights = 1.0 * (sample.rewards[reward] > 0), _weights(sample)
    rates = _by_position(layout, paid, weights)
    enough = int(np.searchsorted(paid.ravel().cumsum(), FIRST_FIT)) // paid.shape[1] + 1
    head = _of_appeal(columns).head(enough)
    return _first_fit(layout, head, paid[:enough], weights[:enough], offset, rates)


def _of_appeal(columns: Parts) -> Stack:
    return Stack([(rows, Matrix(part.appeal)) for rows, part in columns])


def _fit(
    layout: Layout,
    sample: Slates,
    columns: Parts,
    reward: str,
    offset: Array,
    first_only: bool,
    begun: tuple[Array, Array],
) -> RewardModel:
    y, weights, (first, positions) = sample.rewards[reward], _weights(sample), begun
    weights, size = (weights * at_risk(y), typical_size(y)) if first_only else (weights, 0.0)
    typical = _by_position(layout, y, weights)
    made = [part.made_of_appeal(layout, first, typical) for _, part in columns]
    sums = [
        np.vstack([_sums(block.values, weights[rows]) for block in (others, *part.looking)])
        for (rows, part), (_, others) in zip(columns, made, strict=True)
    ]
    usual = divide(np.sum(sums, axis=0), weights.sum(axis=0))[:, : layout.positions]
    matrices = zip(columns, made, strict=True)
    x = Stack([(rows, part.matrix(layout, own, usual)) for (rows, part), own in matrices])
    shift = along(offset, y)
    amounts = bool(np.ptp(y[y > 0]) > 0)
    target = 1.0 * (y > 0) if amounts else y
    start = np.zeros(len(x.groups))
    start[: len(first)], start[-len(positions) :] = first, positions
    rows, head = x.parts[0]
    level = np.average(np.exp(head.times(start) + shift), weights=weights[rows])
    start[0] += np.log(np.average(target, weights=weights) / level)
    posterior = fit_poisson(x, target, weights, shift, PRIORS, start, tolerance=0.5)
    item_sd = float(posterior.prior_sd[np.array(x.groups) == "id"].max(initial=PRIORS["id"]))
    if amounts:
        posterior = _with_amounts(posterior, _of_appeal(columns), y, weights * target)
        pairs = zip(x.parts, columns, strict=True)
        x = Stack([(rows, own.behind(part.appeal)) for (rows, own), (_, part) in pairs])
    q = np.exp(np.minimum(x.times(posterior.beta) + shift, np.log(y.max())))
    dispersion = np.sum((weights * (y - q)) ** 2) / np.sum(weights * q) * sample.weights.mean()
    figures = float(y.max()), float(dispersion), item_sd, size
    return RewardModel(first, usual, offset, posterior, typical, *figures, amounts)


def _with_amounts(chance: Posterior, x: Stack, y: Array, weights: Array) -> Posterior:
    """The fit of E[r | r > 0] on the columns of appeal, and then `chance`, as one."""
    from scipy.linalg import block_diag

    level, start = np.log(np.sum(weights * y) / weights.sum()), np.zeros(len(x.groups))
    amount = fit_poisson(x, y, weights, np.full(y.shape[1], level), PRIORS, start, tolerance=0.5)
    amount.beta[0] += level
    return Posterior(
        np.append(amount.beta, chance.beta),
        block_diag(amount.noise, chance.noise),
        block_diag(amount.doubt, chance.doubt),
        chance.dispersion,
        np.append(amount.prior_sd, chance.prior_sd),
    )


def _weights(sample: Slates) -> Array:
    return sample.shown * (sample.weights / sample.weights.mean())[:, None]


def _by_position(layout: Layout, values: Array, weights: Array) -> Array:
    """(positions,) the weighted mean of `values` (n, L)."""
    return divide(_sums(values, weights), weights.sum(axis=0))[: layout.positions]


def _sums(values: Array, weights: Array) -> Array:
    return np.einsum("...nl,nl->...l", values, weights)


def _first_fit(
    layout: Layout, appeal: Stack, y: Array, weights: Array, offset: Array, typical: Array
) -> tuple[Array, Array]:
    """The coefficients of appeal, about the average shown item, and those of the positions.

    Good items stand below good ones, which hides some of their appeal. So the fit is repeated with
    the appeal above, by the fit before it, as one more column.
    """
    shift = along(offset, y)
    positions, size = position_block(layout, y.shape[1]), len(appeal.groups)
    beta = np.zeros(size + len(positions.groups) + 1)
    beta[0] = np.log(np.sum(weights * y) / np.sum(weights * np.exp(shift)))
    if not layout.declared:  # from the raw rates, which the fit then corrects
        rates = np.log(typical + 0.01 * typical.mean())
        beta[0], beta[size + 1 : -1] = rates.mean(), rates - rates.mean()
    above = np.zeros(y.shape)
    for _ in range(ROUNDS):
        parts = []
        for rows, part in appeal.parts:
            last = Block(above[None, rows], ["appeal above"])
            parts.append((rows, Matrix([*part.blocks, positions, last])))
        x = Stack(parts)
        beta = fit_poisson(x, y, weights, shift, PRIORS, beta, tolerance=100.0, rough=True).beta
        first = beta[:size].copy()
        eta = appeal.times(first)
        first[0] -= (level := np.vdot(weights, eta) / weights.sum())
        pull = np.exp(np.clip(eta - level, -WIDEST, WIDEST)) * (weights > 0)
        above = (pull.cumsum(axis=1) - pull) / layout.positions
        above -= divide((weights * above).sum(axis=0), weights.sum(axis=0))
    return first, beta[size:-1]


def _curve(layout: Layout, model: RewardModel) -> tuple[Array, Array]:
    """From the position terms, which are the last."""
    terms = position_block(layout, layout.positions).values[:, 0]
    terms, fit = terms - terms[:, :1], model.posterior
    errors = np.vstack([fit.noise, fit.doubt])[:, -len(terms) :] @ terms
    return np.exp(fit.beta[-len(terms) :] @ terms + model.offset), np.hypot.reduce(errors, axis=0)
