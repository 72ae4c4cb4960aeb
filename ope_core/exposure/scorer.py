"""The reward model and the exposure weights on one batch, for each policy against the baseline.

With w = e / e₀ and u the down-sampling weight, the terms are named `exposure/...`:

    randomised, impossible    u P(the logger shows another slate); u where it cannot show this one
    attention                 u Σ α θ
    capped                    the model's rollout + Σ min(w, cap) (r − q̂)
    square, variance          the squared weights, and those times the residuals' expected variance
    left                      what the model credits to the exposure beyond the cap
    unseen, unseen_worth      the policy's exposure beyond the last cap, and what it is credited
    unknown, unknown_stake    the part of that on items unlike any shown, and what typical items
                              would earn in their place
    top_gap, top_attention    the top slots' lift by prefix weights less that by exposure; their θ
    noise, doubt, items       the model's errors, as `errors` keeps them
    overlap                   the part of the weighted residuals that the fit's noise shares
    curve                     by position, u × (1, θ, the sd of log θ, θ as the log has it)

From `capped` to `left`, and for the errors, the axes are CAP and QUANTITY.

Where only a first reward pays, a slate's worth is not linear in q̂. Its slopes then stand for α, and
a residual counts only with no reward above it, divided by the chance of that.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array, divide, dot, pick
from ope_core.data.first_reward import at_risk, linearised
from ope_core.data.metrics import Metric
from ope_core.data.runs import Runs
from ope_core.data.slates import Slates
from ope_core.exposure import errors
from ope_core.exposure.matrix import Matrix, added
from ope_core.exposure.model import Columns, ExposureModel, RewardModel, along
from ope_core.exposure.served import as_served
from ope_core.exposure.views import Log, Shown, Target
from ope_core.inference.tally import Along, Axis, Common, Terms
from ope_core.policies import Policy
from ope_core.policies.weights import importance_weights

CAPS = (3.0, 10.0, 30.0)
CAP = Axis("cap", tuple(map(str, CAPS)))
QUANTITY = Axis("quantity", ("value", "lift"))
UNKNOWN = 0.75  # an item unlike any shown earns from 0 to twice this, of what a typical one does
TOP = 3  # the slots on which the model of looking is tested
TOP_CAP = 10.0
LEAST_REACHED = 0.05  # no residual is divided by a smaller chance
_BEYOND_CAPS = "left", "items", "unseen", "unseen_worth", "unknown"  # of a `_Side`


@dataclass(frozen=True)
class Exposed:
    """One policy and metric on one batch. The last three need a model of the reward."""

    weights: Array  # (n, L) e / e₀ of the shown items; e has α in it
    theta: Array  # (n, L)
    terms: Terms
    shown: Array | None = None  # (n, L) q̂ of the logged slate
    direct: Array | None = None  # (n,) u × the model's value of the policy


@dataclass(frozen=True)
class _Side:
    """The policy or the baseline, as the policy's model sees it. All of it carries u."""

    direct: Array  # (n,) the model's value
    gradient: Array  # (runs, 1, p) of its totals
    weights: Array  # (caps + 1, n, L) the last with no cap
    left: Array  # (n, caps)
    items: Array  # (runs, errors.PLACES, caps)
    unseen: Array  # (n,)
    unseen_worth: Array  # (n,)
    unknown: Array  # (n,)
    stake: tuple[Array, Array]  # cells of (n, A), and what is at stake in each


class Scorer:
    def __init__(
        self,
        slates: Slates,
        policies: Mapping[str, Policy],
        logging: Policy,
        model: ExposureModel,
        rollouts: int,
        seed: int,
        runs: Runs,
    ) -> None:
        served = as_served(slates, logging)
        assert served is not None  # or there would be no model
        self.log, self.model = Log(served, logging, model), model
        self.runs, self._redrawn = runs, served is not slates
        self._policies, self._drawing = policies, (rollouts, seed)
        self.baseline = None if model.baseline is None else self._view(model.baseline)

    def target(self, name: str) -> Target:
        return self.baseline if self.baseline and name == self.model.baseline else self._view(name)

    def _view(self, name: str) -> Target:
        return Target(self.log, self._policies[name], *self._drawing)

    def score(
        self, name: str, metrics: Mapping[str, Metric], prefix: Mapping[str, Array | None]
    ) -> dict[str, Exposed]:
        """By metric; empty if there are no exposures. `prefix` has policies' prefix weights."""
        log, target, baseline = self.log, self.target(name), self.baseline
        tops = [prefix[key] for key in (name, self.model.baseline) if key is not None]
        if self._redrawn:
            sides = [side.policy for side in (target, baseline) if side]
            tops = [importance_weights(log.slates, p, marginals=False).prefix for p in sides]
        pair, found = None, {}
        for label, metric in metrics.items():
            alpha = metric.alpha(log.slates)
            if log.exposure is None or target.exposure(alpha) is None:
                return {}
            weights, terms = target.weights(alpha), self.of_logger(alpha)
            fitted = self.model.rewards.get(name, {}).get(metric.reward)
            shown = direct = None
            if fitted and (baseline is None or baseline.exposure(alpha) is not None):
                pair = pair or _Pair(log, name, target, baseline, self.runs)
                rewards = metric.rewards(log.slates)
                weights, shown, direct, more = pair.score(fitted, alpha, rewards, tops)
                terms |= more
            terms = {f"exposure/{key}": values for key, values in terms.items()}
            found[label] = Exposed(weights, log.theta, terms, shown, direct)
        return found

    def of_logger(self, alpha: Array) -> Terms:
        log, model, u = self.log, self.model, self.log.slates.weights
        possible = log.chances.min(axis=1) > 0
        curve = [np.ones(len(model.curve)), model.curve, model.curve_sd, model.measured]
        return {
            "randomised": u * possible * (1 - log.chances.prod(axis=1)),
            "impossible": u * ~possible,
            "attention": u * dot(alpha, log.theta),
            "declared": np.full(len(u), model.layout.declared),
            "curve": Common(np.multiply.outer(np.bincount(self.runs.index, u), curve)),
        }


