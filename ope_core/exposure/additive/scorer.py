"""The additive model and its correction on one batch.

It takes the sums `exposure/...` that exposure/scorer.py describes, so one estimate serves rewards
by slot and by slate. For the test of additivity, with c each interaction less its mean under the
logger and less what the model's columns explain of it, it adds:

    additivity/score, /square    u c (r − q̂), and u c times the interaction
    additivity/shift             u × how much more of c the policy has than the baseline
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array, dot
from ope_core.data.metrics import Metric
from ope_core.data.runs import Runs
from ope_core.data.slates import Slates
from ope_core.exposure import errors
from ope_core.exposure.additive.columns import INTERACTIONS, Appeal, Offer
from ope_core.exposure.additive.correction import Departures
from ope_core.exposure.additive.model import (
    AdditiveModel,
    SlateModel,
    candidates_of,
    offer_of,
    stand_in,
)
from ope_core.exposure.features import PRIORS
from ope_core.exposure.scorer import CAP, CAPS, QUANTITY, UNKNOWN, Scorer
from ope_core.exposure.views import Target
from ope_core.inference.tally import Along, Axis, Common, Terms
from ope_core.policies import Policy

INTERACTION = Axis("interaction", INTERACTIONS)


@dataclass(frozen=True)
class Modelled:
    """One policy and metric on one batch."""

    shown: Array  # (n,) q̂ of the logged slate
    target: Array  # (n,) its mean over the policy's slates
    error: float
    terms: Terms  # empty unless the logger's exposures are known


@dataclass(frozen=True)
class _Side:
    """The policy, the baseline or the log, as the policy's model sees it. None of it carries u."""

    columns: Array  # (n, p)
    interactions: Array  # (n, INTERACTIONS)
    direct: Array  # (n,) the model's value
    weights: Array  # (n, caps)
    left: Array  # (caps, n, A) what the model credits to the exposure that they do not correct
    unseen: Array  # (n, A) exposure
    unknown: Array  # (n, A) exposure
    worth: Array  # (n,) of the unseen


