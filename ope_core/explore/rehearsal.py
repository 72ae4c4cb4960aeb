"""How sharp a design's lifts would be: simulate one of its nights, and ask the real estimator.

Which slots pay is drawn from today's model, and their amounts from the log.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ope_core.corrections.comparison import Modelled
from ope_core.corrections.models import Fitting, model_of
from ope_core.corrections.sides import Log
from ope_core.data.arrays import Array
from ope_core.data.metrics import Metric, as_sums
from ope_core.data.slates import Slates
from ope_core.estimators.recommended import evidence
from ope_core.estimators.recommended.ladder import Ladder
from ope_core.estimators.recommended.lift import measure
from ope_core.inference.jackknife import Jackknife, Z
from ope_core.inference.tally import Tally
from ope_core.model.reward import Predictor
from ope_core.model.views import Candidates, SlateColumns
from ope_core.policies import Mixture, Policy
from ope_core.policies.sampling import uniforms
from ope_core.q import fit_q
from ope_core.scoring import tally_policies

SLATES = 12_000  # the most that are simulated
STREAM = 0x9147
MOST_NIGHTS = 365


@dataclass(frozen=True)
class Sharpness:
    """After one night, as shares of the logged value. Both are inf if no check would ever tell.

    half_width: of `recommended`. check_se: the standard error of its check.
    """

    half_width: float
    check_se: float


@dataclass(frozen=True)
class Rehearsal:
    """`requests` are whole slates, and `traffic` is the number in a night."""

    requests: Slates
    logging: Policy
    policies: Mapping[str, Policy]
    baseline: str
    metrics: Mapping[str, Metric]  # one, or the two of a ratio
    traffic: float
    position_bias: Array | None

    def of(self, logger: Policy) -> dict[str, Sharpness]:
        """By candidate. The errors of a ratio's two metrics are taken as independent."""
        n, points = len(self.requests), uniforms(self.requests, STREAM)
        points[:, 0] = (np.arange(n) + points[:, 0]) / n  # each part gets just its share
        served = self.requests.replace(
            items=logger.sample(self.requests, points),
            marginal_propensities=None,
            slate_propensities=None,
        )
        served = served.replace(propensities=logger.conditionals(served))
        served = served.replace(rewards=self._rewards(served.items))
        q = fit_q(
            served,
            self.policies,
            self.metrics,
            logging=logger,
            baseline=self.baseline,
            position_bias=self.position_bias,
        )
        tallies = tally_policies(
            served,
            self.policies,
            self.metrics,
            q,
            logger,
            estimators=["recommended"],
            baseline=self.baseline,
        )
        found = {}
        for name in self.policies.keys() - {self.baseline}:
            parts = [_sharpness(tallies[name, metric], self.traffic / n) for metric in self.metrics]
            found[name] = Sharpness(*np.hypot.reduce(parts, axis=0).tolist())
        return found

    def _rewards(self, items: Array) -> dict[str, Array]:
        rewards, points = {}, uniforms(self.requests, STREAM + 1)
        for metric, today in self._today:
            new = today.predictor.predict(SlateColumns(today.predictor.view, items))
            if metric.level == "slate":
                rewards[metric.reward] = (today.rewards - today.logged.q + new.q)[:, 0]
            else:
                amounts = np.resize(today.rewards[today.rewards != 0], items.shape)
                rewards[metric.reward] = (points < new.chance) * amounts
        return rewards

    @cached_property
    def _today(self) -> list[tuple[Metric, Modelled]]:
        """By a model that reads the scores of all the policies."""
        rankers = Mixture([*self.policies.values()], np.ones(len(self.policies)))
        slates, metrics = as_sums(self.requests, self.metrics)
        models = Fitting(slates, {"all": rankers}, metrics, self.logging, None, len(slates))
        fitted = models.fit(self.position_bias, seed=0)[0]
        own, log = fitted.policies["all"], Log(fitted.setting, slates, self.logging, None)
        candidates = Candidates(log.view, own.scores, rankers)
        return [
            (given, Modelled(Predictor(own.rewards[model_of(m)], candidates), m.rewards(slates)))
            for given, m in zip(self.metrics.values(), metrics.values(), strict=True)
        ]


def _sharpness(tally: Tally, night: float) -> tuple[float, float]:
    """A night has `night` times the tally's slates."""
    in_the_end = Ladder(Jackknife(_scaled(tally, night * MOST_NIGHTS)))
    measured = measure(in_the_end)
    unseen = evidence.share("unseen", tally) > evidence.MOST_UNSEEN
    if not (measured and measured.is_sharp) or unseen or evidence.against_exposure(tally):
        return np.inf, np.inf
    (rung,) = measured.lift.shares
    check_se = in_the_end.se(in_the_end.rungs[rung]) * MOST_NIGHTS**0.5
    value = abs(float(in_the_end.s.logged[0]))
    tonight = Ladder(Jackknife(_scaled(tally, night)))
    lift, _ = evidence.weigh(tonight, measure(tonight), evidence.Objections((), ()), "exposure")
    return Z * lift.spread.se / value, check_se / value


def _scaled(tally: Tally, times: float) -> Tally:
    """As if of so many `times` as many slates, on which all estimates of the lift agree."""
    share, rows = tally.in_use("weight") / tally.total("weight"), {}
    for name in tally.sums:
        expected = np.multiply.outer(share, tally.total(name))
        rows[name] = times**0.5 * (tally.in_use(name) - expected)
        if not name.endswith("/value"):
            rows[name] += times * expected
    rows["slates"] = times * tally.in_use("slates")
    return replace(tally, sums=rows)
