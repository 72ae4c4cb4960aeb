"""Predictions of one reward: the chance that a slot pays, times the amount if it does.

    logit P(r_l ≠ 0) = β · x_l        E[r_l | r_l ≠ 0] = centre + scale γ · x_l

A first stage reads only the item, the request and the position, and gives each candidate's appeal.
The second adds the columns that are made of it, and those of the other items.

Where only a first reward pays, the chance is given none above. A reward of the whole slate is
centre + scale Σ_l θ_l γ · x_l, and is booked on the top slot.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ope_core.data.arrays import Array, dot, sigmoid
from ope_core.data.metrics import at_risk, survival
from ope_core.model.blocks import REAL, Block, Design, Reach, at_slots, stacked, turned
from ope_core.model.rivals import as_usual, less
from ope_core.model.views import Candidates, Matrix, Slate
from ope_core.policies.sampling import FOLDS, folds

CHANCE, AMOUNT = "chance", "amount"
WIDEST = 4.0  # the appeal that other columns are made of is kept within this of its mean

Heads = dict[str, Array]  # by CHANCE and AMOUNT, without one that is constant in the sample


@dataclass(frozen=True)
class RewardModel:
    kind: str  # of the metric
    first: Heads  # (p, FOLDS) the first stage's coefficients of the candidates' columns
    second: Heads  # (p, FOLDS) of those, of `Predictor.common`, and of `Predictor.columns`
    centre: float
    scale: float
    bounds: Array  # (2,) the least and the greatest amount
    noise: float  # the amount's residual variance, in units of `scale`
    paying: float  # the share of slots with a reward
    level: float  # the first stage's mean appeal of the shown items
    top_odds: float  # its log odds of a reward for such an item in the top slot
    typical: Array  # (positions,) the mean reward


class Predictor:
    """One model on one batch."""

    def __init__(self, model: RewardModel, candidates: Candidates) -> None:
        self.model, self.candidates, self.view = model, candidates, candidates.view
        self._in_fold = (np.arange(FOLDS)[:, None] == folds(self.view.slates)).astype(REAL)

    @cached_property
    def appeal(self) -> Array:
        """(3, A, n) each candidate's log odds, chance and odds, over those of an average one."""
        model = self.model
        logs = np.full((self.view.requests.width, len(self.view.slates)), -model.level, REAL)
        for head, by_fold in model.first.items():
            share = 1.0 if head == CHANCE else model.paying
            logs += share * self.candidates.design.times(self._each(by_fold))[Reach.SLOT]
        logs = np.clip(logs, -WIDEST, WIDEST)
        odds, usual = np.exp(logs), float(np.exp(model.top_odds))
        return np.stack([logs, odds * (1 + usual) / (1 + odds * usual), odds])

    @cached_property
    def common(self) -> Design:
        """The second stage's columns of the slots that are the same whatever fills them."""
        blocks = [self.view.requests.position_block]
        if self.candidates.described:
            blocks.append(self.candidates.who_looks_how_far)
        if self.candidates.described and self.view.setting.has_rivals:
            rivals = self.view.rivals
            blocks += as_usual(rivals.of_usual_appeal(self._usual_appeal) + rivals.usual_blocks)
        return Design(blocks)

    def columns(self, slate: Slate) -> Design:
        """And those that depend on the slate."""
        if self.candidates.described is None:
            return Design([])
        requests, appeal = self.view.requests, at_slots(self.appeal, slate.items)
        own, looked_at = appeal[:1], turned(self.view.theta / self.view.setting.curve.max())
        response = stacked(own * requests.depth, appeal[:2] * looked_at, own**2)
        blocks = [Block(response, ["appeal × depth"] * 3 + ["saturation"]), *slate.blocks]
        if self.view.setting.has_rivals:
            blocks += less(self.view.rivals.of_appeal(appeal), self._usual_rivals)
        return Design(blocks)

    def predict(self, slate: Slate) -> "Predicted":
        columns, eta = self.columns(slate), {}
        for head, (by_candidate, common, beta) in self._second.items():
            own, above, others = columns.times(beta)
            own = own + common + at_slots(by_candidate[None], slate.items)[0]
            eta[head] = [own, own + above, own + above + others]
        return Predicted(self, slate.items, columns, eta)

    @cached_property
    def _usual_appeal(self) -> Array:
        """(3, L, n). If the logger is not known, a slate of average items stands in."""
        if self.view.rivals.usual:
            return self.view.rivals.mean(self.appeal)
        return np.array([0, 1, 1], REAL)[:, None, None] * self.view.slates.shown.T

    @cached_property
    def _usual_rivals(self) -> list[Block]:
        return self.view.rivals.of_appeal(self._usual_appeal)

    @cached_property
    def _second(self) -> dict[str, tuple[Array, Array, Array]]:
        """By head, X β of the candidates and of the common columns, and the other coefficients."""
        designs, found = (self.candidates.design, self.common), {}
        grid = self.view.requests.width, len(self.view.slates)
        for head, by_fold in self.model.second.items():
            edges = np.cumsum([len(design.groups) for design in designs])
            *betas, rest = np.split(self._each(by_fold), edges)
            table, common = (x.times(b)[Reach.SLOT] for x, b in zip(designs, betas, strict=True))
            found[head] = np.broadcast_to(table, grid), common, rest
        return found

    def _each(self, by_fold: Array) -> Array:
        """(p, n) each request's coefficients."""
        return by_fold @ self._in_fold


