"""The reward model behind exposure: a slot's reward is how much it is looked at, times appeal.

    log E[r_l] = appeal(item, request) + log θ_l + what the other items of the slate take away

A first fit gives each item's appeal. A second adds the terms that are made of it: the appeal of
the items above and below, and its product with the position. It is a click that takes attention,
whatever it pays, so all that is fitted to whether there was a reward, and its amount apart.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ope_core.data.arrays import Array, divide, floats, require
from ope_core.data.first_reward import at_risk, typical_size
from ope_core.data.hashing import mix
from ope_core.data.slates import Slates
from ope_core.errors import InputError
from ope_core.exposure.exposures import exposures
from ope_core.exposure.features import (
    PRIORS,
    Layout,
    Requests,
    competition,
    position_block,
    response,
)
from ope_core.exposure.matrix import Block, Matrix, added
from ope_core.exposure.poisson import Posterior, fit_poisson
from ope_core.exposure.scores import Scores, Table, scores_of
from ope_core.exposure.served import as_served
from ope_core.policies import Policy

SAMPLE = 150_000  # the most slates that it is fitted on
CELLS = 60_000_000  # and the most numbers that it may hold of them
ENCODED = 20_000  # slates from which the columns' scales and ranges are taken
ROUNDS = 3
FIRST_FIT = 20_000  # rewards that are enough for the first fit
FIRST_GRAM = 1_000_000  # and cells for its curvature, which only steers it
FEWEST_REWARDS = 10
RARE = 0.1  # of slates: first rewards that pay so seldom hardly hide each other
WIDEST = 3.0  # the log appeal that other terms are made of is kept within this of its mean


@dataclass(frozen=True)
class Columns:
    """What a model reads of some slates `items` (n, L), whatever the reward."""

    items: Array
    appeal: list[Block]
    looking: list[Block]  # those terms of looking that appeal does not enter


@dataclass(frozen=True)
class RewardModel:
    """One reward's model, on one set of scores."""

    first: Array  # the coefficients of appeal in the first fit, which is of the commonest reward
    usual: Array  # (columns, positions) the logged mean of each term in the other items
    offset: Array  # (positions,) the log of a declared curve
    posterior: Posterior
    typical: Array  # (positions,) the logged mean reward
    largest: float
    dispersion: float  # Σ u² (r − q̂)² over Σ u q̂, with u the down-sampling weight
    item_sd: float  # of an item's own log appeal, about what its features say
    size: float = 0.0  # if only a first reward pays, its mean. Then q̂ is given none above
    amounts: bool = False  # whether the coefficients start with those of the reward's amount

    def predict(self, layout: Layout, columns: Columns) -> tuple[Array, Matrix]:
        """(n, L) q̂, and the design matrix, whose rows times q̂ are its gradients."""
        made = _made_of_appeal(layout, columns, self.first, self.typical)
        x = _matrix(layout, columns, made, self.usual)
        x = x.behind(columns.appeal) if self.amounts else x
        eta = x.times(self.posterior.beta) + along(self.offset, columns.items)
        return np.exp(np.minimum(eta, np.log(self.largest))) * (columns.items >= 0), x


@dataclass(frozen=True)
class ExposureModel:
    """Where people look, and by policy the models of those rewards that can have one.

    curve, curve_sd: (positions,) θ, which is 1 at the top, and the sd of its logarithm.
    measured: θ as the log has it, which differs from `curve` only where that was declared.
    """

    layout: Layout
    curve: Array
    curve_sd: Array
    measured: Array
    baseline: str | None
    scores: dict[str, Scores]
    rewards: dict[str, dict[str, RewardModel]]


def along(by_position: Array, items: Array) -> Array:
    """`by_position` (..., positions) for each column of `items`. The last one goes on."""
    return by_position[..., np.minimum(np.arange(items.shape[1]), by_position.shape[-1] - 1)]


