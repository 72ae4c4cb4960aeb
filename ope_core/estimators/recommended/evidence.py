"""Which evidence a verdict rests on: the strongest that the log has for the policy."""

from dataclasses import dataclass
from typing import Literal, get_args

from ope_core.data.arrays import divide, dot
from ope_core.diagnostics.calibration import PropensityLimits
from ope_core.diagnostics.support import Support
from ope_core.errors import InputError, nearest
from ope_core.estimators.batch import Batch
from ope_core.exposure.scorer import TOP
from ope_core.inference.jackknife import Jackknife, Spread, mean
from ope_core.inference.tally import Tally, Terms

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

# How many times narrower the interval by exposure must be, for it to replace that by weights.
SHARPER = 8.0  # weights that pass their checks
SHARPER_PAIRED = 1.5  # the same against a baseline, on slates that go on below their tested top
SHARPER_THAN_SPENT = 1.5  # weights that fail them, with no baseline and in a small log
SMALL = 2000  # slates
SHARPER_IF_BEATEN = 3.0  # at least, where the slot model predicts better than exposure's does
SLIGHT = 0.05  # against a baseline, by over this share of the squared mean reward
AGREEMENT = 0.995  # it must also lie in the interval, at this level, of weights that pass
RANDOMISED = 0.002  # the least mean chance of another slate at which a logger counts as randomising
MOSTLY_SEEN = (
    0.4  # with more of its exposure unseen, the model carries a policy whatever the logger
)
MOST_UNKNOWN = 0.1  # of a policy's exposure, on items unlike any shown

ASSUMED = {
    "exposure": (
        "It assumes that an item keeps its appeal wherever it stands, and that how far people look "
        "depends on the position and on the other items as a model fitted to this log has it."
    ),
    "model": (
        "It rests on a model and not on randomisation. It assumes that the rankers' scores and the "
        "logged features hold all that made the logger put an item where it did, that an item "
        "keeps its appeal wherever it stands, and that items not shown earn what like ones did."
    ),
}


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


def strength(tally: Tally) -> tuple[Evidence, str]:
    """What the estimate by exposure rests on, and why it is not stronger."""
    if tally.total("exposure/randomised") < RANDOMISED * tally.total("weight"):
        return "model", "The logger did not randomise, so only a model can speak for this policy."
    if (unseen := share("unseen", tally)) > MOSTLY_SEEN:
        return "model", (
            f"The logger never or hardly ever shows the items that get {unseen:.0%} of this "
            "policy's exposure, so only a model can speak for it."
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


def sums(batch: Batch) -> Terms:
    """How much better the weights' own model predicts the rewards than that of exposure does."""
    exposed, rival = batch.exposure, batch.whole_model
    if exposed is None or exposed.shown is None or rival is None:
        return {}
    if batch.slates.viewed_only or batch.metric.kind != "slots":  # their q̂ mean different things
        return {}
    squares = (batch.rewards - exposed.shown) ** 2 - (batch.rewards - rival.shown) ** 2
    return {"exposure/beaten": dot(batch.alpha, squares)}


def replaces(s: Jackknife, by_exposure: Spread, by_weights: Spread, spent: bool) -> bool:
    """Whether the lift by exposure is worth its assumptions, beside that by weights.

    spent: the weights fail their checks. In a small log, which cannot test the model of looking,
        their estimate may still be the better one.
    """
    paired = "baseline/slates" in s.tally
    if spent:
        needed = 0.0 if paired or s.tally.total("slates") >= SMALL else SHARPER_THAN_SPENT
    else:
        needed = SHARPER_PAIRED if paired and len(s.tally.total("alpha")) > TOP else SHARPER
    if "exposure/beaten" in s.tally:
        gain, slight = mean("exposure/beaten", s), SLIGHT * s.logged[0] ** 2 / s.slots
        if gain[0] - 2 * s.se(gain) > slight * paired:
            needed = max(needed, SHARPER_IF_BEATEN)
    (low, high), (least, most) = s.interval(by_exposure), s.interval(by_weights)
    lowest, highest = s.interval(by_weights, AGREEMENT)
    agrees = spent or lowest <= by_exposure.centre <= highest
    return agrees and needed * (high - low) < most - least


def break_even(s: Jackknife, lift: float) -> float | None:
    """What the unseen items must earn for no lift, over what logged items do for that exposure."""
    usual = share("unseen", s.tally) * float(s.logged[0])
    if usual <= 1e-6 * s.logged[0] or s.logged[0] <= 0:
        return None
    return float((s.tally.total("exposure/unseen_worth") / s.weight - lift) / usual)