class Predicted:
    """One slate for each request. `q` (n, L) is what each slot is expected to earn."""

    def __init__(
        self, predictor: Predictor, items: Array, columns: Design, eta: dict[str, list[Array]]
    ) -> None:
        self.items = items
        self._model, self._view, self._eta = predictor.model, predictor.view, eta
        slots = Design(predictor.common.blocks + columns.blocks)
        self.matrix = Matrix(predictor.candidates, slots, items)
        self.q, self.chance, self._amount = self._parts(Reach.SLATE)

    def reading(self, reach: Reach) -> Array:
        """`q` with the rest of the slate as the logger usually has it."""
        return self._parts(reach)[0]

    def slopes(self, weights: Array) -> Heads:
        """(n, L) how Σ `weights` q moves with each slot's X β."""
        model, earned = self._model, weights * self.q
        if model.kind == "slate":
            return dict.fromkeys(self._eta, weights[:, :1] * model.scale * self._attention)
        by_chance = earned * (1 - self.chance)
        reached = self.chance
        if model.kind == "first_only":  # a reward here forgoes those below
            below = earned.sum(axis=1, keepdims=True) - earned.cumsum(axis=1)
            by_chance -= self.chance * below
            reached = reached * survival(self.chance)
        both = {CHANCE: by_chance, AMOUNT: weights * reached * model.scale}
        return {head: both[head] for head in self._eta}

    def scores(self, rewards: Array) -> Heads:
        """(n, L) how the log likelihood of `rewards` moves with each slot's X β."""
        model, paid = self._model, rewards != 0
        unit = model.scale * model.noise
        if model.kind == "slate":
            return dict.fromkeys(self._eta, (rewards - self.q)[:, :1] / unit * self._attention)
        counted = at_risk(rewards) if model.kind == "first_only" else True
        both = {
            CHANCE: (paid - self.chance) * counted,
            AMOUNT: paid * (rewards - self._amount) / unit,
        }
        return {head: both[head] for head in self._eta}

    @property
    def _attention(self) -> Array:
        return self._view.theta * (self.items >= 0)

    def _parts(self, reach: Reach) -> tuple[Array, Array, Array]:
        """q, the chance and the amount."""
        model, filled = self._model, self.items >= 0
        eta = {head: turned(by_reach[reach], float) for head, by_reach in self._eta.items()}
        linear = eta.get(AMOUNT, np.zeros(filled.shape))
        if model.kind == "slate":
            q = np.zeros(filled.shape)
            q[:, 0] = model.centre + model.scale * dot(self._attention, linear)
            return q, filled, q
        chance = 1.0 * filled
        if CHANCE in eta:
            requests = self._view.requests
            chance *= sigmoid(eta[CHANCE] + requests.encoding.offset(requests.positions))
        amount = np.clip(model.centre + model.scale * linear, *model.bounds)
        reached = survival(chance) if model.kind == "first_only" else 1.0
        return reached * chance * amount, chance, amount
