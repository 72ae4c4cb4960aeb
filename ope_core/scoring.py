"""A batch of slates becomes tallies: each estimator's own sums, and those that all may read.

With u the down-sampling weight, and w each family of importance weights, the shared ones are:

    slates, weight, logged          counts, Σ u, and Σ u α r
    alpha, square                   Σ u α by position, and Σ (u α)²
    size, size_square               Σ u α |r| and Σ u α r²
    <family>/weight                 Σ u w α by position; for whole slates, Σ u w
    <family>/square, /gap           Σ (u w α)² and Σ (u (w − 1) α)²
    conflicts                       the slates whose slots disagree on a reward of the whole slate
    certainty                       Σ u, and that times the chance that two draws of the first free
                                    slot agree, under the policy and under the logger
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from ope_core.corrections.scorer import Scorer
from ope_core.data.arrays import Array, dot
from ope_core.data.metrics import Metric, as_sums, at_level, ratios
from ope_core.data.slates import Rows, Slates
from ope_core.diagnostics.probes import slot_distribution
from ope_core.errors import InputError
from ope_core.estimators import needs, selected
from ope_core.estimators.base import OF_THE_SLATE
from ope_core.estimators.batch import FAMILIES, Batch, Chain
from ope_core.estimators.ratio import joined
from ope_core.inference.tally import POSITION, Along, Axis, Tally, Terms
from ope_core.policies import Policy
from ope_core.policies.base import sized
from ope_core.policies.pairs import PseudoInverse
from ope_core.policies.served import as_served
from ope_core.policies.weights import Weights, importance_weights, with_marginals
from ope_core.q.chain import chain_values
from ope_core.q.fitted import FittedQ, require_baseline

CHUNK = 2**16  # slots scored at once
CHUNK_CELLS = 2**21  # and slates times candidates, which bounds the memory
MODEL_CELLS = 2**18  # the same under a reward model, with its many columns for each
NO_LOGGER = "it needs the logger's probabilities of slates not shown: declare the logging policy"

Tallies = dict[tuple[str, str], Tally]  # by policy and metric


def tally_logged(slates: Slates, metrics: Mapping[str, Metric]) -> dict[str, Tally]:
    """An arm's own rewards, for `on_policy`. It needs no propensities or candidates."""
    slates, sums = as_sums(slates, metrics)
    found = {name: _Rewards(slates, metric).alone() for name, metric in sums.items()}
    return found | {name: joined(found[a], found[b]) for name, (a, b) in ratios(metrics).items()}


def tally_policies(
    slates: Slates,
    policies: Mapping[str, Policy],
    metrics: Mapping[str, Metric],
    q: FittedQ,
    logging: Policy | None = None,
    *,
    estimators: Collection[str] | None = None,
    baseline: str | None = None,
) -> Tallies:
    """A tally for each (policy, metric), for `report`. Tallies of batches and nights add.

    With a `baseline`, which `q` must have been fitted for, each tally holds the baseline's too.
    """
    scoring = Scoring(metrics, q, estimators, baseline)
    found = scoring.by_code(np.zeros(len(slates), np.int64), Inputs(slates, policies, logging))
    return found.get(0) or {(policy, metric): Tally() for policy in policies for metric in metrics}


