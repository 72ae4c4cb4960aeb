"""One estimate for each policy and metric, chosen from the tally, with a record of the choice."""

from dataclasses import dataclass, replace
from typing import Any

from ope_core.estimators import ESTIMATORS, Formula, covers, why_omitted
from ope_core.estimators.recommended import behaviour
from ope_core.estimators.recommended.ladder import Rung, choose
from ope_core.estimators.uncertainty import assess
from ope_core.inference.jackknife import Jackknife, Uncertain

NEAR = 0.25  # the mean of (w − 1)² below which a policy may count as near the logger
SHARPER = 4.0  # how many times smaller the lift's se must be for the model to be dropped

ASSUMES = {
    "cascade": "It assumes a cascade: a slot's reward does not depend on the items below it.",
    "none": "It weighs whole slates, so it assumes nothing about how users read them.",
    "independence": (
        "It assumes that a slot's reward does not depend on the other slots, which this log "
        "cannot test."
    ),
}
REJECTED = (
    "The cascade assumption is rejected, so the estimate weighs whole slates and its interval "
    "allows for that."
)


@dataclass(frozen=True)
class Recommendation:
    formula: Formula
    uncertain: Uncertain
    choice: dict[str, Any]
    behaviour: dict[str, Any]


def recommend(jackknife: Jackknife) -> Recommendation | None:
    """None where the tally holds no weights of any kind."""
    tally = jackknife.tally
    if untested := behaviour.untestable(jackknife):
        tests = behaviour.summarise(untested, untested)
        if covers(tally, "none"):
            assumption, rung = "none", choose(jackknife, "none", "slate")
        elif covers(tally, "independence"):
            assumption, rung = "independence", choose(jackknife, "independence", "marginal")
        else:
            return None
    else:
        assumption, rung = "cascade", choose(jackknife, "cascade", "prefix")
        free = choose(jackknife, "none", "slate")
        cascade = behaviour.check_cascade(jackknife, rung, free)
        tests = behaviour.summarise(cascade, behaviour.check_independence(jackknife, rung))
        if cascade["rejected"]:
            assumption, rung = "none", free
            if not cascade["by_model"]:  # the model has not learnt what the test found
                rung = choose(jackknife, "none", "slate", known_bias=abs(cascade["difference"]))

    rung = _without_model(jackknife, assumption, rung) or _described(rung)
    notes = {"neither": [REJECTED], "untested": [ASSUMES[assumption]]}.get(tests["assumption"], [])
    reason = f"{rung.record['reason']} {ASSUMES[assumption]}"
    choice = {"assumes": assumption} | rung.record | {"reason": reason}
    return Recommendation(rung.formula, replace(rung.uncertain, notes=notes), choice, tests)


def _described(rung: Rung) -> Rung:
    cap, share = rung.record["cap"], rung.record["modelled_mass"]
    reason = "Doubly robust with no cap on the weights, as no cap would lower the error."
    if cap is not None:
        reason = (
            f"Doubly robust with weights capped at {cap:g}, which has the least estimated error "
            f"and leaves {share:.0%} of the policy's mass to the model."
        )
    return replace(rung, record={"estimator": "capped_dr", **rung.record, "reason": reason})


def _without_model(jackknife: Jackknife, assumption: str, rung: Rung) -> Rung | None:
    """The self-normalised estimator, for a policy so near the logger that a model only blurs."""
    name = {"cascade": "snrips", "none": "snips", "independence": "sniips"}[assumption]
    estimator, total = ESTIMATORS[name], jackknife.tally.total
    if total(f"{estimator.family}/gap") > NEAR * total("square"):
        return None
    if why_omitted(estimator, jackknife.tally):
        return None
    uncertain = assess(jackknife, estimator)
    if SHARPER * uncertain.lift.se > rung.uncertain.lift.se:
        return None
    reason = (
        f"The policy is so near the logging one that {name}, with no model and no cap, "
        "measures its lift best."
    )
    record = {"estimator": name, "cap": None, "model": None, "modelled_mass": 0.0, "allowance": 0.0}
    return Rung(estimator.formula, uncertain, rung.record | record | {"reason": reason})
