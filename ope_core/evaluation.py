"""Fit, score and report in one call, for logs that fit in memory; and pool such results."""

import hashlib
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ope_core.corrections.models import Diagnostics
from ope_core.data.hashing import BUCKETS
from ope_core.data.metrics import Metric, ratios
from ope_core.data.slates import Slates
from ope_core.diagnostics.calibration import PropensityLimits, propensity_faults, tally_propensities
from ope_core.diagnostics.findings import Finding
from ope_core.diagnostics.support import SupportLimits, summarise_support, tally_support
from ope_core.errors import InputError
from ope_core.estimators import needs, selected
from ope_core.estimators.recommended.evidence import accepted
from ope_core.inference.sequential import Look
from ope_core.inference.tally import Tally, Unavailable, UnlikeTallies
from ope_core.inference.verdicts import Rules
from ope_core.model.requests import declared_curve
from ope_core.policies import Mixture, Policy
from ope_core.policies.padding import padded
from ope_core.policies.weights import (
    logged_propensities,
    recompute_propensities,
    with_marginals,
)
from ope_core.q.fitted import FittedQ, fit_q, require_baseline
from ope_core.report import Estimate, PolicyResult, on_policy, report
from ope_core.scoring import Inputs, tally_policies


@dataclass(frozen=True)
class _Setup:
    """What must agree for two evaluations to pool. Policies are described without their scores."""

    policies: Mapping[str, str]
    logging: str | None
    metrics: Mapping[str, Metric]
    propensities: str
    estimators: tuple[str, ...]
    limits: SupportLimits
    baseline: str | None
    accept: str
    position_bias: tuple[float, ...] | None


@dataclass(frozen=True)
class _Totals:
    """All that an evaluation keeps of its logs."""

    setup: _Setup
    tallies: Mapping[tuple[str, ...], Tally]
    sizes: Mapping[str, int]  # the slates of each log, in order, by its fingerprint
    impossible: int  # slates left out, as the declared logger could not have shown them
    numbered: int  # slates of short logs with no users, whose buckets are their row numbers

    def __add__(self, other: "_Totals") -> "_Totals":
        for name, ours in vars(self.setup).items():
            if ours != (theirs := getattr(other.setup, name)):
                raise UnlikeTallies(
                    f"These evaluations cannot be combined, as they differ in {name}: {ours} "
                    f"against {theirs}. Evaluate each log with the same arguments."
                )
        if self.sizes.keys() & other.sizes.keys():
            raise InputError("The same log is in two of these evaluations. Give each log once.")
        # Number the rows on, or the first slates of all logs would count as one user's.
        shift = self.numbered if other.numbered == sum(other.sizes.values()) else 0
        return _Totals(
            self.setup,
            {key: tally + other.tallies[key].rolled(shift) for key, tally in self.tallies.items()},
            {**self.sizes, **other.sizes},
            self.impossible + other.impossible,
            self.numbered + other.numbered,
        )


class Evaluation(Mapping[str, PolicyResult]):
    """Each policy's result on the first metric.

    by_metric: metric -> policy -> result.
    on_policy: metric -> the logging policy's own value, but for a ratio with a denominator near 0.
    diagnostics: metric -> the held-out fit of the default Q model.
    """

    def __init__(self, totals: _Totals, diagnostics: Diagnostics, horizon: int | None) -> None:
        self._totals, self.diagnostics = totals, diagnostics
        setup, tallies = totals.setup, totals.tallies
        look = Look(tuple(totals.sizes.values()), horizon)
        weights = {name: tallies["support", name] for name in setup.policies}
        faults = _impossible_slates(totals) + propensity_faults(
            tallies["propensities",], weights, PropensityLimits(), pooled=look.number > 1
        )
        self.by_metric: dict[str, dict[str, PolicyResult]] = {name: {} for name in setup.metrics}
        self.on_policy: dict[str, Estimate] = {}
        supports = {name: summarise_support(t, setup.limits, faults) for name, t in weights.items()}
        comparisons = max(len(supports) - (setup.baseline is not None), 1)
        for name, support in supports.items():
            for metric, results in self.by_metric.items():
                tally = tallies["policy", name, metric]
                results[name] = report(
                    tally,
                    support,
                    Rules(comparisons, look, setup.accept, setup.metrics[metric].better),
                    estimators=setup.estimators,
                    baseline_support=None if setup.baseline is None else supports[setup.baseline],
                )
                with suppress(Unavailable):
                    self.on_policy[metric] = self.on_policy.get(metric) or on_policy(tally)
        self._primary = next(iter(self.by_metric.values()))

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
    baseline: str | None = None,
    accept: str = "exposure",
    position_bias: ArrayLike | None = None,
) -> Evaluation:
    """Estimate what each of `policies` would have earned on the requests behind `slates`.

    logging: the policy that made the log. It gives marginals, exposures and exact support.
    q_model: the Q̂ of `cdr`, `dr` and `dm`: "default", "paper", "zero" or a scikit-learn regressor.
    metrics: by default, the sum of each reward in `slates`.
    estimators: the names to compute; by default all that the log identifies. Without
        "recommended", the tests of behaviour and of the propensities are skipped too.
    baseline: one of `policies`. Lifts and verdicts are against it, and not the logged rewards.
    accept: the weakest evidence on which a verdict may rest: "weights", "exposure" or "model".
    position_bias: how much each position is looked at. By default it is estimated from the log.
    """
    wanted = tuple(selected(estimators))
    metrics = default_metrics(slates) if metrics is None else metrics
    _require("policies", policies, Policy)
    _require("metrics", metrics, Metric)
    ratios(metrics)
    if logging is not None:
        _require("logging", {"logging": logging}, Policy)
    if not len(slates):
        raise InputError("There are no slates to estimate from")
    require_baseline(baseline, policies)
    accepted(accept)
    curve = None if position_bias is None else declared_curve(position_bias, slates)

    kinds = logged_propensities(slates)
    setup = _Setup(
        {name: _describe(policy) for name, policy in policies.items()},
        None if logging is None else _describe(logging),
        dict(metrics),
        next(iter(kinds), "none"),
        wanted,
        limits or SupportLimits(),
        baseline,
        accept,
        None if curve is None else tuple(curve.tolist()),
    )
    is_small = len(slates) < BUCKETS and not slates.has_users
    numbered = is_small and (slates.keys == np.arange(len(slates))).all()
    log = padded(slates, policies, logging)
    inputs = Inputs(log.slates, log.policies, log.logging)
    if not kinds:
        inputs = _with_recomputed_propensities(inputs)
    slates = inputs.slates
    q = fit_q(
        with_marginals(slates, inputs.logging) if slates.propensities is None else slates,
        inputs.policies,
        metrics,
        q_model,
        inputs.logging,
        seed,
        needs=needs(wanted),
        baseline=baseline,
        position_bias=curve,
    )
    tallies: dict[tuple[str, ...], Tally] = {}
    for _, chunk in inputs.chunks(q):
        for key, tally in _tallies(chunk, q, setup).items():
            tallies[key] = tallies[key] + tally if key in tallies else tally
    sizes, impossible = {_fingerprint(slates): len(slates)}, len(log.slates) - len(slates)
    totals = _Totals(setup, tallies, sizes, impossible, len(slates) if numbered else 0)
    return Evaluation(totals, q.diagnostics, None)


