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

from ope_core.data.arrays import Array, sigmoid
from ope_core.data.metrics import at_risk, survival
from ope_core.model.blocks import REAL, Block, Design, Reach, at_slots, stacked, turned
from ope_core.model.rivals import as_usual
from ope_core.model.views import Candidates, SlateColumns
from ope_core.policies.sampling import FOLDS, folds

CHANCE, AMOUNT = "chance", "amount"
WIDEST = 4.0  # the appeal that other columns are made of is kept within this of its mean

Heads = dict[str, Array]  # by CHANCE and AMOUNT, without one that is constant in the sample


@dataclass(frozen=True)
class RewardModel:
    kind: str  # of the metric
    first: Heads  # (p, FOLDS) the first stage's coefficients of the candidates' columns
    second: Heads  # (p, FOLDS) the second stage's, of `Predictor.design`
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
        """(3, n, A) each candidate's log odds, chance and odds, over those of an average one."""
        model, width = self.model, self.view.requests.width
        appeal = np.empty((3, len(self.view.slates), width), REAL)
        logs, chance, odds = appeal
        logs[:] = -model.level
        for head, by_fold in model.first.items():
            share = 1.0 if head == CHANCE else model.paying
            logs += self.candidates.design.over_candidates(self._each(share * by_fold), width)
        np.exp(np.clip(logs, -WIDEST, WIDEST, out=logs), out=odds)
        usual = float(np.exp(model.top_odds))
        np.divide(odds * (1 + usual), 1 + odds * usual, out=chance)
        return appeal

    def design(self, slate: SlateColumns) -> Design:
        """All columns of the second stage."""
        return Design(self.candidates.at(slate) + self._common.blocks + self._columns(slate))

    def predict(self, slate: SlateColumns) -> "Predicted":
        of_items, columns, eta = self.candidates.at(slate), self._columns(slate), {}
        varying = Design(of_items + columns)
        for head, (beta, common) in self._second.items():
            by_reach = varying.over_slots(beta, len(common))
            by_reach[Reach.SLOT] += common
            by_reach[Reach.ABOVE] += by_reach[Reach.SLOT]
            by_reach[Reach.SLATE] += by_reach[Reach.ABOVE]
            eta[head] = by_reach
        return Predicted(self, slate.items, Design(of_items + self._common.blocks + columns), eta)

    @cached_property
    def _common(self) -> Design:
        """The second stage's columns of the slots that are the same whatever fills them."""
        blocks = [self.view.requests.position_block]
        if self.candidates.described:
            blocks.append(self.candidates.who_looks_how_far)
        if self.candidates.described and self.view.setting.has_rivals:
            rivals = self.view.rivals
            blocks += as_usual(rivals.of_usual_appeal(self._usual_appeal) + rivals.usual_blocks)
        return Design(blocks)

    def _columns(self, slate: SlateColumns) -> list[Block]:
        """And those that depend on the slate."""
        if self.candidates.described is None:
            return []
        requests, appeal = self.view.requests, at_slots(self.appeal, slate.items)
        own, looked_at = appeal[:1], self.view.theta_by_slot / REAL(self.view.setting.curve.max())
        response = stacked(own * requests.depth, appeal[:2] * looked_at, own**2)
        blocks = [Block(response, ["appeal × depth"] * 3 + ["saturation"]), *slate.blocks]
        if self.view.setting.has_rivals:
            blocks += self.view.rivals.of_appeal(appeal, self._usual_appeal)
        return blocks

    @cached_property
    def _usual_appeal(self) -> Array:
        """(3, L, n). If the logger is not known, a slate of average items stands in."""
        if self.view.rivals.usual:
            return self.view.rivals.mean(self.appeal)
        return np.array([0, 1, 1], REAL)[:, None, None] * self.view.slates.shown.T

    @cached_property
    def _second(self) -> dict[str, tuple[Array, Array]]:
        """By head, the coefficients of the columns that are not common, and X β of those."""
        start, found = self.candidates.design.width, {}
        own = slice(start, start + self._common.width)
        for head, by_fold in self.model.second.items():
            common = self._common.over_slots(self._each(by_fold[own]), self.view.slates.n_slots)
            found[head] = self._each(np.delete(by_fold, own, axis=0)), common[Reach.SLOT]
        return found

    def _each(self, by_fold: Array) -> Array:
        """(p, n) each request's coefficients."""
        return by_fold @ self._in_fold


class Predicted:
    """One slate for each request. `q` (n, L) is what each slot is expected to earn."""

    def __init__(self, predictor: Predictor, items: Array, design: Design, eta: Heads) -> None:
        """`eta` (3, L, n) is X β of the columns within each `Reach`."""
        self.items, self.design = items, design
        self._model, self._view, self._eta = predictor.model, predictor.view, eta
        self.q, self.chance, self._amount = self._parts(Reach.SLATE)
        self._readings = {Reach.SLATE: self.q}

    def reading(self, reach: Reach) -> Array:
        """`q` with the rest of the slate as the logger usually has it."""
        if reach not in self._readings:
            self._readings[reach] = self._parts(reach)[0]
        return self._readings[reach]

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

    def likelihood_slopes(self, rewards: Array) -> Heads:
        """(n, L) how the log likelihood of `rewards` moves with each slot's X β."""
        model, paid = self._model, rewards != 0
        unit = model.scale * model.noise
        if model.kind == "slate":
            return dict.fromkeys(self._eta, (rewards - self.q)[:, :1] / unit * self._attention)
        counted = at_risk(rewards) if model.kind == "first_only" else True
        found = {CHANCE: (paid - self.chance) * counted} if CHANCE in self._eta else {}
        if AMOUNT in self._eta:
            found[AMOUNT] = paid * (rewards - self._amount) / unit
        return found

    @property
    def _attention(self) -> Array:
        return self._view.theta * (self.items >= 0)

    def _parts(self, reach: Reach) -> tuple[Array, Array, Array]:
        """q, the chance and the amount."""
        model, filled = self._model, self.items >= 0
        linear = (
            turned(self._eta[AMOUNT][reach], float) if AMOUNT in self._eta else np.zeros((1, 1))
        )
        if model.kind == "slate":
            q = np.zeros(filled.shape)
            summed = (self._attention * linear).sum(axis=1)
            q[:, 0] = model.centre * filled[:, 0] + model.scale * summed
            return q, filled, q
        chance = 1.0 * filled
        if CHANCE in self._eta:
            chance *= sigmoid(self._eta[CHANCE][reach] + self._view.requests.offset).T
        amount = np.clip(model.centre + model.scale * linear, *model.bounds)
        first = survival(chance) * chance if model.kind == "first_only" else chance
        return first * amount, chance, amount
