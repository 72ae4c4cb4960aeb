"""Fit, score and report in one call, for logs that fit in memory."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ope_core.data.arrays import Array, shaped
from ope_core.data.metrics import Metric
from ope_core.data.slates import Slates
from ope_core.diagnostics.calibration import judge_propensities, tally_propensities
from ope_core.diagnostics.support import Support, SupportLimits, summarise_support, tally_support
from ope_core.errors import InputError
from ope_core.estimators import selected
from ope_core.policies import Mixture, Policy
from ope_core.policies.base import sized
from ope_core.policies.scored import Scored
from ope_core.policies.weights import importance_weights, with_logger
from ope_core.q.fitted import Memo, fit_q
from ope_core.report import Estimate, PolicyResult, on_policy, report
from ope_core.scoring import needs_marginals, tally_policies


class Evaluation(Mapping[str, PolicyResult]):
    """Each policy's result on the first metric.

    by_metric: metric -> policy -> result.
    on_policy: metric -> the logging policy's own value.
    diagnostics: metric -> the held-out fit of the default Q model.
    """

    def __init__(
        self,
        by_metric: Mapping[str, Mapping[str, PolicyResult]],
        on_policy: Mapping[str, Estimate],
        diagnostics: Mapping[str, Mapping[str, float]],
    ) -> None:
        self.by_metric, self.on_policy, self.diagnostics = by_metric, on_policy, diagnostics
        self._primary = next(iter(by_metric.values()))

    def __getitem__(self, policy: str) -> PolicyResult:
        return self._primary[policy]

    def __iter__(self) -> Iterator[str]:
        return iter(self._primary)

    def __len__(self) -> int:
        return len(self._primary)

    def __repr__(self) -> str:
        return "\n\n".join(
            f"{policy}, {metric}: {result!r}"
            for metric, results in self.by_metric.items()
            for policy, result in results.items()
        )


def evaluate(
    slates: Slates,
    policies: Mapping[str, Policy],
    logging: Policy | None = None,
    q_model: Any = "default",
    *,
    metrics: Mapping[str, Metric] | None = None,
    estimators: Collection[str] | None = None,
    limits: SupportLimits | None = None,
    seed: int = 0,
) -> Evaluation:
    """Estimate what each of `policies` would have earned on the requests behind `slates`.

    logging: the policy that made the log. It gives marginals, and so IIPS, and exact support.
    q_model: the Q̂ of `cdr`, `dr` and `dm`: "default", "paper", "zero" or a scikit-learn regressor.
    metrics: by default, the sum of each reward in `slates`.
    estimators: the names to compute; by default all that the log identifies. Without
        "recommended", the tests of behaviour and of the propensities are skipped too.
    """
    wanted = selected(estimators)
    metrics = {name: Metric(name) for name in slates.rewards} if metrics is None else metrics
    _require("policies", policies, Policy)
    _require("metrics", metrics, Metric)
    if logging is not None:
        _require("logging", {"logging": logging}, Policy)
    if not len(slates):
        raise InputError("There are no slates to estimate from")

    slates = sized(slates, *policies.values(), logging)
    if "recommended" in wanted or q_model not in ("paper", "zero"):
        slates = _with_scores(slates, [*policies.values(), logging])
    marginals = needs_marginals(slates, wanted)
    complete = with_logger(slates, logging, marginals=marginals)
    memo = Memo()
    for name, policy in policies.items():
        memo.weights[name] = importance_weights(complete, policy, marginals=marginals)
    q = fit_q(complete, policies, metrics, q_model, seed=seed, estimators=wanted, memo=memo)
    tallies = tally_policies(complete, policies, metrics, q, estimators=wanted, memo=memo)

    results: dict[str, dict[str, PolicyResult]] = {metric: {} for metric in metrics}
    supports = _supports(slates, policies, logging, memo, limits, audit="recommended" in wanted)
    for name, support in supports.items():
        for metric in metrics:
            tally = tallies[name, metric]
            results[metric][name] = report(tally, support, len(policies), estimators=wanted)
    logged = {metric: on_policy(tallies[next(iter(policies)), metric]) for metric in metrics}
    return Evaluation(results, logged, q.diagnostics)


def _supports(
    slates: Slates,
    policies: Mapping[str, Policy],
    logging: Policy | None,
    memo: Memo,
    limits: SupportLimits | None,
    audit: bool,
) -> dict[str, Support]:
    """With `audit`, false propensities, which would block a night, leave no policy supported."""
    tallies = {
        name: tally_support(slates, policy, logging, weights=memo.weights[name], probes=audit)
        for name, policy in policies.items()
    }
    findings = judge_propensities(tally_propensities(slates, logging), tallies) if audit else []
    faults = tuple(
        replace(finding, consequence="unsupported")
        for finding in findings
        if finding.consequence == "block" and not finding.passed
    )
    supports = {
        name: summarise_support(t, limits or SupportLimits()) for name, t in tallies.items()
    }
    return {name: replace(s, findings=faults + s.findings) for name, s in supports.items()}


def _require(name: str, values: Any, kind: type) -> None:
    if not isinstance(values, Mapping) or not values:
        raise InputError(f"{name} must be a dict of at least one name: {kind.__name__}")
    for key, value in values.items():
        if not isinstance(value, kind):
            raise InputError(f"{key!r} must be a {kind.__name__}, not {type(value).__name__}")


def _with_scores(slates: Slates, policies: list[Policy | None]) -> Slates:
    """The policies' scores as the last item features: a ranker's score is its best predictor."""
    columns: list[Array] = []
    for scores in _scores(policies):
        shaped("scores", scores, (len(slates), slates.n_candidates), (slates.n_candidates,))
        if not any(np.array_equal(scores, column) for column in columns):
            columns.append(scores)
    if not columns:
        return slates
    if slates.item_features is not None:
        features = slates.item_features
        features = features[0] if features.strides[0] == 0 else features
        columns = [*np.moveaxis(features, -1, 0), *columns]
    return slates.replace(item_features=np.stack(np.broadcast_arrays(*columns), axis=-1))


def _scores(policies: Collection[Policy | None]) -> Iterator[Array]:
    for policy in policies:
        if isinstance(policy, Scored) and policy.n_candidates:
            yield policy.scores
        elif isinstance(policy, Mixture):
            yield from _scores(policy.policies)