def _with_recomputed_propensities(inputs: Inputs) -> Inputs:
    """Without the slates that the declared logger could not have shown."""
    if inputs.logging is None:
        return inputs
    slates, possible = recompute_propensities(inputs.slates, inputs.logging)
    if not possible.any():
        raise InputError("`logging` could not have shown any of these slates. Correct it.")
    inputs = replace(inputs, slates=slates)
    return inputs if possible.all() else inputs.take(np.flatnonzero(possible))


def _tallies(inputs: Inputs, q: FittedQ, setup: _Setup) -> dict[tuple[str, ...], Tally]:
    """All from one chunk, so that each policy's probabilities are worked out once."""
    slates, logging, audit = inputs.slates, inputs.logging, "recommended" in setup.estimators
    tallies: dict[tuple[str, ...], Tally] = {
        ("support", name): tally_support(slates, policy, logging, probes=audit)
        for name, policy in inputs.policies.items()
    }
    tallies["propensities",] = tally_propensities(slates, logging) if audit else Tally()
    given = slates, inputs.policies, setup.metrics, q, logging
    scored = tally_policies(*given, estimators=setup.estimators, baseline=setup.baseline)
    return tallies | {("policy", *key): tally for key, tally in scored.items()}


def combine(evaluations: Iterable[Evaluation], horizon: int | None = None) -> Evaluation:
    """Pool results of `evaluate` on different logs, in the order in which they were logged.

    horizon: the verdicts stay valid when they are read after each of so many logs, and are
        stricter past it. Without it they are valid for one reading.

    `diagnostics` are those of the last. The result can be combined again.
    """
    given = list(evaluations) if isinstance(evaluations, Iterable) else []
    if not given or not all(isinstance(evaluation, Evaluation) for evaluation in given):
        raise InputError("evaluations must be a list of one or more results of `evaluate`")
    totals = reduce(_Totals.__add__, (evaluation._totals for evaluation in given))
    return Evaluation(totals, given[-1].diagnostics, horizon)


def default_metrics(slates: Slates) -> dict[str, Metric]:
    """The sum of each reward."""
    return {
        k: Metric(k, level="slot" if r.ndim > 1 else "slate") for k, r in slates.rewards.items()
    }


def _impossible_slates(totals: _Totals) -> tuple[Finding, ...]:
    if not (count := totals.impossible):
        return ()
    share = count / (count + sum(totals.sizes.values()))
    message = (
        f"{count:,} slates ({share:.1%}) were left out, as the declared logging policy could not "
        "have shown them. Correct the declaration, or log the propensities."
    )
    limit = PropensityLimits().max_mismatch
    fault = Finding("unusable_propensities", share, None, limit, "unsupported", message)
    return (replace(fault, high=0.0, consequence="warn") if fault.passed else fault,)


def _require(name: str, values: object, kind: type) -> None:
    if not isinstance(values, Mapping) or not values:
        raise InputError(f"{name} must be a dict of at least one name: {kind.__name__}")
    for key, value in values.items():
        if not isinstance(value, kind):
            raise InputError(f"{key!r} must be a {kind.__name__}, not {type(value).__name__}")


def _describe(policy: Policy) -> str:
    if isinstance(policy, Mixture):
        parts = zip(policy.weights, policy.policies, strict=True)
        return " + ".join(f"{weight:g} {_describe(part)}" for weight, part in parts)
    values = {k: getattr(policy, k, None) for k in ("temperature", "epsilon", "top_k", "repeats")}
    settings = [f"{k}={v:g}" for k, v in values.items() if v is not None and np.ndim(v) == 0]
    return f"{type(policy).__name__}({', '.join(settings)})"


def _fingerprint(slates: Slates) -> str:
    """Equal for a log that is evaluated twice. Logs with few rewards may be equal by chance."""
    rewards = list(slates.rewards.values())
    if all(np.count_nonzero(np.diff(r, axis=0)) < 40 for r in rewards):
        return uuid.uuid4().hex
    digest = hashlib.sha256()
    for values in (slates.items, slates.buckets, *rewards):
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()
