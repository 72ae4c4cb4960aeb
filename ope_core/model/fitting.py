"""Fit the two stages of one reward's model on a sample, and read the curve of looking from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ope_core.data.arrays import Array, divide, pick, sigmoid
from ope_core.data.encoding import candidate_mask
from ope_core.data.metrics import Metric, at_risk
from ope_core.model.blocks import REAL, Design, turned
from ope_core.model.priors import prior_sd
from ope_core.model.reward import AMOUNT, CHANCE, Predictor, RewardModel
from ope_core.model.solver import Fit, Regression
from ope_core.model.views import Candidates
from ope_core.policies.sampling import folds, uniforms

ROWS = 36_000  # the most slots with a reward that are fitted on, and the most without
STREAM = 0x510
FAINTEST = 0.005  # no position counts as looked at less than this


@dataclass(frozen=True)
class Stage:
    model: RewardModel
    fits: dict[str, Fit]  # of the latest stage, by head


class Fitter:
    """One reward on a sample, which comes in parts. A slate whose `u` is 1 counts as one."""

    def __init__(self, parts: Sequence[Candidates], u: Array, metric: Metric) -> None:
        self._parts, self._kind = parts, metric.kind
        views = [part.view for part in parts]
        self._encoding = views[0].setting.encoding

        def whole(of: Callable[..., Array]) -> Array:
            return np.concatenate([of(view.slates) for view in views])

        rewards, counted = whole(metric.rewards), whole(lambda slates: slates.filled)
        positions = whole(lambda slates: slates.slot_positions)
        weights = u[:, None] * counted
        sums = (np.bincount(positions.ravel(), x.ravel()) for x in (weights * rewards, weights))
        self._typical = divide(*sums)[: self._encoding.positions]

        if self._kind == "slate":
            counted = counted & (positions == 0)
        elif self._kind == "first_only":
            counted = counted & at_risk(rewards)
        paid = counted & ((rewards != 0) | (self._kind == "slate"))
        # Slots are thinned, most of all those that paid nothing. Scoring makes up for it.
        kept = np.where(paid, _share_kept(paid), _share_kept(counted & ~paid))
        chosen = counted & (whole(lambda slates: uniforms(slates, STREAM)) < kept)
        requests, slots = np.nonzero(chosen)
        self._starts = np.cumsum([0, *(len(view.slates) for view in views)])
        part, fold = self._starts.searchsorted(requests, "right") - 1, whole(folds)[requests]
        order = np.lexsort([slots, fold, part])
        self._cells, self._folds = (requests[order], slots[order]), fold[order]
        self._edges = part.searchsorted(np.arange(len(views) + 1))
        self._y, self._paid = rewards[self._cells], paid[self._cells]
        self._weights = (weights / kept)[self._cells]
        self._offset = self._encoding.offset(positions[self._cells])

    def first_stage(self) -> Stage:
        def design(part: Candidates) -> Design:
            return Design([*part.at(part.view.logged), part.view.requests.position_block])

        model, count = self._constant(), self._parts[0].design.width
        x, groups = self._matrix(design)
        fits = self._heads(Stage(model, {}), x, groups, prior_sd)
        first = {head: turned(fit.by_fold[:, :count]) for head, fit in fits.items()}
        level, top_odds = 0.0, 0.0
        for head, fit in fits.items():
            mean = float(self._weights @ (fit.beta[:count].astype(REAL) @ x[:count]))
            mean /= float(self._weights @ x[0])  # which is Σ θ for a whole slate
            level += mean * (1.0 if head == CHANCE else model.paying)
            if head == CHANCE:
                top_odds = mean + float(fit.beta[count + 1])
        return Stage(replace(model, first=first, level=level, top_odds=top_odds), fits)

    def second_stage(self, first: Stage) -> Stage:
        x, groups = self._matrix(lambda part: Predictor(first.model, part).design(part.view.logged))
        slopes = _appeal_by_trait(Predictor(first.model, self._parts[0]))
        fits = self._heads(first, x, groups, partial(prior_sd, appeal_by_trait=slopes))
        second = {head: turned(fit.by_fold) for head, fit in fits.items()}
        noise = fits[AMOUNT].noise if AMOUNT in fits else 1.0
        return Stage(replace(first.model, second=second, noise=noise), fits)

    def curve(self, first: Stage) -> tuple[Array, Array]:
        """θ and the sd of its logarithm: what the same shown items would earn at each position."""
        places = np.arange(self._encoding.positions)[None]
        terms = self._encoding.position_block(places).values[:, :, 0].T
        part, model, own = self._parts[0], first.model, slice(-terms.shape[1], None)
        slates, eta, variance = part.view.slates, {}, np.zeros(len(terms))
        for head, fit in first.fits.items():
            beta = model.first[head][:, folds(slates)]
            table = part.design.over_candidates(beta, part.view.requests.width)
            shown = pick(table, slates.items)[slates.filled][:2000, None]
            eta[head] = shown + terms @ fit.beta[own]
            if head == CHANCE or CHANCE not in first.fits:
                gaps = terms - terms[0]
                variance = np.einsum("lp,pq,lq->l", gaps, fit.covariance()[own, own], gaps)
        earned = np.ones(places.shape)
        if CHANCE in eta:
            earned = sigmoid(eta[CHANCE] + self._encoding.offset(places))
        if AMOUNT in eta:
            amounts = np.abs(np.clip(model.centre + model.scale * eta[AMOUNT], *model.bounds))
            earned = earned * (amounts / amounts.mean()) ** model.paying
        theta = earned.mean(axis=0)
        return np.clip(divide(theta, theta[0]), FAINTEST, 1 / FAINTEST), np.sqrt(np.abs(variance))

    def _constant(self) -> RewardModel:
        """The model before any column is read."""
        amounts, weights = self._y[self._paid], self._weights[self._paid]
        if not len(amounts):
            amounts, weights = np.zeros(1), np.ones(1)
        centre = float(np.average(amounts, weights=weights))
        # The unit of the priors: an amount's size, unless most of that never varies.
        scale = float(min(np.abs(amounts).mean(), 2 * amounts.std())) if np.ptp(amounts) else 1.0
        if self._kind == "slate":
            scale /= float(self._parts[0].view.theta.sum(axis=1).mean())
        return RewardModel(
            self._kind,
            first={},
            second={},
            centre=centre,
            scale=scale,
            bounds=np.array([amounts.min(), amounts.max()]),
            noise=1.0,
            paying=float(self._weights @ self._paid / self._weights.sum()),
            level=0.0,
            top_odds=0.0,
            typical=self._typical,
        )

    def _heads(
        self, before: Stage, x: Array, groups: list[str], priors: Callable[[str], float]
    ) -> dict[str, Fit]:
        model, earlier = before.model, before.fits
        fits, paid = {}, self._paid
        if paid.any() and not paid.all():
            chance = Regression(
                x, 1.0 * paid, self._weights, self._offset, self._folds, groups, logistic=True
            )
            odds = model.paying / (1 - model.paying)
            level = np.log(odds) - np.average(self._offset, weights=self._weights)
            fits[CHANCE] = chance.fit(priors, earlier.get(CHANCE), level)
        if np.ptp(model.bounds):
            y = (self._y[paid] - model.centre) / model.scale
            amount = Regression(
                x[:, paid], y, self._weights[paid], 0 * y, self._folds[paid], groups, logistic=False
            )
            fits[AMOUNT] = amount.fit(priors, earlier.get(AMOUNT))
        return fits

    def _matrix(self, design_of: Callable[[Candidates], Design]) -> tuple[Array, list[str]]:
        """(p, rows) the columns of the logged slots that are fitted on, and their groups."""
        x = np.empty((0, 0), REAL)
        for k, part in enumerate(self._parts):
            design = design_of(part)
            if not k:
                x = np.empty((design.width, len(self._folds)), REAL)
            own = slice(self._edges[k], self._edges[k + 1])
            requests, slots = self._cells[0][own] - self._starts[k], self._cells[1][own]
            if self._kind == "slate":
                x[:, own] = design.sums(part.view.theta * part.view.slates.filled)[:, requests]
            else:
                design.cells(requests, slots, out=x[:, own])
        return x, design.groups


def _appeal_by_trait(predictor: Predictor) -> list[float]:
    """The slope of the log appeal in each trait, among a request's candidates."""
    exists = candidate_mask(predictor.view.slates).astype(REAL)
    traits = predictor.view.requests.traits() * exists
    gaps = (traits - traits.sum(axis=2, keepdims=True) / exists.sum(axis=1)[:, None]) * exists
    products = (gaps * predictor.appeal[0]).sum(axis=(1, 2))
    return divide(products, (gaps**2).sum(axis=(1, 2))).tolist()


def _share_kept(slots: Array) -> float:
    return min(ROWS / max(int(slots.sum()), 1), 1.0)
