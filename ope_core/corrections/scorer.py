"""The fitted models on one batch: what each estimator reads of them, by policy and metric."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ope_core.corrections.comparison import Comparison, Modelled
from ope_core.corrections.models import Models, model_of
from ope_core.corrections.sides import Log, Side
from ope_core.data.arrays import Array, dot
from ope_core.data.metrics import Metric
from ope_core.data.slates import Slates
from ope_core.errors import InputError
from ope_core.inference.tally import POSITION, Along, Terms
from ope_core.model.blocks import Reach
from ope_core.model.reward import Predictor
from ope_core.model.views import Candidates
from ope_core.policies import Policy
from ope_core.policies.weights import Weights


@dataclass(frozen=True)
class ModelOutput:
    """One policy and metric. All arrays are of the whole slates, `comparison.log.slates`."""

    comparison: Comparison
    error: float  # the posterior sd of the model's lift over the logged slates
    by_exposure: Array | None  # (n, L) e / e₀ of the shown items, if θ and both are known
    terms: Terms

    def predictions(self, reach: Reach) -> tuple[Array, Array]:
        """(n, L) q̂ of the logged slates, and its mean over the policy's, from that much of each."""
        modelled = self.comparison.modelled
        return modelled.logged.reading(reach), modelled.target(self.comparison.ours, reach)


class Scorer:
    def __init__(
        self,
        models: Models,
        slates: Slates,
        policies: Mapping[str, Policy],
        logging: Policy | None,
        weights: Mapping[str, Weights],
    ) -> None:
        self._models, self._policies, self._weights = models, policies, weights
        baseline = models.baseline
        self.log = Log(models.setting, slates, logging, policies.get(baseline or ""))
        self._baseline = None if baseline is None else self._side(baseline)
        self._shared: dict[str, Modelled] = {}

    def score(
        self, name: str, metrics: Mapping[str, Metric], lifts: bool
    ) -> Iterator[tuple[str, ModelOutput]]:
        """The terms of `recommended` come only with `lifts`. The baseline's are over the logger."""
        own = self._models.policies.get(name)
        if own is None or metrics.keys() - own.steps.keys():
            raise InputError(f"The Q model was not fitted for {name!r} and these metrics")
        is_baseline = self._baseline is not None and name == self._models.baseline
        ours = self._baseline if self._baseline and is_baseline else self._side(name)
        modelled = self._modelled(name, {model_of(m): m for m in metrics.values()})
        for label, metric in metrics.items():
            theirs = None if is_baseline else self._baseline
            comparison = Comparison(modelled[model_of(metric)], metric, ours, theirs)
            terms = comparison.terms(own.steps[label]) if lifts and comparison.families else {}
            by_exposure = None
            if "exposure" in comparison.families:
                terms |= self._exposure_terms(comparison)
                if self._models.measured is not None and metric.level == "slot":
                    by_exposure = comparison.families["exposure"].ours
            yield label, ModelOutput(comparison, own.steps[label].error, by_exposure, terms)

    def _modelled(self, name: str, rewards: Mapping[str, Metric]) -> dict[str, Modelled]:
        """Policies that rank by the logger's or the baseline's scores have one model."""
        own, view = self._models.policies[name], self.log.view
        shared = own.scores is not None and view.shares(own.scores)
        if shared and self._shared:
            return self._shared
        candidates = Candidates(view, own.scores, self._policies[name])
        found = {
            reward: Modelled(
                Predictor(own.rewards[reward], candidates), metric.rewards(view.slates)
            )
            for reward, metric in rewards.items()
        }
        if shared:
            self._shared = found
        return found

    def _side(self, name: str) -> Side:
        return Side(self.log, self._policies[name], self._weights[name])

    def _exposure_terms(self, comparison: Comparison) -> Terms:
        """randomised: u P(the logger shows another slate). impossible: u where it cannot show this
        one. curve/...: by position, u times 1, θ, θ as the log has it, and the sd of its log."""
        log, u, value = self.log, self.log.slates.weights, comparison.value
        possible = log.chances.min(axis=1) > 0
        terms: Terms = {
            "randomised": u * possible * (1 - log.chances.prod(axis=1)),
            "impossible": u * ~possible,
            "attention": u * dot(comparison.families["exposure"].alpha, log.view.theta),
            "unseen": u * value.unseen,
            "unseen_reward": u * value.unseen_reward,
            "unknown": u * value.unknown,
        }
        setting, measured = self._models.setting, self._models.measured
        if measured is not None and comparison.metric.level == "slot":
            curves = np.ones(len(setting.curve)), setting.curve, *measured
            for name, curve in zip(("weight", "theta", "measured", "sd"), curves, strict=True):
                terms[f"curve/{name}"] = Along(np.outer(u, curve), POSITION)
            terms["declared"] = np.full(len(u), setting.encoding.declared is not None)
        return {f"exposure/{name}": values for name, values in terms.items()}