@dataclass(frozen=True)
class Inputs:
    """Slates, with the policies on those very rows."""

    slates: Slates
    policies: Mapping[str, Policy]
    logging: Policy | None

    def take(self, rows: Rows) -> "Inputs":
        policies = {name: policy.take(rows) for name, policy in self.policies.items()}
        return Inputs(self.slates.take(rows), policies, self.logging and self.logging.take(rows))

    def chunks(self, q: FittedQ, order: Array | None = None) -> Iterator[tuple[Rows, "Inputs"]]:
        """The rows that are scored at once, and their inputs, whose slates are `remembering`."""
        slates = sized(self.slates, *self.policies.values(), self.logging)
        cells = MODEL_CELLS if q.models else CHUNK_CELLS
        most = max(min(CHUNK // slates.n_slots, cells // (slates.n_candidates or 1)), 1)
        count = ceil(len(slates) / most)
        for k in range(count):
            start, end = len(slates) * k // count, len(slates) * (k + 1) // count
            rows = slice(start, end) if order is None else order[start:end]
            part = replace(self, slates=slates)
            if count > 1 or order is not None:  # else keep what these objects remember
                part = part.take(rows)
            yield rows, replace(part, slates=part.slates.remembering())


@dataclass(frozen=True)
class Scoring:
    """What is summed, with the arguments of `tally_policies`.

    score_baseline: False leaves out the baseline's own sums, for a caller who has them already.
    """

    metrics: Mapping[str, Metric]
    q: FittedQ
    estimators: Collection[str] | None = None
    baseline: str | None = None
    score_baseline: bool = True

    def by_code(self, codes: Array, inputs: Inputs) -> dict[int, Tallies]:
        """`tally_policies` of the slates with each of `codes` (n,), scored in one pass."""
        require_baseline(self.baseline, inputs.policies)
        if self.q.models and self.q.models.baseline != self.baseline:
            raise InputError(f"The Q model was fitted for the baseline {self.q.models.baseline!r}")
        names = [name for name in inputs.policies if self.score_baseline or name != self.baseline]
        order = np.argsort(codes, kind="stable") if (np.diff(codes) < 0).any() else None
        found: dict[int, Tallies] = {}
        for rows, chunk in inputs.chunks(self.q, order):
            for key, by_code in self._tallies(chunk, names, codes[rows]):
                for code, tally in by_code.items():
                    own = found.setdefault(code, {})
                    own[key] = own[key] + tally if key in own else tally
        return {code: self._joined(own, names) for code, own in found.items()}

    def _joined(self, sums: Tallies, policies: Collection[str]) -> Tallies:
        """With the ratios' tallies, and the baseline's inside each."""
        for label, (top, bottom) in ratios(self.metrics).items():
            sums = sums | {(p, label): joined(sums[p, top], sums[p, bottom]) for p in policies}
        tallies = {(p, metric): sums[p, metric] for p in policies for metric in self.metrics}
        if self.baseline is None or not self.score_baseline:
            return tallies
        return {
            key: own.holding("baseline", tallies[self.baseline, key[1]])
            for key, own in tallies.items()
        }

    def _tallies(
        self, chunk: Inputs, names: Collection[str], codes: Array
    ) -> Iterator[tuple[tuple[str, str], dict[int, Tally]]]:
        policies, logging, q = chunk.policies, chunk.logging, self.q
        slates, metrics = as_sums(chunk.slates, self.metrics)
        wanted = selected(self.estimators)
        about = {k: value for estimator in wanted.values() for k, value in estimator.about.items()}
        about["viewed_only"] = str(slates.viewed_only and slates.n_slots)
        # Marginal weights are the dearest to work out.
        marginals = slates.propensities is None or "marginals" in needs(wanted)
        slates = with_marginals(slates, logging) if marginals else slates
        rewards = {label: _Rewards(slates, metric) for label, metric in metrics.items()}
        every = {k: importance_weights(slates, p, marginals=marginals) for k, p in policies.items()}
        scorer = q.models and Scorer(q.models, slates, policies, logging, every)
        served = as_served(slates, logging) if at_level(metrics, "slate") else None
        inverse = None
        if logging and served and "pseudo_inverse" in needs(wanted):
            inverse = PseudoInverse(served, logging)
        for name in names:
            policy = policies[name]
            scored = dict(scorer.score(name, metrics, "recommended" in wanted)) if scorer else {}
            certainty = _certainty(slates, policy) if scorer else {}
            by_pairs = inverse.weights(policy) if inverse else NO_LOGGER
            for label, metric in metrics.items():
                usable, own = _weights_for(metric, every[name], slates), rewards[label]
                reasons = {**usable.reasons, "exposure": _why_no_exposure(slates, logging, q)}
                batch = Batch(
                    slates, policy, logging, metric, usable, own.r, own.alpha, scored.get(label)
                )
                if isinstance(by_pairs, str):
                    reasons["pseudo_inverse"] = by_pairs
                elif metric.level == "slate":
                    batch = replace(batch, pseudo_inverse=by_pairs)
                if q.kind != "default":
                    batch = replace(batch, q_model=q.kind, chain=_chain(q, name, label, batch))
                terms = certainty | _weight_terms(batch)
                for estimator in wanted.values():
                    terms |= estimator.sums(batch)
                yield (name, label), own.beside(terms, about, reasons, codes)


def _weights_for(metric: Metric, weights: Weights, slates: Slates) -> Weights:
    """Without those on which no estimate of this kind of reward may rest."""
    if metric.kind == "slate":
        reasons = {**weights.reasons, "prefix": OF_THE_SLATE, "marginal": OF_THE_SLATE}
        return Weights(None, None, weights.slate, None, reasons)
    if metric.kind == "first_only" and weights.slate is None and slates.n_slots > 1:
        reason = "a reward above hides one below, and the log has only marginal propensities"
        return replace(weights, marginal=None, reasons={**weights.reasons, "marginal": reason})
    return weights


def _why_no_exposure(slates: Slates, logging: Policy | None, q: FittedQ) -> str:
    """The reason, should a batch have no weights by exposure."""
    if slates.positions is not None:
        return "the log has single slots, not whole slates"
    if logging is None:
        return "it needs the logger's exposures: declare the logging policy"
    if not (q.models and q.models.setting.has_logger and q.models.measured is not None):
        return (
            "where people look is not known: that needs one logging policy with item-position "
            "probabilities, and ten rewards a night or `position_bias`"
        )
    return "the policy's or the logger's item-position probabilities are not known"


def _certainty(slates: Slates, policy: Policy) -> Terms:
    slot = int(slates.free.any(axis=0).argmax())
    chained = slates.propensities is not None
    logged = slates.propensities if chained else slates.marginal_propensities
    if logged is None or (own := slot_distribution(slates, policy, slot, chained)) is None:
        return {}
    u = slates.weights * slates.free[:, slot]
    columns = np.column_stack([u, u * dot(own, own), u * logged[:, slot]])
    return {"certainty": Along(columns, Axis("of", ("all", "policy", "logger")))}


class _Rewards:
    """One metric on one batch."""

    def __init__(self, slates: Slates, metric: Metric) -> None:
        self.slates, self.r = slates, metric.rewards(slates)
        self.alpha = alpha = metric.alpha(slates) * slates.weights[:, None]
        self.terms: Terms = {
            "slates": np.ones(len(slates)),
            "weight": slates.weights,
            "logged": dot(alpha, self.r),
            "alpha": Along(slates.by_position(alpha), POSITION),
            "square": dot(alpha, alpha),
            "size": dot(alpha, np.abs(self.r)),
            "size_square": dot(alpha, self.r**2),
        }
        self.about = {"unit": "slate" if slates.positions is None else "slot", "kind": metric.kind}
        if metric.level == "slate":
            self.terms["conflicts"] = metric.conflicts(slates)
        by_slot = np.where(alpha > 0, np.stack([self.r, -self.r]), -np.inf).T.copy()
        self.largest = {"reward": (1, Along(by_slot.max(axis=0), Axis("sign", ("+", "-"))))}

    def alone(self) -> Tally:
        return Tally.of(self.slates.buckets, self.terms, self.largest, self.about)

    def beside(
        self, terms: Terms, about: dict[str, str], reasons: Mapping[str, str], codes: Array
    ) -> dict[int, Tally]:
        """A tally for each code."""
        given = terms | self.terms, self.largest, about | self.about, reasons
        return Tally.of_groups(codes, self.slates.buckets, *given)


def _weight_terms(batch: Batch) -> Terms:
    terms: Terms = {}
    for family in FAMILIES:
        if (w := getattr(batch.weights, family)) is not None:
            weighted = batch.alpha * w.reshape(len(w), -1)
            gap = weighted - batch.alpha
            terms[f"{family}/weight"] = batch.u * w if w.ndim == 1 else batch.by_position(weighted)
            terms[f"{family}/square"] = dot(weighted, weighted)
            terms[f"{family}/gap"] = dot(gap, gap)
    return terms


def _chain(q: FittedQ, policy: str, metric: str, batch: Batch) -> Chain | None:
    slates, weights = batch.slates, batch.weights
    if (weights.prefix if slates.positions is None else weights.marginal) is None:
        return None
    if q.kind == "zero":
        return Chain(np.zeros(slates.items.shape), np.zeros(slates.items.shape), in_sample=False)
    if (links := q.chains.get(policy, {}).get(metric)) is None:
        return None
    values = chain_values(links, q.for_chain(slates, batch.policy, batch.logging), batch.policy)
    return Chain(*values, in_sample=q.kind == "paper")
