"""Prices and precision for every kind of metric, from those of sums over slots.

A ratio changes by its numerator's share less its denominator's, and their errors are taken as
independent, which overstates them. A reward of the whole slate is priced by the additive model, and
its precision is that of whole-slate weights: a plan does not count on additivity for a verdict.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ope_core.data.arrays import Array, divide, dot
from ope_core.data.metrics import SIGN, Metric, as_sums, at_level, ratios
from ope_core.data.slates import Slates
from ope_core.explore.costs import Prices, price, prices_from
from ope_core.explore.precision import Errors, Foreseen, Precision
from ope_core.explore.predictions import MODEL, STRANGE, Setting, fit
from ope_core.exposure.additive.columns import Appeal
from ope_core.exposure.additive.model import AT_ONCE, candidates_of, fit_additive, offer_of
from ope_core.exposure.scorer import CAPS
from ope_core.exposure.views import Log, Target
from ope_core.inference.tally import Unavailable
from ope_core.report import on_policy
from ope_core.scoring import tally_logged


class Foresight:
    """`prices` has the metrics that a model can speak for. `setting` is a sample of `slates`."""

    def __init__(
        self,
        slates: Slates,
        setting: Setting,
        metrics: Mapping[str, Metric],
        curve: Array | None,
        unseen_worth: float,
    ) -> None:
        self._slates, self._metrics = slates, metrics
        self._tallies = tally_logged(slates, metrics)
        sample, self._sums = as_sums(setting.requests, metrics)
        self._setting = setting = replace(setting, requests=sample)
        by_slot = at_level(self._sums, "slot")
        rewards = list(dict.fromkeys(metric.reward for metric in by_slot.values()))
        first = {metric.reward for metric in by_slot.values() if metric.first_only}
        self._fitted = fitted = fit(setting, rewards, curve, first) if rewards else None

        # A ratio's caution may run against its parts' own, so each is priced both ways.
        earned = {}
        if fitted:
            modelled = {name: m for name, m in by_slot.items() if m.reward in fitted.rewards}
            earned, curve = price(setting, fitted, modelled), fitted.model.curve
        if by_slate := at_level(self._sums, "slate"):
            earned |= dict(_of_whole_slates(setting, by_slate, curve))

        def priced(name: str, sign: int) -> Prices:
            return prices_from(*earned[name], sign, unseen_worth)

        self.prices: dict[str, Prices] = {}
        for name, metric in metrics.items():
            sign, parts = SIGN[metric.better], metric.ratio or [name]
            if all(part in earned for part in parts) and self._has_value(name):
                found = priced(parts[0], sign)
                self.prices[name] = _over(found, priced(parts[1], -sign)) if metric.ratio else found

    def arm_sd(self, name: str, nights: float) -> float:
        """Of one night's mean, as a share of the baseline's value. The log has so many `nights`."""
        return float(on_policy(self._tallies[name]).se * nights**0.5 / self.prices[name].value)

    def precision(self, name: str, nights: float) -> Foreseen:
        if parts := ratios(self._metrics).get(name):
            return _Together([self.precision(part, nights) for part in parts])
        if self._metrics[name].level == "slate":
            return _WholeSlates(self.arm_sd(name, nights), self._setting.candidates)
        assert self._fitted is not None
        traffic = _effective_size(self._slates, self._metrics[name]) / nights
        return Precision(self._setting, self._fitted, self._sums[name], traffic)

    def _has_value(self, name: str) -> bool:
        try:
            return on_policy(self._tallies[name]).value > 0
        except Unavailable:
            return False


@dataclass(frozen=True)
class _WholeSlates:
    """A candidate that is served whole is in an A/B test with the baseline."""

    arm_sd: float
    candidates: int

    def __call__(self, shares: Array) -> Errors:
        sides = np.eye(len(shares))[:, 1 : self.candidates + 1]
        sides[0] = 1.0
        worth = sides * divide(self.arm_sd, shares)[:, None] ** 2
        served, none = shares[0] * shares[1 : self.candidates + 1] > 0, np.zeros(self.candidates)
        return Errors(shares @ worth, none, none, served, worth)

    def by_weights(self, shares: Array) -> Array:
        errors = self(shares)
        return np.where(errors.supported, errors.chance**0.5, np.inf)


@dataclass(frozen=True)
class _Together:
    parts: Sequence[Foreseen]

    def __call__(self, shares: Array) -> Errors:
        top, bottom = (part(shares) for part in self.parts)
        added = {name: own + getattr(bottom, name) for name, own in vars(top).items()}
        return Errors(**added | {"supported": top.supported & bottom.supported})

    def by_weights(self, shares: Array) -> Array:
        return np.hypot(*(part.by_weights(shares) for part in self.parts))


def _over(top: Prices, bottom: Prices) -> Prices:
    """`bottom` is priced for the other direction."""
    errors = np.vstack([top.errors, bottom.errors])
    return Prices(
        top.value / bottom.value, top.table + bottom.table, errors, top.strange + bottom.strange
    )


def _of_whole_slates(
    setting: Setting, metrics: Mapping[str, Metric], curve: Array | None
) -> Iterator[tuple[str, tuple[Array, Array]]]:
    """As `costs.price`, by the additive model."""
    given = setting.requests, {MODEL: setting.rankers}, metrics, setting.logging
    model = fit_additive(*given, None, curve, 0)
    if model.looking is None:
        return
    setting = setting.take(slice(AT_ONCE // (setting.requests.n_candidates or 1)))
    log, u = Log(setting.requests, setting.logging, model.looking), setting.requests.weights
    scores, rankers = model.looking.scores[MODEL], Target(log, setting.rankers, 1, 0)
    candidates, u = candidates_of(log, scores, [rankers]), u / u.sum()
    offers = [offer_of(Target(log, policy, 1, 0)) for policy in setting.policies]
    for name, fitted in model.fits[MODEL].items():
        appeal, posterior, earned, gradients = (
            Appeal(candidates, fitted.first),
            fitted.posterior,
            [],
            [],
        )
        for offer in offers:
            columns = np.hstack([candidates.columns(offer.exposure), appeal.columns(offer)])
            unseen = np.maximum(offer.exposure - CAPS[-1] * candidates.usual, 0)
            unseen *= fitted.unit * np.maximum(1 + appeal.values, 0)
            most, odd = columns @ posterior.beta, dot(unseen, candidates.outside)
            seen = most - unseen.sum(axis=1)
            earned.append(u * np.array([most - (1 - STRANGE) * odd, seen, most - seen - odd, most]))
            gradients.append(u @ columns)
        errors = np.vstack([posterior.noise, posterior.doubt]) @ (gradients - gradients[0]).T
        yield name, (np.array(earned), errors)


def _effective_size(slates: Slates, metric: Metric) -> float:
    """The size of a log without down-sampling that is as precise."""
    u, earned = slates.weights, dot(metric.alpha(slates), metric.rewards(slates))
    return float(u.sum() * divide(u @ earned, u**2 @ earned)) or len(slates)
