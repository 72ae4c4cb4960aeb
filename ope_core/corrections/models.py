"""Fit what a night's lifts need: where people look, and for each policy a model of each reward.

A policy's model reads the scores of the logger, the baseline and that policy, and no others. So its
estimate does not depend on which other policies are declared.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ope_core.corrections.comparison import Comparison, Modelled, NewtonStep
from ope_core.corrections.sample import Sample
from ope_core.corrections.sides import Log, Side
from ope_core.corrections.step import newton_step
from ope_core.data.arrays import Array, divide
from ope_core.data.encoding import candidate_mask
from ope_core.data.metrics import Metric, at_level
from ope_core.data.slates import Slates
from ope_core.model.fitting import Fitter, Stage
from ope_core.model.requests import Encoding, along
from ope_core.model.reward import Predictor, RewardModel
from ope_core.model.scores import Scores
from ope_core.model.views import Candidates, Setting
from ope_core.policies import Policy
from ope_core.policies.served import as_served
from ope_core.policies.weights import importance_weights

SAMPLE = 40_000  # the most slates that are fitted on
SAMPLE_CELLS = 3_000_000  # and the most slates times candidates
PROBE = 8_000  # the most on which scales, ranges and gradients are worked out
PART_CELLS = 150_000  # slates times candidates, which bounds the memory
FEWEST_REWARDS = 10  # that say anything of where people look
DECAY = 0.5  # with fewer, θ_l is taken as l to the minus this

Diagnostics = dict[str, dict[str, float]]  # by metric: figures of the held-out fit


@dataclass(frozen=True)
class PolicyModel:
    """scores: None for a model that reads no items, as the policy cannot say which it would show.

    rewards: by `model_of`. steps: by metric.
    """

    scores: Scores | None
    rewards: dict[str, RewardModel]
    steps: dict[str, NewtonStep]


@dataclass(frozen=True)
class Models:
    """measured: (2, positions) θ as the log has it, and the sd of its logarithm. It is None where
    neither the log nor `position_bias` tells θ."""

    setting: Setting
    baseline: str | None
    measured: Array | None
    policies: dict[str, PolicyModel]


def model_of(metric: Metric) -> str:
    """Metrics that differ only in their position weights share a model."""
    return f"{metric.reward}, {metric.kind}, {metric.cap}"


class Fitting:
    """`night` is the number of slates that the given ones stand for."""

    def __init__(
        self,
        slates: Slates,
        policies: Mapping[str, Policy],
        metrics: Mapping[str, Metric],
        logging: Policy | None,
        baseline: str | None,
        night: int,
    ) -> None:
        self._slates, self._policies, self._metrics = slates, policies, metrics
        self._logging, self._baseline, self._night = logging, baseline, night
        self._rewards = {model_of(metric): metric for metric in metrics.values()}
        width = max(candidate_mask(slates).shape[1], 3 * slates.n_slots)
        self._sample = Sample.of(slates, max(min(SAMPLE, SAMPLE_CELLS // width), 100))
        at_once = max(min(PROBE, PART_CELLS // width), 100)
        self._parts = np.split(self._sample.rows, range(at_once, len(self._sample.rows), at_once))
        # The first part is also a sample in itself, the probe, and carries its weights as such.
        self._probe = Sample.of(slates, len(self._parts[0]))
        self._logs: list[Log] = []
        self._fitted: dict[str, _ByReward] = {}
        self._first_fit: _ByReward | None = None  # of those that read the items

    def fit(self, declared: Array | None, seed: int) -> tuple[Models, Diagnostics]:
        setting, measured = self._where_people_look(declared, seed)
        models = self.extend(Models(setting, self._baseline, measured, {}))
        return models, self._diagnostics()

    def extend(self, known: Models) -> Models:
        """With a model for each policy that `known` lacks. It was fitted on these very slates."""
        new = [name for name in self._policies if name not in known.policies]
        if new:
            self._read(known.setting)
        return replace(known, policies=known.policies | {x: self._of_policy(x) for x in new})

    def _where_people_look(self, declared: Array | None, seed: int) -> tuple[Setting, Array | None]:
        """From a first stage on the reward that slots earn most often."""
        slates, rows = self._slates, self._probe.rows
        logging = self._logging and self._logging.take(rows)
        probe = as_served(slates.take(rows), logging) or slates.take(rows).as_served()
        positions = int(slates.slot_positions[slates.served].max()) + 1
        joint = slates.propensities is not None or slates.slate_propensities is not None
        setting = Setting(
            Encoding.fit(probe, positions, declared),
            curve=np.arange(1.0, positions + 1) ** -DECAY if declared is None else declared,
            has_logger=logging is not None,
            has_rivals=(joint or logging is not None) and slates.n_slots > 1,
            rollouts=2 ** int(np.clip(np.log2(25_000 / self._night), 1, 4)),
            seed=seed,
        )
        by_slot = [metric for metric in self._rewards.values() if metric.level == "slot"]
        commonest = max(by_slot, key=partial(_events, slates), default=None)
        if commonest is None or _events(slates, commonest) < FEWEST_REWARDS:
            return setting, None if declared is None else np.stack([declared, 0 * declared])
        self._read(replace(setting, has_rivals=False))
        fitter = Fitter(self._candidates(self._scores(None), None), self._sample.weights, commonest)
        measured = np.stack(fitter.curve(fitter.first_stage()))
        if declared is not None:
            return setting, np.stack([along(x, np.arange(len(declared))) for x in measured])
        return replace(setting, curve=measured[0]), measured

    def _of_policy(self, name: str) -> PolicyModel:
        ours = self._side(name)
        theirs = None if self._baseline in (None, name) else self._side(str(self._baseline))
        sees_items = all(side.offered for side in (ours, theirs) if side)
        scores = self._scores(ours.policy) if sees_items else None
        fitted, steps = self._fit(scores, name), {}
        times = self._night / self._sample.weights.sum()
        for label, metric in self._metrics.items():
            stages, modelled = fitted[model_of(metric)]
            probe = Comparison(modelled, metric, ours, theirs)
            steps[label] = newton_step(probe, stages.fits, self._night, times)
        return PolicyModel(scores, {key: x.model for key, (x, _) in fitted.items()}, steps)

    def _fit(self, scores: Scores | None, name: str | None) -> "_ByReward":
        """Policies that bring no scores of their own share one fit."""
        probe = self._logs[0]
        key = "blind" if scores is None else "shared" if probe.view.shares(scores) else None
        if key in self._fitted:
            return self._fitted[key]
        candidates, fitted = self._candidates(scores, name), {}
        for reward, metric in self._rewards.items():
            fitter = Fitter(candidates, self._sample.weights, metric)
            stages = fitter.second_stage(fitter.first_stage())
            predictor = Predictor(stages.model, candidates[0])
            fitted[reward] = stages, Modelled(predictor, metric.rewards(probe.slates))
        if key:
            self._fitted[key] = fitted
        if scores is not None and self._first_fit is None:
            self._first_fit = fitted
        return fitted

    def _diagnostics(self) -> Diagnostics:
        """Of the baseline's model or, without one, of the first that reads the items."""
        fitted = self._fitted.get("shared") or self._first_fit
        fitted, size = fitted or self._fit(self._scores(None), None), float(len(self._sample.rows))
        return {
            label: {"slates": size, **_held_out_fit(fitted[model_of(metric)][1])}
            for label, metric in at_level(self._metrics, "slot").items()
        }

    def _read(self, setting: Setting) -> None:
        rankers = self._logging, self._policies.get(self._baseline or "")
        self._logs = []
        for rows in self._parts:
            slates = self._slates.take(rows)
            slates = slates if self._logs else slates._with(weights=self._probe.weights)
            self._logs.append(Log(setting, slates, *(p and p.take(rows) for p in rankers)))

    def _side(self, name: str) -> Side:
        log, policy = self._logs[0], self._policies[name].take(self._probe.rows)
        weights = importance_weights(log.as_logged, policy, marginals=False)
        if weights.slate is None:
            weights = importance_weights(log.as_logged, policy, log.logging)
        return Side(log, policy, weights)

    def _scores(self, policy: Policy | None) -> Scores | None:
        log = self._logs[0]
        events = max(_events(log.slates, metric) for metric in self._rewards.values())
        return Scores.fit(log.slates, log.view.tables(policy), events) if log.is_whole else None

    def _candidates(self, scores: Scores | None, name: str | None) -> list[Candidates]:
        policy = None if name is None else self._policies[name]
        parts = zip(self._logs, self._parts, strict=True)
        return [Candidates(log.view, scores, policy and policy.take(rows)) for log, rows in parts]


_ByReward = dict[str, tuple[Stage, Modelled]]  # by `model_of`, each with its view of the probe


def _events(slates: Slates, metric: Metric) -> int:
    return int(np.count_nonzero(metric.rewards(slates)))


def _held_out_fit(modelled: Modelled) -> dict[str, float]:
    slates, rewards = modelled.predictor.view.slates, modelled.rewards
    share = slates.weights[:, None] * slates.shown / (slates.weights @ slates.lengths)
    constant = along(modelled.predictor.model.typical, slates.slot_positions)
    mse, constant_mse = (np.sum(share * (rewards - q) ** 2) for q in (modelled.logged.q, constant))
    return {
        "mse": float(mse),
        "constant_mse": float(constant_mse),
        "r2": float(divide(constant_mse - mse, constant_mse)),
        "mean_residual": float(np.sum(share * (rewards - modelled.logged.q))),
        "replaced_by_constant": float(modelled.is_blind),
    }
