"""Fit the models that a `q_model` setting calls for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ope_core.data.encoding import Encoder, Levels, Numbers
from ope_core.data.metrics import Metric, as_sums, at_level
from ope_core.data.slates import Rows, Slates
from ope_core.errors import InputError, nearest
from ope_core.exposure.additive.model import AdditiveModel, SlateModel, fit_additive
from ope_core.exposure.features import Layout
from ope_core.exposure.fitting import SAMPLE as EXPOSURE_SAMPLE
from ope_core.exposure.fitting import fit_exposure
from ope_core.exposure.model import ExposureModel, RewardModel, declared_curve
from ope_core.exposure.poisson import Posterior
from ope_core.exposure.scores import Scale, Scores
from ope_core.policies import Policy
from ope_core.policies.base import sized
from ope_core.policies.weights import Weights, importance_weights
from ope_core.q import storage
from ope_core.q.chain import FitLink, Link, Values, fit_chain, next_items
from ope_core.q.design import Design
from ope_core.q.paper_tree import PaperTree
from ope_core.q.regressor import RegressorLink
from ope_core.q.slot_model import SAMPLE, Diagnostics, SlotModel

PAPER_SAMPLE = 200_000


@dataclass(frozen=True)
class FittedQ:
    """The slot model, on which `recommended` always rests, and the chains of a `q_model`."""

    kind: str  # "default", "paper", "zero" or "regressor"
    slot_model: SlotModel | None
    whole_model: SlotModel | None  # also sees the items below; fitted only if they seem to matter
    chains: dict[str, dict[str, list[Link]]]  # by policy and metric
    diagnostics: Diagnostics  # by metric: the slot model's held-out fit
    rollouts: int  # for each slate and policy: more where the log is small
    seed: int
    exposure: ExposureModel | None = None  # where people look, if the logger is declared
    additive: AdditiveModel | None = None  # of the rewards that belong to the whole slate

    def to_bytes(self) -> bytes:
        return storage.dumps(self)

    @classmethod
    def from_bytes(cls, data: bytes) -> "FittedQ":
        parts = SlotModel, Design, Encoder, Numbers, Levels, PaperTree, RegressorLink
        exposure = ExposureModel, RewardModel, Layout, Scores, Scale, Posterior
        return storage.loads(data, (cls, *parts, *exposure, AdditiveModel, SlateModel))


@dataclass
class Memo:
    """Work that fitting and scoring share when the sample is the whole log."""

    weights: dict[str, Weights] = field(default_factory=dict)
    chain_values: dict[tuple[str, str], Values] = field(default_factory=dict)

    def take(self, rows: Rows) -> "Memo":
        def cut(weights: Weights) -> Weights:
            arrays = {k: w[rows] for k, w in vars(weights).items() if isinstance(w, np.ndarray)}
            return replace(weights, **arrays)  # type: ignore[arg-type]

        chains = {key: (a[rows], b[rows]) for key, (a, b) in self.chain_values.items()}
        return Memo({name: cut(weights) for name, weights in self.weights.items()}, chains)


def sample_size(q_model: Any, exposure: bool = False) -> int:
    """The most slates worth fitting on, with or without a model for `exposure`."""
    if _kind(q_model) == "default" or q_model == "zero":
        return EXPOSURE_SAMPLE if exposure else SAMPLE
    return PAPER_SAMPLE if q_model == "paper" else SAMPLE


def fit_q(
    sample: Slates,
    policies: Mapping[str, Policy],
    metrics: Mapping[str, Metric],
    q_model: Any = "default",
    logging: Policy | None = None,
    seed: int = 0,
    *,
    needs: Collection[str] = ("q_model", "slot_model", "exposure"),
    memo: Memo | None = None,
    baseline: str | None = None,
    position_bias: ArrayLike | None = None,
) -> FittedQ:
    """Fit `q_model`: "default", "paper", "zero" or a scikit-learn regressor.

    All but "paper" are cross-fitted over folds of buckets, so a slate, in the sample or not, is
    scored by a model that has not seen its user. A model that is not in `needs` is skipped.

    With `logging` it also fits where people look, or takes that from `position_bias`, and a reward
    model for each policy's lift over `baseline`.
    """
    kind, modelled, memo = _kind(q_model), "q_model" in needs, memo or Memo()
    if not (isinstance(seed, int | np.integer) and 0 <= seed < 2**32):
        raise InputError(f"seed must be a whole number from 0 to 2**32 - 1, not {seed!r}")
    if not len(sample):
        raise InputError("There are no slates to fit a Q model on")
    sample, metrics = as_sums(sized(sample, *policies.values(), logging), metrics)
    require_baseline(baseline, policies)
    declared = None if position_bias is None else declared_curve(position_bias, sample)
    slot_model = whole_model = exposure = additive = None
    whole, metrics = at_level(metrics, "slate"), at_level(metrics, "slot")
    if metrics and "exposure" in needs and logging is not None and sample.positions is None:
        rewards = list(dict.fromkeys(metric.reward for metric in metrics.values()))
        stops = {metric.reward for metric in metrics.values() if metric.first_only}
        exposure = fit_exposure(sample, policies, rewards, logging, baseline, declared, stops)
    diagnostics: Diagnostics = {name: {} for name in metrics}
    default = "slot_model" in needs or (modelled and kind == "default")
    if whole and default:
        curve = exposure.curve if exposure else declared
        additive = fit_additive(sample, policies, whole, logging, baseline, curve, seed)
    if metrics and default:
        from ope_core.q.slot_fit import fit_slot_models

        slot_model, whole_model, diagnostics = fit_slot_models(sample, policies, metrics, seed)

    chains: dict[str, dict[str, list[Link]]] = {}
    if modelled and kind in ("paper", "regressor"):
        fit_link: FitLink = PaperTree.fit
        if kind == "regressor":
            fit_link = partial(RegressorLink.fit, q_model, Encoder.fit(sample), seed)
        for name, policy in policies.items():
            slot_level = sample.positions is not None
            weights = memo.weights.get(name)
            weights = weights or importance_weights(sample, policy, logging, marginals=slot_level)
            w = weights.marginal if slot_level else weights.prefix
            first = np.arange(1)
            if w is None or next_items(sample.take(first), policy.take(first), 0) is None:
                continue
            chains[name] = {}
            for label, metric in metrics.items():
                gains = metric.alpha(sample) * metric.rewards(sample)
                fitted = fit_chain(sample, policy, gains, w, fit_link)
                chains[name][label], memo.chain_values[name, label] = fitted
    rollouts = 2 ** int(np.clip(np.log2(50_000 / len(sample)), 1, 4))
    return FittedQ(
        kind, slot_model, whole_model, chains, diagnostics, rollouts, int(seed), exposure, additive
    )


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
