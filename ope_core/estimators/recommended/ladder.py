"""A tally's estimates of a lift, from the model alone to those that assume nothing.

They form a ladder, of which each rung assumes less than the one before and is noisier.
`corrections` takes their sums. Here each family of weights gets one cap, and each estimate a
statement of how much of the model's two biases it keeps: that in what the moved items earn, and
that in behaviour, which is how far people look and what items do to each other.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.estimators.base import kind_of
from ope_core.estimators.rips import SNRIPS
from ope_core.inference.jackknife import Formula, Jackknife, logged, mean
from ope_core.inference.joining import AS_WIDE, Joined, join, nested
from ope_core.inference.tally import Unavailable

FAMILIES = ("exposure", "marginal", "prefix", "slate")  # from the smallest weights
# The scales of the model's biases, as shares of the reward that the policy moves between items.
ITEM_BIAS, BEHAVIOUR_BIAS = 0.003, 0.003
LIFT_BIAS = 0.015  # behaviour may also be misjudged by such a share of the lift itself
UNTRUSTED_BIAS = 0.5  # the sd of the bias of a model that is given no credit
FROM_BELOW = 0.3  # the share of the bias in behaviour that prefix weights cannot see
FROM_PAIRS = 0.3  # and that which totals cannot, as it comes from pairs of items
NEAR_THE_LOGGER = 0.25  # the mean of (w − 1)² below which plain weights need no cap
OWN_NOISE = 0.02  # of each variance, so that no estimate counts as an exact function of the others


@dataclass(frozen=True)
class Rung:
    """One estimate of the lift.

    square: Σ (u W)² |q̂|, from which its expected variance follows.
    item_bias, behaviour_bias: the share of each of the model's biases that it keeps, from 0 to 1.
    prior_sd: the sd of its error from coefficients that only their prior pins down.
    """

    name: str
    formula: Formula
    square: float
    item_bias: float
    behaviour_bias: float
    prior_sd: float = 0.0
    cap: float | None = None


class Ladder:
    """Raises `Unavailable` if the tally has no weights of any family."""

    def __init__(self, s: Jackknife) -> None:
        self.s, total = s, s.tally.total
        self.families = [name for name in FAMILIES if f"lift/{name}/value" in s.tally]
        if not self.families or "lift/model/value" not in s.tally:
            raise Unavailable(s.tally.reasons.get("marginal", "some slates were not scored"))
        finest = self.families[0]
        self.moved_share = float(divide(self._changed(finest)[-1], 2 * self._attention(finest)))
        self.moved = self.moved_share * (float(total("size")) or 1.0) / s.weight
        by_slot, by_slate, expected = total("lift/noise")
        # Where one choice excludes another, a slate's total varies less than its slots do.
        self._dispersion = float(divide(min(by_slot, by_slate), expected))
        self.per_size = float(divide(total("square"), expected))
        self.rungs = self._rungs()

    def caps(self, family: str) -> list[Rung]:
        total, name = self.s.tally.total, f"lift/{family}"
        # Each side has half of the change, and the one that is reached less counts.
        left = np.minimum(divide(2 * self._left(family).max(axis=0), self._changed(family)), 1)
        uncorrected = {"prefix": FROM_BELOW, "slate": 0.0}.get(family, 1.0)
        behaviour = left + (1 - left) * (uncorrected if len(total("alpha")) > 1 else 0.0)
        squares = total(f"{name}/square")
        prior_sd = total(f"{name}/prior_sd") / self.s.weight * behaviour

        def at(k: int) -> Formula:
            return lambda s: divide(s(f"{name}/value")[:, k], s("weight"))

        return [
            Rung(family, at(k), squares[k], left[k], behaviour[k], prior_sd[k], float(cap))
            for k, cap in enumerate(self.s.tally.labels(f"{name}/value"))
        ]

    def risk(self, rung: Rung) -> float:
        """Its root mean squared error if the model is given no credit. It depends on the weights
        and not on the rewards, so a cap is not chosen for lucky ones."""
        bias = UNTRUSTED_BIAS * rung.item_bias * self.moved
        return float(np.hypot(self._expected_variance(rung) ** 0.5, bias))

    def se(self, rung: Rung) -> float:
        """Heavy slates that happened to earn nothing must not make an estimate look sharp."""
        return max(
            float(self.s.se(self.s.once(rung.formula))), self._expected_variance(rung) ** 0.5
        )

    def joined(self, rungs: list[Rung], trusting: bool, plus: Array | float = 0.0) -> Joined:
        """Of the lifts, `plus` the replicates of something that all have in common."""
        lifts = np.array([self.s.once(rung.formula) for rung in rungs])
        replicates = (lifts + plus).T
        deviations = self.s.deviations(replicates)
        variances = np.array([self.se(rung) for rung in rungs]) ** 2
        own = (1 + OWN_NOISE) * variances - (self.s.deviations(lifts.T) ** 2).sum(axis=0)
        noise = deviations.T @ deviations + np.diag(own + (1e-6 * self.moved) ** 2 + 1e-200)
        noise += nested(np.array([rung.prior_sd for rung in rungs]))
        # Without the logger's scores, the model does not know why an item stood where it did.
        trusted = trusting and "exposure" in self.families
        item_scale = (ITEM_BIAS if trusted else UNTRUSTED_BIAS / AS_WIDE) * self.moved
        behaviour_scale = np.hypot(BEHAVIOUR_BIAS * self.moved, LIFT_BIAS * lifts[0, 0])
        kept = np.array([(rung.item_bias, rung.behaviour_bias) for rung in rungs]).T
        return join(replicates[0], noise, [item_scale * kept[0], behaviour_scale * kept[1]])

    def _rungs(self) -> dict[str, Rung]:
        s, whole = self.s, kind_of(self.s.tally) == "slate"
        prior_sd = float(mean("lift/model/prior_sd", s)[0])
        rungs = {"model": Rung("model", partial(mean, "lift/model/value"), 0.0, 1, 1, prior_sd)}
        rungs |= {name: min(self.caps(name), key=self.risk) for name in self.families}
        if (
            whole and "exposure" in rungs
        ):  # with no reward of an item's own, it only says what is seen
            rungs["exposure"] = replace(rungs["model"], item_bias=rungs["exposure"].item_bias)
        if "lift/totals/value" in s.tally:
            rungs["totals"] = self._by_totals(rungs)
        if whole:
            rungs.pop("exposure", None)
        if "prefix" in rungs and self._plain:
            rungs["plain"] = self._plain
        return rungs

    def _by_totals(self, rungs: dict[str, Rung]) -> Rung:
        under = rungs.get("exposure", rungs["model"])
        unvaried = self.unvaried
        # A bias that no evidence of this log could ever show is a limit, and not in the interval.
        could_show = 1 - rungs["slate"].behaviour_bias if "slate" in rungs else 0.0
        return Rung(
            "totals",
            lambda s: under.formula(s) + mean("lift/totals/value", s),
            under.square + float(self.s.tally.total("lift/totals/square")),
            item_bias=under.item_bias,
            behaviour_bias=max(unvaried, FROM_PAIRS * could_show),
            prior_sd=under.prior_sd * unvaried,
            cap=under.cap,
        )

    @cached_property
    def unvaried(self) -> float:
        """The share of the change in the summaries that the logger does not vary."""
        return min(float(mean("lift/totals/left", self.s)[0]), 1.0)

    @cached_property
    def _plain(self) -> Rung | None:
        """For a policy so near the logger that the model's sampled slates only blur its lift."""
        tally = self.s.tally
        if "baseline/slates" in tally:
            return None
        if (gap := tally.total("prefix/gap")) > NEAR_THE_LOGGER * tally.total("square"):
            return None
        return replace(
            self.caps("prefix")[-1],
            name="plain",
            formula=lambda s: SNRIPS().value(s) - logged(s),
            square=float(divide(gap, self.per_size)),
            prior_sd=0.0,
            cap=None,
        )

    def _expected_variance(self, rung: Rung) -> float:
        return self._dispersion * rung.square / self.s.weight**2

    def _changed(self, family: str) -> Array:
        """(caps,) the attention that changes hands, whether or not the weights see it."""
        return self.s.tally.total(f"lift/{family}/moved") + self._left(family).sum(axis=0)

    def _left(self, family: str) -> Array:
        """(2, caps) of the policy and of the baseline, beyond what weights fall short by chance."""
        s = self.s
        names = [f"lift/{family}/{side}" for side in ("left", "base_left")]
        sides = [divide(s(name), s("weight")[:, None]) for name in names]
        return np.array([np.maximum(x[0] - s.se(x), 0) * s.weight for x in sides])

    def _attention(self, family: str) -> Array:
        return self.s.tally.total(f"lift/{family}/attention")
