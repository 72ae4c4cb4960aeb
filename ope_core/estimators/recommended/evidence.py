"""What carries an estimate, and so which evidence its verdict rests on.

weights     the interval is that of importance weights alone, with no credit to the model
exposure    the model narrows it, and a check is sharp enough to have shown the model badly wrong
model       nothing in the log could have shown that
"""

from dataclasses import dataclass
from typing import Literal, get_args

from ope_core.data.arrays import divide
from ope_core.diagnostics.calibration import PropensityLimits
from ope_core.diagnostics.support import Support
from ope_core.errors import InputError, nearest
from ope_core.estimators.base import kind_of
from ope_core.estimators.recommended.ladder import Ladder
from ope_core.estimators.recommended.lift import Lift, Measured, joined_lift, lift_by_weights
from ope_core.inference.jackknife import Jackknife
from ope_core.inference.tally import Tally
from ope_core.inference.verdicts import is_the_baseline

Evidence = Literal["weights", "exposure", "model"]
EVIDENCE: tuple[Evidence, ...] = get_args(Evidence)  # from the strongest

OF_WEIGHTS = frozenset(
    {
        "weighted_slates",
        "unsupported_mass",
        "unseen_mass",
        "effective_sample_size",
        "largest_weight",
    }
)
"""The checks that judge importance weights alone. They say nothing against other evidence."""

WEIGHTS_UP_TO = 1.25  # times the joined interval's width: so far, that of weights is preferred
WEIGHTS_ALONE_FROM = 6.0  # times as narrow: from there, weights give the single figure too
MOST_UNSEEN = 0.4  # with more of its exposure unseen, only the model speaks for a policy
MOST_UNKNOWN = 0.1  # of a policy's exposure, on items unlike any shown
FORMERLY_RANDOMISED = 0.002  # the chance of another slate from which format 2 said `exposure`

ASSUMED = {
    "prefix": "It assumes a cascade: a slot's reward does not depend on the items below it.",
    "slate": "It weighs whole slates, so it assumes nothing about how users read them.",
    "marginal": (
        "It assumes that a slot's reward does not depend on the other slots, which this log "
        "cannot test."
    ),
    "exposure": (
        "It leans on a model of where people look and how items compete, as far as the logger's "
        "randomisation bears that model out."
    ),
    "model": (
        "It rests on a model, which the logger randomised too little, or not at all, to check. It "
        "assumes that the rankers' scores and the logged features hold all that made the logger "
        "put an item where it did, that an item keeps its appeal wherever it stands, and that "
        "items not shown earn what like ones did."
    ),
}
ADDITIVE = " The model assumes additivity: that the slate's reward is a sum over its slots."
NO_WHOLE_SLATES = "Nothing has checked the model, as the log has no probabilities of whole slates."


@dataclass(frozen=True)
class Grounds:
    """family: the smallest weights that the interval rests on.

    objections: why it is not to be trusted. weaker: why its evidence is not `accept`ed.
    """

    evidence: Evidence
    family: str
    assumed: str
    objections: tuple[str, ...]
    weaker: str | None = None


@dataclass(frozen=True)
class Objections:
    """Why the log cannot speak for a policy: by any evidence, and by weights alone."""

    always: tuple[str, ...]
    to_weights: tuple[str, ...]

    @classmethod
    def of(cls, support: Support | None, baseline: Support | None) -> "Objections":
        found: dict[str, tuple[bool, str]] = {}
        for prefix, whose in (("", support), ("For the baseline: ", baseline)):
            for f in whose.findings if whose else ():
                if f.consequence == "unsupported" and not f.passed:
                    found.setdefault(f.message, (f.name in OF_WEIGHTS, prefix + f.message))
        always, to_weights = (
            tuple(m for of, m in found.values() if of == k) for k in (False, True)
        )
        return cls(always, to_weights)


def accepted(accept: str) -> tuple[Evidence, ...]:
    if accept not in EVIDENCE:
        raise InputError(f"accept is {accept!r}. {nearest(str(accept), EVIDENCE)}")
    return EVIDENCE[: EVIDENCE.index(accept) + 1]


def share(name: str, tally: Tally) -> float:
    """Of the policy's exposure: "unseen" or "unknown"."""
    return float(divide(tally.total(f"exposure/{name}"), tally.total("exposure/attention")))


