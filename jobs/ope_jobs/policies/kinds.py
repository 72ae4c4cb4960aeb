"""Each kind of policy. A new one is a function, a line in KINDS, and its keys in the config."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.slates import Rows, Slates
from ope_core.policies import (
    Greedy,
    Interleave,
    Listed,
    Logged,
    Mixture,
    Policy,
    PositionTable,
    Softmax,
    Swap,
    Uniform,
)
from ope_core.policies.lists import widened
from ope_jobs.config.policies import PolicySpec
from ope_jobs.policies.classes import load_class
from ope_jobs.policies.models import model_scores
from ope_jobs.policies.resource import Resource, resource_key
from ope_jobs.policies.tables import table_probabilities
from ope_jobs.store.batch import Batch


@dataclass(frozen=True)
class Built:
    """A policy for one batch."""

    policy: Policy
    scored: Array
    """(n,) false for the slates that lack its scores. It says nothing about those."""

    def take(self, rows: Rows) -> "Built":
        return Built(self.policy.take(rows), self.scored[rows])


@dataclass
class Builder:
    batch: Batch
    resources: Mapping[str, Resource]
    _scores: dict[str, Array] = field(default_factory=dict)

    def build(self, spec: PolicySpec) -> Built:
        return KINDS[spec.kind](spec, self)

    def scores(self, spec: PolicySpec) -> Array:
        """(n, A) or (A,), NaN where missing. Policies that share a model run it once."""
        key = spec.score_key
        if key not in self._scores and spec.score:
            self._scores[key] = self.batch.numbers("candidate", spec.score)
        elif key not in self._scores:
            self._scores[key] = model_scores(spec, self.resource(spec), self.batch)
        return self._scores[key]

    def resource(self, spec: PolicySpec) -> Resource:
        return self.resources[resource_key(spec)]

    @property
    def everywhere(self) -> Array:
        return np.ones(len(self.batch), dtype=bool)


def _usable_scores(spec: PolicySpec, builder: Builder) -> tuple[Array, Array]:
    scores, batch = builder.scores(spec), builder.batch
    missing = ~(scores < np.inf)  # -inf is a score: never show this item
    if batch.shape.config.lists:  # whose items score -inf, also where the candidates are lost
        missing |= ~(scores > -np.inf).any(axis=1, keepdims=True)
    if not missing.any():
        return scores, builder.everywhere
    needed = batch.exists & missing
    if batch.slates.pinned:
        slates = batch.slates
        row, slot = np.nonzero(slates.shown & ~slates.free)
        needed[row, slates.items[row, slot]] = False
    return np.where(missing, 0.0, scores), np.logical_not(needed.any(axis=1))


def _list(spec: PolicySpec, builder: Builder) -> Built:
    items, logged = builder.batch.list_of(str(spec.ranker))
    if slots := builder.batch.shape.config.impressions.slots:  # of a log of the viewed ones
        items = widened(items, slots, -1)
        logged = logged & (items[:, slots - 1] >= 0)
        items = np.maximum(items[:, :slots], 0)
    return Built(Listed(items), logged)


def _interleave(spec: PolicySpec, builder: Builder) -> Built:
    a, b = map(builder.build, spec.of)
    return Built(Interleave([a.policy, b.policy], spec.slots), a.scored & b.scored)


def _uniform(spec: PolicySpec, builder: Builder) -> Built:
    return Built(Uniform(spec.repeats), builder.everywhere)


def _softmax(spec: PolicySpec, builder: Builder) -> Built:
    scores, scored = _usable_scores(spec, builder)
    return Built(Softmax(scores, spec.temperature[0], spec.repeats, spec.top_k), scored)


def _greedy(spec: PolicySpec, builder: Builder) -> Built:
    scores, scored = _usable_scores(spec, builder)
    return Built(Greedy(scores, spec.epsilon[0], spec.repeats, spec.top_k), scored)


def _swap(spec: PolicySpec, builder: Builder) -> Built:
    scores, scored = _usable_scores(spec, builder)
    return Built(Swap(scores, spec.epsilon[0]), scored)


def _table(spec: PolicySpec, builder: Builder) -> Built:
    probabilities, scored = table_probabilities(builder.resource(spec), builder.batch)
    return Built(PositionTable(probabilities, spec.repeats), scored)


def _logged(spec: PolicySpec, builder: Builder) -> Built:
    scored, columns = builder.everywhere, []
    for name in (spec.conditional, spec.marginal):
        p = builder.batch.numbers("slot", name) if name else None
        if p is not None:
            scored &= ~(np.isnan(p) & builder.batch.slates.free).any(axis=1)
        columns.append(None if p is None else np.nan_to_num(p))
    return Built(Logged(*columns), scored)


def _mixture(spec: PolicySpec, builder: Builder) -> Built:
    parts = [builder.build(part) for part in spec.of]
    policy = Mixture([part.policy for part in parts], [part.weight for part in spec.of])
    return Built(policy, np.logical_and.reduce([part.scored for part in parts]))


def _python(spec: PolicySpec, builder: Builder) -> Built:
    batch, scored, inputs = builder.batch, builder.everywhere, {}
    for name in spec.inputs:
        if name in batch.shape.config.context:
            inputs[name] = batch.numbers("context", name)
        else:
            inputs[name] = np.broadcast_to(batch.numbers("candidate", name), batch.exists.shape)
    make = load_class(spec, builder.resource(spec))
    return Built(_Custom(lambda columns: make(**columns, **spec.args), inputs), scored)


class _Custom(Policy):
    """The user's class, made again for any rows of the batch so that it need not know of them."""

    def __init__(
        self, make: Callable[[dict[str, Array]], Policy], inputs: dict[str, Array]
    ) -> None:
        self._make, self._inputs, self._inner = make, inputs, make(inputs)
        self.repeats = self._inner.repeats

    def take(self, rows: Rows) -> Policy:
        return _Custom(self._make, {name: values[rows] for name, values in self._inputs.items()})

    def next_item(self, slates: Slates, prefix: Array, allowed: Array) -> Array | None:
        return self._inner.next_item(slates, prefix, allowed)


KINDS: dict[str, Callable[[PolicySpec, Builder], Built]] = {
    "list": _list,
    "interleave": _interleave,
    "uniform": _uniform,
    "softmax": _softmax,
    "greedy": _greedy,
    "swap": _swap,
    "table": _table,
    "logged": _logged,
    "mixture": _mixture,
    "python": _python,
}