class _Pair:
    """A policy and the baseline, described by the scores that the policy's model reads."""

    def __init__(
        self, log: Log, name: str, target: Target, baseline: Target | None, runs: Runs
    ) -> None:
        self.log, self.target, self.baseline, self.runs = log, target, baseline, runs
        self._scores = log.model.scores[name]
        tables = log.scores + (baseline.scores if baseline else []) + target.scores
        self._read = self._scores.read(log.slates, tables)
        self._depth = log.requests.depth(self._read[1], log.slates.n_slots)

    def score(
        self, fitted: RewardModel, alpha: Array, rewards: Array, prefix: list[Array | None]
    ) -> tuple[Array, Array, Array, Terms]:
        """The weights, q̂ of the logged slates, the model's value of the policy, and the terms."""
        q, x, _ = self._predict(fitted, self.log.shown)
        u, (slopes, offset, reached) = self.log.slates.weights, linearised(alpha, q, fitted.size)
        residuals, mass, counted, rest = rewards - q, u[:, None] * slopes, np.ones(q.shape), 0 * u
        if fitted.size:
            counted = at_risk(rewards) / np.maximum(reached, LEAST_REACHED)
            # What the logger's own estimate lacks of the logged reward: 0 as a rule.
            rest = u * (dot(alpha, rewards) - offset) - dot(mass, q + counted * residuals)
        ours = theirs = self._side(fitted, self.target, alpha)
        if self.baseline is None:  # the logged rewards are q̂ plus residuals of weight α
            theirs = _Side(
                direct=dot(mass, q) + u * offset,
                gradient=self._sums(x, (mass * q)[None]),
                weights=mass[None],
                stake=(ours.stake[0][:0], ours.stake[1][:0]),
                **{name: 0 * getattr(ours, name) for name in _BEYOND_CAPS},
            )
        elif self.baseline is not self.target:
            theirs = self._side(fitted, self.baseline, alpha)

        def both(field: str, axis: int) -> Array:
            own = getattr(ours, field)
            return np.stack([own, own - getattr(theirs, field)], axis=axis)

        weights = np.empty((len(CAPS), 2, *q.shape))
        weights[:, 0] = ours.weights[:-1]
        np.subtract(ours.weights[:-1], theirs.weights[: len(CAPS)], out=weights[:, 1])
        if fitted.size:
            weights *= counted
        direct = both("direct", 1) + np.outer(rest, [1, 0])
        corrected = self._sums(x, (weights * q).reshape(-1, *q.shape))
        gradients = np.tile(both("gradient", 1)[:, :, 0], (1, len(CAPS), 1)) - corrected
        noise, squares = fitted.dispersion * q / u[:, None], weights**2
        by_cap = {
            "capped": direct[:, None] + _by_slate(weights * residuals),
            "square": _by_slate(squares),
            "variance": _by_slate(squares * noise),
            "left": both("left", 2),
        }
        common = {
            "noise": errors.of_noise(fitted.posterior, gradients),
            "overlap": errors.of_noise(fitted.posterior, corrected),
            "doubt": errors.of_doubt(fitted.posterior, x.groups, gradients),
            "items": both("items", 3),
        }
        terms: Terms = {
            **{name: Along(values, CAP, QUANTITY) for name, values in by_cap.items()},
            **{name: Common(v.reshape(len(v), -1, len(CAPS), 2)) for name, v in common.items()},
            "unseen": ours.unseen,
            "unseen_worth": ours.unseen_worth,
            "unknown": ours.unknown,
            "unknown_stake": Along(self._at_stake(ours, theirs), QUANTITY),
        }
        terms |= self._top(alpha, counted * residuals, prefix)
        return ours.weights[-1] * counted / u[:, None], q, direct[:, 0], terms

    def _sums(self, x: Matrix, weights: Array) -> Array:
        """(runs, k, p) Xᵀ w."""
        return self.runs.each(lambda rows: x.take(rows).sums(weights[:, rows]))

    def _predict(self, fitted: RewardModel, slate: Shown) -> tuple[Array, Matrix, Array]:
        blocks, outside = self._scores.blocks(*self._read, slate.items)
        columns = Columns(slate.items, [*slate.appeal, *blocks], [slate.sameness, self._depth])
        return *fitted.predict(self.log.model.layout, columns), outside

    def _side(self, fitted: RewardModel, of: Target, alpha: Array) -> _Side:
        usual, u = alpha, self.log.slates.weights[:, None]
        if fitted.size:
            usual = linearised(alpha, self._predict(fitted, of.drawn[0])[0], fitted.size)[0]
        exposure = of.exposure(usual)
        assert exposure is not None
        parts = [self._rollout(fitted, s, exposure, alpha, u / len(of.drawn)) for s in of.drawn]
        stake = (np.concatenate([part.pop(key) for part in parts]) for key in ("cells", "stakes"))
        caps = np.array([*CAPS, np.inf])[:, None, None]
        return _Side(
            weights=np.clip(of.weights(usual), -caps, caps) * np.repeat(u, alpha.shape[1], axis=1),
            stake=(next(stake), next(stake)),
            **{name: added([part[name] for part in parts]) for name in parts[0]},
        )

    def _rollout(
        self, fitted: RewardModel, slate: Shown, exposure: Array, alpha: Array, u: Array
    ) -> dict[str, Array]:
        """One drawn slate's part of a `_Side`. Only slots beyond the first cap need more than q̂."""
        log, (q, x, outside) = self.log, self._predict(fitted, slate)
        slopes, offset, _ = linearised(alpha, q, fitted.size)
        assert log.exposure is not None
        mass = u * slopes * (slate.items >= 0)
        cover = np.abs(divide(pick(log.exposure, slate.items), pick(exposure, slate.items)))
        rows, slots = at = np.nonzero((CAPS[0] * cover < 1) & (mass != 0))

        def summed(values: Array) -> Array:
            return np.bincount(rows, values, len(q))

        beyond = mass[at] * np.maximum(1 - np.outer(CAPS, cover[at]), 0)
        unknown = beyond[-1] * outside[at]
        stakes, left = unknown * along(fitted.typical, alpha)[slots], (beyond - unknown) * q[at]
        guess, attention = summed(UNKNOWN * stakes), log.theta[at] * alpha[at] / slopes[at]
        mass[at] -= unknown
        trusted, some = mass * q, stakes != 0
        return {
            "direct": _by_slate(trusted) + guess + u[:, 0] * offset,
            "gradient": self._sums(x, trusted[None]),
            "left": np.column_stack([summed(each) for each in left]),
            "items": fitted.item_sd * errors.of_items(slate.ids[at], left, self.runs, rows),
            "unseen": summed(beyond[-1] * attention),
            "unseen_worth": summed(left[-1]) + guess,
            "unknown": summed(unknown * attention),
            "cells": (rows * exposure.shape[1] + slate.items[at])[some],
            "stakes": stakes[some],
        }

    def _at_stake(self, ours: _Side, theirs: _Side) -> Array:
        """(n, 2) in the value, and in the lift, where an item's stakes on the two sides cancel."""
        assert self.log.exposure is not None
        (n, width), (own, other) = self.log.exposure.shape, (ours.stake, theirs.stake)
        cells, cell = np.unique(np.append(own[0], other[0]), return_inverse=True)
        both = (np.bincount(cell, np.append(own[1], sign * other[1])) for sign in (0, -1))
        return np.column_stack([np.bincount(cells // width, np.abs(x), n) for x in both])

    def _top(self, alpha: Array, residuals: Array, prefix: list[Array | None]) -> Terms:
        """The model's errors in the top slots, by weights that assume nothing of looking."""
        top, gap = alpha * (np.arange(alpha.shape[1]) < TOP), np.zeros(alpha.shape)
        for sign, side, w in zip((1, -1), (self.target, self.baseline), prefix, strict=False):
            if side is None or w is None:
                return {}
            gap += sign * (top * np.minimum(w, TOP_CAP) - np.minimum(side.weights(top), TOP_CAP))
        u = self.log.slates.weights
        return {"top_gap": u * dot(gap, residuals), "top_attention": u * dot(top, self.log.theta)}


def _by_slate(values: Array) -> Array:
    """(n, ...) the sums over the slots of `values` (..., n, L)."""
    return np.moveaxis(values @ np.ones(values.shape[-1]), -1, 0)
