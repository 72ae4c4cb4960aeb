"""What an estimator is, and the allowances in the intervals that several share.

Unless a file says otherwise, its notation and source are Kiyohara et al., "Doubly Robust Off-Policy
Evaluation for Ranking Policies under the Cascade Behavior Model", WSDM 2022. E_n is the mean over
the logged slates, r_l the reward of slot l, and α_l its weight in the metric.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.estimators.batch import Batch, Family
from ope_core.inference.jackknife import Jackknife, Sums, Uncertain
from ope_core.inference.tally import Tally, Terms, Unavailable

OF_THE_SLATE = "the reward belongs to the whole slate, and not to its slots"
NO_Q_MODEL = "no Q model applies: it needs the policy's probabilities of items not shown"


def logged_reference(s: Jackknife) -> Uncertain:
    """The mean of the tally's own slates, which lifts are over if it holds no baseline."""
    return Uncertain(s.logged, s.uncertain(s.logged, s.step(s.tally.total("square")), 0.0).value)


class Estimator:
    """Write `sums` and `value`. Intervals, lifts, storage and pooling follow from them."""

    weights: Family | None = None
    """The importance weights without which it is left out."""
    needs: tuple[str, ...] = ()
    """What is worked out only on demand: "marginals", "q_model", "reward_model" and
    "pseudo_inverse"."""
    not_for: ClassVar[Mapping[str, str]] = {}
    """The kinds of reward (`Metric.kind`) for which it is left out, with the reasons."""
    about: ClassVar[Mapping[str, str]] = {}
    """Constants that shape its sums. Tallies taken with other values refuse to add."""

    def sums(self, batch: Batch) -> Terms:
        """Each slate's term of each sum that `value` reads; nothing if the batch cannot say.

        `batch.by_position(values)` keeps a sum for each position, and `Along(values, Axis(name,
        labels))` one with other columns. Tallies with other labels refuse to add.
        """
        raise NotImplementedError

    def value(self, s: Sums) -> Array:
        """The estimate. `s(name)` is a sum, with a leading axis of jackknife replicates."""
        raise NotImplementedError

    def check(self, tally: Tally) -> None:
        """Raise `Unavailable` with the reason to leave it out. Reading a missing sum does too."""
        if self.weights and (reason := why_no_weights(self.weights, tally)):
            raise Unavailable(reason)

    def uncertainty(self, s: Jackknife, replicates: Array) -> Uncertain:
        """The jackknife's error, allowing for rare rewards and for weights that fall short."""
        if self.weights is None:
            step = s.step(s.tally.total("square"))
            return s.uncertain(replicates, step, step)
        return _weighted(s, replicates, self.weights).widened(unseen(self.weights, s))

    def fit(self, s: Jackknife) -> Uncertain:
        if reason := self.not_for.get(kind_of(s.tally)):
            raise Unavailable(reason)
        self.check(s.tally)
        return self.uncertainty(s, s.once(self.value))


class Weighted(Estimator):
    """A plain mean of weighted rewards."""

    weights: Family

    def uncertainty(self, s: Jackknife, replicates: Array) -> Uncertain:
        """Weights that fall short of 1 have a tail that the sample has not shown.

        So the interval also holds the estimate in which that mass earns the logged mean.
        """
        found = _weighted(s, replicates, self.weights)
        filled = _weighted(s, replicates + missing_mass(self.weights, s) * s.logged, self.weights)
        return found.holding(filled)


class SelfNormalised(Estimator):
    """Weighted rewards over the sum of the weights."""

    weights: Family

    def check(self, tally: Tally) -> None:
        super().check(tally)
        empty = tally.total(f"{self.weights}/weight") == 0
        if self.weights == "slate" and empty:
            raise Unavailable(
                "no logged slate is one that the policy would show, so the weights add up to 0"
            )
        if self.weights != "slate" and (empty := empty & (tally.total("alpha") > 0)).any():
            raise Unavailable(
                f"no logged slate matches the policy at position {empty.argmax() + 1}, "
                "so the weights there add up to 0"
            )

    def uncertainty(self, s: Jackknife, replicates: Array) -> Uncertain:
        mean_weight = 1 - missing_mass(self.weights, s)[0]
        found = _weighted(s, replicates, self.weights, mean_weight)
        return found.widened(unseen(self.weights, s))


class DoublyRobust(Estimator):
    """A Q model, corrected by weighted residuals."""

    needs = ("q_model",)

    def uncertainty(self, s: Jackknife, replicates: Array) -> Uncertain:
        note = "Its Q model was fitted on these very slates, which narrows the interval."
        notes = [note] if s.tally.total("in_sample") else []
        return replace(super().uncertainty(s, replicates), notes=notes)


def kind_of(tally: Tally) -> str:
    return tally.about.get("kind", "slots")


def why_no_weights(family: Family, tally: Tally) -> str | None:
    if f"{family}/weight" in tally:
        return None
    return tally.reasons.get(family, "the tally is of an arm, not of a policy")


def missing_mass(family: Family, s: Sums) -> Array:
    """1 less the mean weight: the share of the policy's slots that the sample has not shown."""
    if family == "slate":
        return 1 - divide(s("slate/weight"), s("weight"))
    return 1 - divide(s(f"{family}/weight").sum(axis=1), s("alpha").sum(axis=1))


def unseen(family: Family, s: Jackknife) -> float:
    """An sd for the value of mass that the weights lack beyond chance: half a reward's sd."""
    missing = missing_mass(family, s)
    beyond_chance = max(float(missing[0] - 2 * s.se(missing)), 0.0)
    second_moment = divide(s.tally.total("size_square"), s.slots * s.weight)
    variance = float(second_moment - divide(s.logged[0], s.slots) ** 2)
    sd = np.sqrt(variance) if variance > 1e-12 * second_moment else s.highest - s.lowest
    return float(beyond_chance * s.slots * sd / 2)


def with_weights(s: Jackknife, replicates: Array, square: Array, gap: Array) -> Uncertain:
    """For slot weights w, of which `square` is Σ w² and `gap` is Σ (w − 1)²."""
    step = max(s.step(square), s.step(s.tally.total("square")))
    return s.uncertain(replicates, step, min(step, s.step(gap)))


def _weighted(s: Jackknife, replicates: Array, family: Family, norm: float = 1.0) -> Uncertain:
    square, gap = s.tally.total(f"{family}/square"), s.tally.total(f"{family}/gap")
    return with_weights(s, replicates, divide(square, norm**2), gap)