def weigh(
    ladder: Ladder, measured: Measured | None, objections: Objections, accept: str
) -> tuple[Lift, Grounds]:
    """The sharpest lift whose evidence is accepted, or else the best there is and why it is not."""
    tally, lift = ladder.s.tally, joined_lift(ladder)
    by_exposure = "exposure" in ladder.families
    strength, why = _strength(tally, measured)
    against = against_exposure(tally) if by_exposure else ()
    usable = by_exposure and not against and strength in accepted(accept)

    family = next((name for name in ladder.families if name != "exposure"), None)
    if family and not (by_exposure and objections.to_weights):
        alone = lift_by_weights(ladder)
        model_narrows = measured and WEIGHTS_UP_TO * lift.spread.se < alone.spread.se
        if not (usable and model_narrows) or is_the_baseline(tally):
            reasons = objections.always + objections.to_weights
            if objections.to_weights and (missing := tally.reasons.get("exposure")):
                reasons += (f"Nor can it be judged by exposure, as {missing}.",)
            lift = alone if against else _by_weights(alone, lift, usable)
            return lift, Grounds("weights", family, ASSUMED[family], reasons)
    assumed = ASSUMED[strength] + (ADDITIVE if kind_of(tally) == "slate" else "")
    weaker = None if strength in accepted(accept) else why
    return lift, Grounds(strength, "exposure", assumed, objections.always + against, weaker)


def _by_weights(alone: Lift, joined: Lift, usable: bool) -> Lift:
    """The model may still give the best single figure, and a `usable` one widen the interval."""
    (low, high), centre = alone.ends, joined.spread.centre
    if WEIGHTS_ALONE_FROM * alone.spread.se < joined.spread.se:
        return alone
    if usable:
        return joined.within(alone, joined)
    is_better = low <= centre <= high and joined.spread.se <= alone.spread.se
    return joined.within(alone) if is_better else alone


def why_unchecked(tally: Tally) -> str | None:
    if "lift/unchecked" in tally.sums:
        return (
            "It is unchecked: an earlier release stored some of its nights without the check's "
            "sums. Run those nights again."
        )
    if not tally.total("lift/randomised"):
        return "Nothing has checked the model, as the logger did not randomise."
    return None


def _strength(tally: Tally, measured: Measured | None) -> tuple[Evidence, str]:
    """What the joined estimate rests on, and why that is not stronger."""
    if "exposure/unseen" not in tally:
        return "model", ""
    randomised = float(tally.total("exposure/randomised") / tally.total("weight"))
    if not randomised:
        return "model", "The logger did not randomise, so only a model can speak for this policy."
    if (unseen := share("unseen", tally)) > MOST_UNSEEN:
        return "model", (
            f"The logger never or hardly ever shows the items that get {unseen:.0%} of this "
            "policy's exposure, so only a model can speak for it."
        )
    formerly = "lift/unchecked" in tally.sums and randomised >= FORMERLY_RANDOMISED
    if not (formerly or (measured and measured.is_sharp)):
        return "model", (
            "The log has too few randomised slates with rewards to check the model, so only a "
            "model can speak for this policy."
        )
    return "exposure", "Importance weights cannot carry this policy's estimate, but exposure can."


def against_exposure(tally: Tally) -> tuple[str, ...]:
    """Why the estimate by exposure is not to be trusted, whatever is accepted."""
    reasons = []
    impossible = float(tally.total("exposure/impossible") / tally.total("weight"))
    if impossible > PropensityLimits().max_mismatch:
        reasons.append(
            f"The declared logging policy could not have shown {impossible:.1%} of the slates, and "
            "exposure rests on it. Declare the ranker that served them, after any re-ranking."
        )
    if (unknown := share("unknown", tally)) > MOST_UNKNOWN:
        reasons.append(
            f"{unknown:.0%} of the policy's exposure goes to items whose scores are unlike those "
            "of any item shown, so nothing says what they earn. Show them to some of the traffic."
        )
    return tuple(reasons)


def break_even(s: Jackknife, lift: float) -> float | None:
    """What the unseen items must earn for no lift, over what logged items do for that exposure."""
    usual = share("unseen", s.tally) * float(s.logged[0])
    if usual <= 1e-6 * s.logged[0] or s.logged[0] <= 0:
        return None
    return float((s.tally.total("exposure/unseen_reward") / s.weight - lift) / usual)
