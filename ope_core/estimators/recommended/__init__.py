"""The one estimate to decide on: the model's lift, joined with what the randomisation measures.

`ladder` reads a tally's estimates, `lift` joins them, and `evidence` names what carries the
result. docs/concepts/recommended.md states the whole method.
"""

from dataclasses import dataclass, replace

from ope_core.estimators.base import Estimator, kind_of, logged_reference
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
from ope_core.inference.jackknife import BEYOND_CHANCE, Jackknife, Uncertain
from ope_core.inference.tally import Terms
from ope_core.inference.verdicts import is_the_baseline, is_the_logger


@dataclass(frozen=True)
class Checked:
    """The check and the model's estimate, each over the same baseline as `recommended`."""

    by: By
    check: Uncertain
    model: Uncertain

    def against(self, s: Jackknife, lift: float) -> Check:
        """`lift` is that of `recommended`."""
        spread, model = self.check.lift, self.model.lift.centre
        low, high = s.interval(spread)
        gap = self.check.replicates - self.model.replicates
        chance = max(float(s.se(gap)), spread.se / 2)
        if not low <= model <= high and abs(gap[0]) > BEYOND_CHANCE * chance:
            return Check(self.by, spread.centre, low, high, "contradicts")
        shows_sign = low > 0 if lift > 0 else high < 0
        return Check(self.by, spread.centre, low, high, "confirmed" if shows_sign else "open")


@dataclass(frozen=True)
class Recommendation:
    fit: Uncertain
    baseline: Uncertain
    grounds: Grounds
    checked: Checked | None
    choice: Choice
    behaviour: Behaviour


class Recommended(Estimator):
    needs = ("reward_model",)

    def sums(self, batch: Batch) -> Terms:
        own = batch.scored.terms if batch.scored else {}
        return own | behaviour.sums(batch) | SNRIPS().sums(batch) | SNIIPS().sums(batch)

    def fit(self, s: Jackknife) -> Uncertain:
        return recommend(s, Objections((), ()), "model").fit


def recommend(s: Jackknife, objections: Objections, accept: str) -> Recommendation:
    """Its lift is over the baseline if the tally holds one. Raises `Unavailable` without sums."""
    ladder, paired = Ladder(s), "baseline/slates" in s.tally
    base = s.part("baseline").once(_over_the_logger) if paired else logged_reference(s)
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
    fit = replace(fit, notes=notes)
    return Recommendation(fit, base, grounds, checked, choice, behaviour.tested(ladder))


def _over_the_logger(s: Jackknife) -> Uncertain:
    """A baseline's value is the logged mean plus its own lift, and so alike for every policy."""
    lift = NO_LIFT if is_the_logger(s.tally) else joined_lift(Ladder(s))
    return _on_top_of(logged_reference(s), lift, s)


def _on_top_of(base: Uncertain, lift: Lift, s: Jackknife) -> Uncertain:
    """The value that `lift` gives over `base`."""
    lifts = s.once(lift.formula)
    values = base.replicates + lifts
    value = combined(s, values, Term(1, base.replicates, base.value), Term(1, lifts, lift.spread))
    return Uncertain(values, value, lift.spread)
