"""One estimate for each policy and metric, chosen from the tally, with a record of the choice.

`capped` gives doubly robust estimates under each assumption about users, and `behaviour` tests
which assumption stands. `Recommended.fit` stops there. Where those weights are spent, `report` puts
the estimate of `by_exposure` in its place, by the rules of `evidence`.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

from ope_core.estimators.base import Estimator, why_no_weights
from ope_core.estimators.batch import Batch
from ope_core.estimators.iips import SNIIPS
from ope_core.estimators.ips import SNIPS
from ope_core.estimators.pbm import PBMDR
from ope_core.estimators.recommended import behaviour, capped, evidence
from ope_core.estimators.recommended.behaviour import Behaviour
from ope_core.estimators.recommended.capped import Choice, Chosen
from ope_core.estimators.rips import SNRIPS
from ope_core.inference.jackknife import Jackknife
from ope_core.inference.tally import Terms, Unavailable

NEAR = 0.25  # the mean of (w − 1)² below which a policy may count as near the logger
SHARPER = 4.0  # how many times smaller the lift's se must be for the model to be dropped

MODEL_FREE = {
    "cascade": ("snrips", SNRIPS()),
    "none": ("snips", SNIPS()),
    "independence": ("sniips", SNIIPS()),
}
ASSUMES = {
    "cascade": "It assumes a cascade: a slot's reward does not depend on the items below it.",
    "none": "It weighs whole slates, so it assumes nothing about how users read them.",
    "independence": (
        "It assumes that a slot's reward does not depend on the other slots, which this log "
        "cannot test."
    ),
}
UNSCORED = "some slates were not scored"
REJECTED = (
    "The cascade assumption is rejected, so the estimate weighs whole slates and its interval "
    "allows for that."
)


@dataclass(frozen=True)
class Recommendation(Chosen):
    behaviour: Behaviour


class Recommended(Estimator):
    needs = ("slot_model", "exposure")
    about: ClassVar = {
        "log_ratio_clip": str(capped.LOG_RATIO_CLIP),
        "cascade_test_cap": str(behaviour.TEST_CAP),
    }

    def sums(self, batch: Batch) -> Terms:
        terms = (
            capped.sums(batch) | behaviour.sums(batch) | PBMDR().sums(batch) | evidence.sums(batch)
        )
        for _, estimator in MODEL_FREE.values():
            terms |= estimator.sums(batch)
        return terms

    def fit(self, s: Jackknife) -> Recommendation:
        assumption, chosen, tests = _by_weights(s)
        chosen = _without_model(s, assumption, chosen) or chosen
        notes = {"neither": [REJECTED], "untested": [ASSUMES[assumption]]}
        uncertain = replace(chosen.uncertain, notes=notes.get(tests["assumption"], []))
        reason = f"{chosen.choice['reason']} {ASSUMES[assumption]}"
        choice: Choice = {"assumes": assumption, **chosen.choice, "reason": reason}
        return Recommendation(chosen.formula, uncertain, choice, tests)


def _by_weights(s: Jackknife) -> tuple[str, Chosen, Behaviour]:
    """The assumption that the log allows, the estimate under it, and the tests behind that."""
    if "cascade/direct" not in s.tally:
        tests = behaviour.untested(why_no_weights("prefix", s.tally) or UNSCORED)
        for assumption in ("none", "independence"):
            if f"{assumption}/direct" in s.tally:
                return assumption, capped.choose(s, assumption), tests
        raise Unavailable(why_no_weights("marginal", s.tally) or UNSCORED)

    cascade, free = capped.choose(s, "cascade"), capped.choose(s, "none")
    test = behaviour.check_cascade(s, cascade, free)
    tests = behaviour.summarise(test, behaviour.check_independence(s, cascade))
    if not test["rejected"]:
        return "cascade", cascade, tests
    if not test["by_model"]:  # the model has not learnt what the test found
        free = capped.choose(s, "none", known_bias=abs(test["difference"]))
    return "none", free, tests


def _without_model(s: Jackknife, assumption: str, chosen: Chosen) -> Chosen | None:
    """The self-normalised estimator, for a policy so near the logger that a model only blurs."""
    name, estimator = MODEL_FREE[assumption]
    if s.tally.total(f"{estimator.weights}/gap") > NEAR * s.tally.total("square"):
        return None
    try:
        fit = estimator.fit(s)
    except Unavailable:
        return None
    if SHARPER * fit.uncertain.lift.se > chosen.uncertain.lift.se:
        return None
    choice: Choice = {
        **chosen.choice,
        "estimator": name,
        "cap": None,
        "model": None,
        "modelled_mass": 0.0,
        "allowance": 0.0,
        "reason": f"The policy is so near the logging one that {name}, with no model and no cap, "
        "measures its lift best.",
    }
    return Chosen(fit.formula, fit.uncertain, choice)