class AdditiveScorer:
    def __init__(
        self,
        slates: Slates,
        policies: Mapping[str, Policy],
        logging: Policy | None,
        model: AdditiveModel,
        baseline: str | None,
        rollouts: int,
        seed: int,
        runs: Runs,
    ) -> None:
        logger = stand_in(slates, logging)
        assert logger is not None and model.looking is not None
        self.model, self.corrects = model, logger is logging and model.looking.baseline == baseline
        self.views = Scorer(slates, policies, logger, model.looking, rollouts, seed, runs)
        self.log, self.u = self.views.log, slates.weights
        self._logged, self._others = Offer.logged(self.log), Target(self.log, logger, 2, seed)
        self._departures = Departures(self.log)
        self._solved = self._departures.solved(model.inverses)

    def score(self, name: str, metrics: Mapping[str, Metric]) -> dict[str, Modelled]:
        """By metric, for those that have a model."""
        if name not in self.model.fits:
            return {}
        sides = [*filter(None, [self.views.baseline]), self.views.target(name)]
        candidates = candidates_of(self.log, self.log.model.scores[name], sides)
        offers = [self._logged, *map(offer_of, sides)]
        plain, found = [candidates.columns(offer.exposure) for offer in offers], {}
        for label, fit in self.model.fits[name].items():
            appeal = Appeal(candidates, fit.first)
            logged, *seen = (
                self._side(fit, appeal, *each) for each in zip(offers, plain, strict=True)
            )
            residuals, terms = metrics[label].rewards(self.log.slates)[:, 0] - logged.direct, {}
            if self.corrects:
                pair = seen[-1], seen[0] if len(seen) > 1 else logged
                terms = self._by_exposure(fit, logged, *pair, residuals)
                terms |= self._additivity(fit, appeal, logged, *pair, residuals)
            target = seen[-1].columns @ fit.posterior.beta
            found[label] = Modelled(logged.direct, target, fit.error, terms)
        return found

    def _side(self, fit: SlateModel, appeal: Appeal, offer: Offer, plain: Array) -> _Side:
        columns, usual = np.hstack([plain, appeal.columns(offer)]), self._departures.usual
        worth = fit.unit * np.maximum(1 + appeal.values, 0)
        weights, moved, unseen = np.ones((len(plain), len(CAPS))), 0 * usual, 0 * usual
        if offer is not self._logged:
            weights = self._departures.weights(self._solved, offer.exposure)
            moved, unseen = offer.exposure - usual, np.maximum(offer.exposure - CAPS[-1] * usual, 0)
        unknown = unseen * appeal.candidates.outside
        guess = dot(unknown, UNKNOWN * fit.unit - worth)
        return _Side(
            columns,
            appeal.interactions(offer.slates),
            columns @ fit.posterior.beta + guess,
            weights,
            self._departures.left * (moved - unknown) * worth,
            unseen,
            unknown,
            dot(unseen, worth) + guess,
        )

    def _by_exposure(
        self, fit: SlateModel, logged: _Side, ours: _Side, theirs: _Side, residuals: Array
    ) -> Terms:
        def both(field: str) -> Array:
            own = getattr(ours, field)
            return np.stack([own, own - getattr(theirs, field)], axis=-1)

        u, posterior = self.u, fit.posterior
        weights = u[:, None, None] * both("weights")  # (n, caps, 2)
        runs, by_slate, columns = self.views.runs, weights.reshape(len(u), -1), both("columns")
        corrected = runs.each(lambda rows: by_slate[rows].T @ logged.columns[rows])
        direct = runs.each(lambda rows: np.tensordot(u[rows], columns[rows], 1).T)
        gradients = np.tile(direct, (1, len(CAPS), 1)) - corrected
        left = np.moveaxis(both("left"), -1, 1) * u[:, None]  # (caps, 2, n, A)
        ids, rows = np.broadcast_arrays(self.log.requests.ids, np.arange(len(u))[:, None])
        by_cap = {
            "capped": (u[:, None] * both("direct"))[:, None] + weights * residuals[:, None, None],
            "square": weights**2,
            "variance": weights**2 * posterior.dispersion,
            "left": np.moveaxis(np.maximum(left, 0).sum(axis=3), 2, 0),
        }
        common = {
            "noise": errors.of_noise(posterior, gradients),
            "overlap": errors.of_noise(posterior, corrected),
            "doubt": errors.of_doubt(posterior, fit.groups, gradients),
            "items": PRIORS["id"] * errors.of_items(ids, left.reshape(-1, *ids.shape), runs, rows),
        }
        stakes = fit.unit * u[:, None] * np.abs(both("unknown")).sum(axis=1)
        terms: Terms = {
            **self.views.of_logger(self.log.slates.shown),
            **{name: Along(values, CAP, QUANTITY) for name, values in by_cap.items()},
            **{name: Common(v.reshape(len(v), -1, len(CAPS), 2)) for name, v in common.items()},
            "unseen": u * ours.unseen.sum(axis=1),
            "unseen_worth": u * ours.worth,
            "unknown": u * ours.unknown.sum(axis=1),
            "unknown_stake": Along(stakes, QUANTITY),
        }
        del terms["declared"]  # this curve is only where the fit started, so it is not reported
        return {f"exposure/{name}": values for name, values in terms.items()}

    def _additivity(
        self,
        fit: SlateModel,
        appeal: Appeal,
        logged: _Side,
        ours: _Side,
        theirs: _Side,
        residuals: Array,
    ) -> Terms:
        def unexplained(side: _Side) -> Array:
            return side.interactions - side.columns @ fit.projection

        centred = unexplained(logged) - appeal.interactions(self._others.drawn)
        terms = {
            "score": centred * residuals[:, None],
            "square": centred * logged.interactions,
            "shift": unexplained(ours) - unexplained(theirs),
        }
        return {
            f"additivity/{k}": Along(self.u[:, None] * v, INTERACTION) for k, v in terms.items()
        }
