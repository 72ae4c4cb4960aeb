"""The one estimate to decide on: the model's lift, joined with what the randomisation measures.

`ladder` reads a tally's estimates, `lift` joins them, and `evidence` names what carries the
result. docs/concepts/recommended.md states the whole method.
"""

from dataclasses import dataclass, replace

from ope_core.data.arrays import Array
from ope_core.estimators.base import Estimator, Fit, Reference, kind_of, logged_reference
from ope_core.estimators.batch import Batch
from ope_core.estimators.iips import SNIIPS
from ope_core.estimators.recommended import behaviour, evidence
from ope_core.estimators.recommended.behaviour import Behaviour
from ope_core.estimators.recommended.choice import Choice, choice_of
from ope_core.estimators.recommended.curve import against_declared
from ope_core.estimators.recommended.evidence import Grounds, Objections
from ope_core.estimators.recommended.ladder import Ladder
from ope_core.estimators.recommended.lift import NO_LIFT, Lift, joined_lift, measure
from ope_core.estimators.rips import SNRIPS
from ope_core.inference.check import By, Check
from ope_core.inference.combining import Term, combined
from ope_core.inference.jackknife import BEYOND_CHANCE, Jackknife, Sums, Uncertain, inside
from ope_core.inference.tally import Terms
from ope_core.inference.verdicts import is_the_baseline, is_the_logger


@dataclass(frozen=True)
class Checked:
    """The check and the model's estimate, each over the same baseline as `recommended`."""

    by: By
    check: Fit
    model: Fit

    def against(self, s: Jackknife, lift: float) -> Check:
        """`lift` is that of `recommended`."""
        spread, model = self.check.uncertain.lift, self.model.uncertain.lift.centre
        low, high = s.interval(spread)
        gap = s.once(self.check.formula) - s.once(self.model.formula)
        chance = max(float(s.se(gap)), spread.se / 2)
        if not low <= model <= high and abs(gap[0]) > BEYOND_CHANCE * chance:
            return Check(self.by, spread.centre, low, high, "contradicts")
        shows_sign = low > 0 if lift > 0 else high < 0
        return Check(self.by, spread.centre, low, high, "confirmed" if shows_sign else "open")


@dataclass(frozen=True)
class Recommendation:
    fit: Fit
    baseline: Reference
    grounds: Grounds
    checked: Checked | None
    choice: Choice
    behaviour: Behaviour


class Recommended(Estimator):
    needs = ("reward_model",)

    def sums(self, batch: Batch) -> Terms:
        own = batch.scored.terms if batch.scored else {}
        return own | behaviour.sums(batch) | SNRIPS().sums(batch) | SNIIPS().sums(batch)

    def fit(self, s: Jackknife) -> Fit:
        return recommend(s, Objections((), ()), "model").fit


def recommend(s: Jackknife, objections: Objections, accept: str) -> Recommendation:
    """Its lift is over the baseline if the tally holds one. Raises `Unavailable` without sums."""
    ladder, paired = Ladder(s), "baseline/slates" in s.tally
    base = _baseline(s) if paired else logged_reference(s)
    same = is_the_baseline(s.tally) if paired else is_the_logger(s.tally)
    measured = None if evidence.why_unchecked(s.tally) else measure(ladder)
    lift, grounds = evidence.weigh(ladder, measured, objections, accept)
    lift = NO_LIFT if same else lift

    fit = _on_top_of(base, lift, s)
    notes = against_declared(s.tally)
    if measured is None and not same:
        notes.append(evidence.why_unchecked(s.tally) or evidence.NO_WHOLE_SLATES)
    if grounds.family == "marginal":
        notes.append(grounds.assumed)
    checked = None
    if measured and not same:
        check, model = (_on_top_of(base, x, s) for x in (measured.lift, measured.modelled))
        checked = Checked(measured.by, check, model)
    is_checked = bool(measured and measured.is_sharp)
    choice = choice_of(ladder, lift, grounds.family, base.value.centre, is_checked)
    if kind_of(s.tally) == "slate" and grounds.evidence != "weights":
        choice["assumes"] = "additivity"
    choice["reason"] += f" {grounds.assumed}"
    fit = replace(fit, uncertain=replace(fit.uncertain, notes=notes))
    return Recommendation(fit, base, grounds, checked, choice, behaviour.tested(ladder))


def _baseline(s: Jackknife) -> Reference:
    """Its value is the logged mean and its own lift over that, and so the same for every policy."""
    found = s.part("baseline").once(_over_the_logger)
    return Reference(inside("baseline", found.formula), found.uncertain.value)


def _over_the_logger(s: Jackknife) -> Fit:
    lift = NO_LIFT if is_the_logger(s.tally) else joined_lift(Ladder(s))
    return _on_top_of(logged_reference(s), lift, s)


def _on_top_of(base: Reference, lift: Lift, s: Jackknife) -> Fit:
    """The value that `lift` gives over `base`."""

    def formula(sums: Sums) -> Array:
        return base.formula(sums) + lift.formula(sums)

    terms = Term(1, s.once(base.formula), base.value), Term(1, s.once(lift.formula), lift.spread)
    return Fit(formula, Uncertain(combined(s, s.once(formula), *terms), lift.spread))
