"""Fit the models that a `q_model` setting calls for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ope_core.corrections.comparison import NewtonStep
from ope_core.corrections.models import SAMPLE, Diagnostics, Fitting, Models, PolicyModel
from ope_core.data.encoding import Encoder, Levels, Numbers
from ope_core.data.metrics import Metric, as_sums, at_level
from ope_core.data.slates import Slates
from ope_core.errors import InputError, nearest
from ope_core.model.requests import Encoding, declared_curve
from ope_core.model.reward import RewardModel
from ope_core.model.scores import Scale, Scores, scores_of
from ope_core.model.views import Setting
from ope_core.policies import Policy
from ope_core.policies.base import sized
from ope_core.policies.weights import importance_weights
from ope_core.q import storage
from ope_core.q.chain import FitLink, Link, fit_chain, next_items
from ope_core.q.paper_tree import PaperTree
from ope_core.q.regressor import RegressorLink

PAPER_SAMPLE, CHOSEN_FROM = 200_000, 150_000


@dataclass(frozen=True)
class FittedQ:
    """The reward models, on which `recommended` always rests, and the chains of a `q_model`."""

    kind: str  # "default", "paper", "zero" or "regressor"
    models: Models | None
    chains: dict[str, dict[str, list[Link]]]  # by policy and metric
    diagnostics: Diagnostics  # by metric: the reward model's held-out fit
    chains_read_logger: bool = False  # whether a regressor saw the logger's scores
    earlier: dict[str, Any] = field(default_factory=dict)  # an older format's models, as data

    def to_bytes(self) -> bytes:
        return storage.dumps(self)

    @classmethod
    def from_bytes(cls, data: bytes) -> "FittedQ":
        chains = Encoder, Numbers, Levels, PaperTree, RegressorLink
        models = Models, PolicyModel, Setting, Encoding, Scores, Scale, RewardModel, NewtonStep
        number, found = storage.loads(data, (cls, *chains, *models), lasting=chains)
        if number == storage.FORMAT:
            return found
        return cls(found["kind"], None, found["chains"], found["diagnostics"], earlier=found)

    def only(self, names: Collection[str]) -> "FittedQ":
        """Without the models and chains of other policies."""
        models = self.models
        if models:
            kept = {name: own for name, own in models.policies.items() if name in names}
            models = replace(models, policies=kept)
        chains = {name: own for name, own in self.chains.items() if name in names}
        return replace(self, models=models, chains=chains)

    def for_chain(self, slates: Slates, policy: Policy, logging: Policy | None) -> Slates:
        """A regressor also reads the scores of the logger and of its own policy."""
        if self.kind != "regressor":
            return slates
        rankers = [logging, policy] if logging and self.chains_read_logger else [policy]
        tables = [table.values for ranker in rankers for table in scores_of(slates, ranker)]
        return slates.with_features([np.where(np.isinf(x), np.nan, x) for x in tables])


def sample_size(q_model: Any) -> int:
    """The most slates worth giving to `fit_q`. The reward model chooses among them."""
    return {"paper": PAPER_SAMPLE, "regressor": SAMPLE}.get(_kind(q_model), CHOSEN_FROM)


def fit_q(
    sample: Slates,
    policies: Mapping[str, Policy],
    metrics: Mapping[str, Metric],
    q_model: Any = "default",
    logging: Policy | None = None,
    seed: int = 0,
    *,
    needs: Collection[str] = ("q_model", "reward_model"),
    baseline: str | None = None,
    position_bias: ArrayLike | None = None,
    night: int | None = None,
    known: FittedQ | None = None,
) -> FittedQ:
    """Fit `q_model`: "default", "paper", "zero" or a scikit-learn regressor.

    All but "paper" are cross-fitted over folds of buckets, so a slate, in the sample or not, is
    scored by a model that has not seen its user. A model that is not in `needs` is skipped.

    night: the number of slates that will be scored, if `sample` is only some of them.
    known: a fit with the same arguments but for `policies`. Only those that it lacks are fitted.
    """
    kind = _kind(q_model)
    if not (isinstance(seed, int | np.integer) and 0 <= seed < 2**32):
        raise InputError(f"seed must be a whole number from 0 to 2**32 - 1, not {seed!r}")
    if not len(sample):
        raise InputError("There are no slates to fit a Q model on")
    sample, metrics = as_sums(sized(sample, *policies.values(), logging), metrics)
    require_baseline(baseline, policies)
    declared = None if position_bias is None else declared_curve(position_bias, sample)
    by_slot = at_level(metrics, "slot")
    q = known or FittedQ(kind, None, {}, {name: {} for name in by_slot}, logging is not None)
    if "reward_model" in needs or ("q_model" in needs and kind == "default"):
        fitting = Fitting(sample, policies, metrics, logging, baseline, night or len(sample))
        if q.models:
            q = replace(q, models=fitting.extend(q.models))
        else:
            models, diagnostics = fitting.fit(declared, int(seed))
            q = replace(q, models=models, diagnostics=diagnostics)
    if "q_model" not in needs or kind not in ("paper", "regressor"):
        return q

    chains, slot_level, first = dict(q.chains), sample.positions is not None, np.arange(1)
    for name, policy in policies.items():
        if name in chains:
            continue
        weights = importance_weights(sample, policy, logging, marginals=slot_level)
        w = weights.marginal if slot_level else weights.prefix
        if w is None or next_items(sample.take(first), policy.take(first), 0) is None:
            continue
        seen = q.for_chain(sample, policy, logging)
        fit_link: FitLink = PaperTree.fit
        if kind == "regressor":
            fit_link = partial(RegressorLink(Encoder.fit(seen), [], seed).fit, q_model)
        chains[name] = {
            label: fit_chain(seen, policy, m.alpha(sample) * m.rewards(sample), w, fit_link)
            for label, m in by_slot.items()
        }
    return replace(q, chains=chains)


def require_baseline(baseline: str | None, policies: Mapping[str, Policy]) -> None:
    if baseline is not None and not (isinstance(baseline, str) and baseline in policies):
        raise InputError(
            f"baseline must name one of the policies, not {baseline!r}. "
            + nearest(str(baseline), policies)
        )


def _kind(q_model: Any) -> str:
    if isinstance(q_model, str) and q_model in ("default", "paper", "zero"):
        return q_model
    methods = all(hasattr(q_model, name) for name in ("fit", "predict", "get_params"))
    if methods and not isinstance(q_model, type):
        return "regressor"
    raise InputError(
        f"q_model is {q_model!r}: give 'default', 'paper', 'zero' or a scikit-learn regressor, "
        "such as Ridge()"
    )