def declared_curve(position_bias: ArrayLike, slates: Slates) -> Array:
    curve = floats("position_bias", position_bias, (None,))
    require("position_bias", curve, np.isfinite(curve) & (curve > 0), "above 0 and finite")
    if len(curve) < (longest := slates.slot_positions[slates.served].max() + 1):
        raise InputError(
            f"position_bias has {len(curve)} positions, but the log has {longest}. "
            "Give one for each, or leave it out to have the curve estimated"
        )
    return curve / curve[0]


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
    rows = np.argsort(mix(~sample.keys), kind="stable")[: _most_slates(sample)]
    if (served := as_served(sample.take(rows), logging.take(rows))) is None:
        return None
    sample = served
    events = {name: int(np.count_nonzero(sample.rewards[name])) for name in rewards}
    usable = [r for r in rewards if events[r] >= FEWEST_REWARDS and sample.rewards[r].min() >= 0]
    usable = [r for r in usable if r not in first_only or _tells_its_chance(sample.rewards[r])]
    if not usable and declared is None:
        return None

    head, first = sample.take(slice(ENCODED)), rows[:ENCODED]
    few = len(sample) <= ENCODED

    def tables(policy: Policy) -> tuple[list[Table], list[Table]]:
        """On the whole sample, and on its head."""
        whole = scores_of(sample, policy.take(rows))
        return whole, whole if few else [Table(t.values[:ENCODED], head) for t in whole]

    every = [t for p in (logging, *policies.values()) for t in scores_of(head, p.take(first))]
    layout = Layout.fit(head, every, declared is not None)
    depth = int(sample.lengths.max())
    layout = replace(layout, positions=depth)
    offset = np.zeros(depth) if declared is None else np.log(declared[:depth])
    if not usable:
        assert declared is not None
        return ExposureModel(layout, declared, 0 * declared, declared, baseline, {}, {})

    shared, heads = tables(logging)
    if baseline is not None:
        own, own_heads = tables(policies[baseline])
        shared, heads = shared + own, heads + own_heads
    requests = Requests(layout, sample, shared[0])
    common = requests.appeal(sample.items), requests.sameness(sample.items)
    commonest = max(usable, key=events.__getitem__)

    def fit(scores: Scores, offered: list[Table]) -> dict[str, RewardModel]:
        centred, about = scores.read(sample, offered)
        blocks, _ = scores.blocks(centred, about, sample.items)
        looking = [common[1], requests.depth(about, sample.n_slots)]
        columns = Columns(sample.items, [*common[0], *blocks], looking)
        start = _start(layout, sample, columns, commonest, offset)
        return {
            name: _fit(layout, sample, columns, name, offset, name in first_only, start)
            for name in usable
        }

    plain, scores, models = fit(Scores.fit(head, heads, events[commonest]), shared), {}, {}
    for name, policy in policies.items():
        if has_exposures(sample, policy):
            own, own_heads = tables(policy)
            scores[name] = Scores.fit(head, heads + own_heads, events[commonest])
            new = scores[name].chosen[-1] >= len(shared)  # else it ranks by the shared scores
            models[name] = fit(scores[name], shared + own) if new else plain
    measured, sd = _curve(layout, plain[commonest])
    curve = measured if declared is None else declared
    measured, sd = np.append(measured, curve[depth:]), np.pad(sd, (0, len(curve) - depth))
    return ExposureModel(layout, curve, sd, measured, baseline, scores, models)


def _tells_its_chance(rewards: Array) -> bool:
    """Whether a first reward's mean over its typical size will do for the chance of one."""
    paid = rewards[rewards != 0]
    return bool(np.ptp(paid) == 0 or len(paid) < RARE * len(rewards))


