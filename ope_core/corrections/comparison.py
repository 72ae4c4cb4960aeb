"""One policy against its baseline, on one batch and metric, as the policy's model sees them.

With u the down-sampling weight, its terms are named `lift/NAME/...` for each estimate:

    value           u × the slate's term of T. For `totals`, only what it adds to `exposure`
    square          u² Σ W² |q̂|
    moved, left     with `base_left`, u × those of `families.CappedSums` where the two sides differ
    prior_sd        u × the sd of the model's error that this log cannot tell
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ope_core.corrections.families import CAP, CAPS, families
from ope_core.corrections.sides import Side
from ope_core.corrections.totals import Totals
from ope_core.corrections.unseen import ModelValue, model_value
from ope_core.data.arrays import Array, dot
from ope_core.data.metrics import Metric
from ope_core.inference.tally import Along, Axis, Terms
from ope_core.model.blocks import Reach
from ope_core.model.reward import Predicted, Predictor

NOISE = Axis("of", ("slots", "slate", "expected"))


@dataclass(frozen=True)
class NewtonStep:
    """What one more step of the fit, on all the night's slates, adds to k estimates. See `step`.

    rows: by the name of an estimate, which of the k are its own: one for each cap.
    slopes: by head, (k, p) for the gradient of a slate's log likelihood.
    offset: (k,) the prior's pull. prior_sd: (k,) of the error that the log cannot tell.
    changed: the share of the requests that the policy changes.
    error: the posterior sd of the model's own lift over the logged slates.
    totals, unvaried: as `Totals.slopes` gives them, if the logger randomises.
    """

    rows: dict[str, list[int]]
    slopes: dict[str, Array]
    offset: Array
    prior_sd: Array
    changed: float
    error: float
    totals: Array | None
    unvaried: float


class Modelled:
    """One reward's model on one batch. Metrics and policies that share it share its work."""

    def __init__(self, predictor: Predictor, rewards: Array) -> None:
        self.predictor, self.rewards = predictor, rewards
        self.is_blind = predictor.candidates.described is None
        self.logged = predictor.predict(predictor.view.logged)
        self._offered: dict[Side, list[tuple[Array, Predicted]]] = {}

    def offered(self, side: Side | None) -> list[tuple[Array, Predicted]]:
        """Without a side, or to a model that reads no items, the logged slates will do."""
        if side is None or self.is_blind:
            return [(np.ones(1), self.logged)]
        if side not in self._offered:
            self._offered[side] = [(x, self.predictor.predict(slate)) for x, slate in side.offered]
        return self._offered[side]

    def target(self, side: Side, reach: Reach) -> Array:
        """(n, L) the mean q̂ of the side's slates."""
        return sum(share[:, None] * slate.reading(reach) for share, slate in self.offered(side))

    @cached_property
    def gradients(self) -> dict[str, Array]:
        """By head, (p, n) that of each slate's log likelihood."""
        slopes = self.logged.likelihood_slopes(self.rewards)
        return {head: self.logged.design.sums(x) for head, x in slopes.items()}


class Comparison:
    def __init__(self, modelled: Modelled, metric: Metric, ours: Side, theirs: Side | None) -> None:
        self.modelled, self.metric, self.ours, self.theirs = modelled, metric, ours, theirs
        self.log, self.alpha = ours.log, ours.under(metric).alpha
        self.families = families(ours.under(metric), theirs.under(metric) if theirs else None)
        self.residuals = modelled.rewards - modelled.logged.q

    @cached_property
    def differs(self) -> Array:
        """(n,) false where both sides show one and the same slate. Nothing is corrected there, so
        a segment that a policy leaves alone has no lift."""
        ours, theirs = self.ours, self.theirs
        if theirs and ours.policy.is_fixed and theirs.policy.is_fixed and ours.offered:
            gaps = ours.offered[0][1].items != theirs.offered[0][1].items
            return gaps.any(axis=1) if len(ours.offered) == 1 else np.ones(len(gaps), bool)
        return np.ones(len(self.alpha), bool)

    @cached_property
    def totals(self) -> Totals | None:
        log = self.log
        if self.modelled.is_blind or not log.view.rivals.usual or log.logging is None:
            return None
        return None if log.logging.is_fixed else Totals(log, self.modelled.predictor)

    @cached_property
    def value(self) -> ModelValue:
        return self._value_of(self.ours)

    def terms(self, step: NewtonStep) -> Terms:
        alpha, q, u = self.alpha, self.modelled.logged.q, self.log.slates.weights
        base, sizes, squared = self._value_of(self.theirs), np.abs(q) + 1e-12, alpha**2
        direct, total_residual = self.value.direct - base.direct, dot(alpha, self.residuals)
        # Without a baseline, the model alone is held against the logged rewards.
        direct_alone = direct - total_residual if self.theirs is None else direct
        moves, expected = self._moves(step), dot(squared, sizes)
        noise = np.array([dot(squared, self.residuals**2), total_residual**2, expected])
        (model,) = step.rows["model"]
        terms: Terms = {
            "model/value": u * (direct_alone + moves[model]),
            "model/prior_sd": u * step.prior_sd[model],
            "noise": Along((u**2 * noise).T, NOISE),
            "blind": u * self.modelled.is_blind,
            "randomised": self.log.randomised,
            "unknown_range": u * np.abs(self.value.unknown_range - base.unknown_range),
        }
        for name, family in self.families.items():
            sums = family.capped_sums(self.log.view.theta, self.residuals, sizes)
            rows, changed = step.rows.get(name, [model] * len(CAPS)), u * self.differs
            by_cap = {
                "value": u * (direct + sums.correction + moves[rows]),
                "square": u**2 * sums.square,
                "moved": changed * sums.moved,
                "left": changed * sums.left,
                "base_left": changed * sums.base_left,
                "prior_sd": np.outer(step.prior_sd[rows], u),
            }
            terms |= {f"{name}/{key}": Along(x.T, CAP) for key, x in by_cap.items()}
            terms[f"{name}/attention"] = u * dot(family.alpha, self.log.view.theta)
        if self.totals and step.totals is not None:
            w = self.differs * self.totals.weights(step.totals)
            terms["totals/value"] = u * (w * total_residual + moves[step.rows["totals"][0]])
            terms["totals/square"] = (u * w) ** 2 * expected
            terms["totals/left"] = u * step.unvaried
        return {f"lift/{name}": values for name, values in terms.items()}

    def _value_of(self, side: Side | None) -> ModelValue:
        """Without a side, of the logged slates."""
        unseen = side.under(self.metric).unseen if side else []
        return model_value(self.modelled.predictor, self.modelled.offered(side), self.alpha, unseen)

    def _moves(self, step: NewtonStep) -> Array:
        """(k, n) each slate's part in the step of the fit."""
        gradients = self.modelled.gradients
        moves = sum(slopes @ gradients[head] for head, slopes in step.slopes.items())
        return (moves - step.offset[:, None]) * (self.differs / step.changed)