def _most_slates(sample: Slates) -> int:
    features = 0 if sample.item_features is None else min(sample.item_features.shape[2], 24)
    by_slot, by_candidate = 40 + 2 * features, 3 + features // 2
    each = max(sample.n_slots * by_slot, (sample.n_candidates or 0) * by_candidate)
    return int(np.clip(CELLS // each, 100, SAMPLE))


def has_exposures(sample: Slates, policy: Policy) -> bool:
    first = slice(1)
    return (
        exposures(sample.take(first).as_served(), policy.take(first), np.ones(sample.n_slots))
        is not None
    )


def _start(
    layout: Layout, sample: Slates, columns: Columns, reward: str, offset: Array
) -> tuple[Array, Array]:
    """`_first_fit`, on as few slates as will do."""
    paid, weights = 1.0 * (sample.rewards[reward] > 0), _weights(sample)
    rates = _by_position(layout, paid, weights)
    enough = int(np.searchsorted(paid.sum(axis=1).cumsum(), FIRST_FIT)) + 1
    head = Columns(
        columns.items[:enough], [block.take(slice(enough)) for block in columns.appeal], []
    )
    return _first_fit(layout, head, paid[:enough], weights[:enough], offset, rates)


def _fit(
    layout: Layout,
    sample: Slates,
    columns: Columns,
    reward: str,
    offset: Array,
    first_only: bool,
    begun: tuple[Array, Array],
) -> RewardModel:
    y, weights, (first, positions) = sample.rewards[reward], _weights(sample), begun
    weights, size = (weights * at_risk(y), typical_size(y)) if first_only else (weights, 0.0)
    typical = _by_position(layout, y, weights)
    made = _made_of_appeal(layout, columns, first, typical)
    others = [made[1], *columns.looking]
    usual = np.vstack([_by_position(layout, block.values, weights) for block in others])
    x, shift = _matrix(layout, columns, made, usual), along(offset, y)
    amounts = bool(np.ptp(y[y > 0]) > 0)
    target = 1.0 * (y > 0) if amounts else y
    start = np.zeros(len(x.groups))
    start[: len(first)], start[-len(positions) :] = first, positions
    start[0] += np.log(np.sum(weights * target) / np.sum(weights * np.exp(x.times(start) + shift)))
    posterior = fit_poisson(x, target, weights, shift, PRIORS, start, tolerance=0.5)
    item_sd = float(posterior.prior_sd[np.array(x.groups) == "id"].max(initial=PRIORS["id"]))
    if amounts:
        posterior = _with_amounts(posterior, Matrix(columns.appeal), y, weights * target)
        x = x.behind(columns.appeal)
    q = np.exp(np.minimum(x.times(posterior.beta) + shift, np.log(y.max())))
    dispersion = np.sum((weights * (y - q)) ** 2) / np.sum(weights * q) * sample.weights.mean()
    figures = float(y.max()), float(dispersion), item_sd, size
    return RewardModel(first, usual, offset, posterior, typical, *figures, amounts)


def _with_amounts(chance: Posterior, x: Matrix, y: Array, weights: Array) -> Posterior:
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
    """(..., positions) the weighted mean of `values` (..., n, L)."""
    sums = np.einsum("...nl,nl->...l", values, weights)
    return divide(sums, weights.sum(axis=0))[..., : layout.positions]


def _first_fit(
    layout: Layout, columns: Columns, y: Array, weights: Array, offset: Array, typical: Array
) -> tuple[Array, Array]:
    """The coefficients of appeal, about the average shown item, and those of the positions.

    Good items stand below good ones, which hides some of their appeal. So the fit is repeated with
    the appeal above, by the fit before it, as one more column.
    """
    appeal, shift = Matrix(columns.appeal), along(offset, y)
    positions, size = position_block(layout, y.shape[1]), len(appeal.groups)
    beta = np.zeros(size + len(positions.groups) + 1)
    beta[0] = np.log(np.sum(weights * y) / np.sum(weights * np.exp(shift)))
    if not layout.declared:  # from the raw rates, which the fit then corrects
        rates = np.log(typical + 0.01 * typical.mean())
        beta[0], beta[size + 1 : -1] = rates.mean(), rates - rates.mean()
    above = np.zeros(y.shape)
    for _ in range(ROUNDS):
        x = Matrix([*columns.appeal, positions, Block(above[None], ["appeal above"])])
        beta = fit_poisson(x, y, weights, shift, PRIORS, beta, 100.0, FIRST_GRAM).beta
        first = beta[:size].copy()
        eta = appeal.times(first)
        first[0] -= (level := np.vdot(weights, eta) / weights.sum())
        pull = np.exp(np.clip(eta - level, -WIDEST, WIDEST)) * (columns.items >= 0)
        above = (pull.cumsum(axis=1) - pull) / layout.positions
        above -= divide((weights * above).sum(axis=0), weights.sum(axis=0))
    return first, beta[size:-1]


def _appeal(columns: Columns, first: Array) -> tuple[Array, Array]:
    """(n, L) the log appeal, and (n, 1) the request's part of it."""
    parts = Matrix(columns.appeal).parts(first)
    requests = [part for part in parts if part.shape[1] == 1][1:]  # all but the constant
    return np.clip(added(parts), -WIDEST, WIDEST), np.clip(added(requests), -WIDEST, WIDEST)


def _made_of_appeal(
    layout: Layout, columns: Columns, first: Array, typical: Array
) -> tuple[Block, Block]:
    """The terms in the item's own appeal by the `first` fit, and in that of the other items."""
    (appeal, level), shares = _appeal(columns, first), along(typical / typical.sum(), columns.items)
    others = competition(appeal, level, columns.items >= 0, shares, len(typical))
    return response(appeal, layout.positions), others


def _matrix(layout: Layout, columns: Columns, made: tuple[Block, Block], usual: Array) -> Matrix:
    """The terms in other items count from their logged mean, which leaves θ the average curve."""
    positions = position_block(layout, columns.items.shape[1])
    centre = np.pad(along(usual, columns.items), [(0, len(positions.groups)), (0, 0)])
    return Matrix([made[1], *columns.looking, positions], centre).behind([*columns.appeal, made[0]])


def _curve(layout: Layout, model: RewardModel) -> tuple[Array, Array]:
    """From the position terms, which are the last."""
    terms = position_block(layout, layout.positions).values[:, 0]
    terms, fit = terms - terms[:, :1], model.posterior
    errors = np.vstack([fit.noise, fit.doubt])[:, -len(terms) :] @ terms
    return np.exp(fit.beta[-len(terms) :] @ terms + model.offset), np.hypot.reduce(errors, axis=0)
