"""The estimators, each a function of a tally's sums. `scoring` says what the sums are.

`s(name)` has a leading axis of replicates, so one formula gives the estimate, its jackknife and
its bootstrap. Source: Kiyohara et al., "Doubly Robust Off-Policy Evaluation for Ranking Policies
under the Cascade Behavior Model", WSDM 2022.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

from ope_core.data.arrays import Array, divide
from ope_core.errors import InputError, choices
from ope_core.inference.tally import Tally

Sums = Callable[[str], Array]
Formula = Callable[[Sums], Array]

FAMILIES = ("slate", "marginal", "prefix")  # w(x, a), w_l(x, a_l) and w_1:l(x, a_1:l)


def mean(name: str, s: Sums) -> Array:
    """E_n of a score that was worked out slate by slate."""
    return divide(s(name), s("weight"))


def weighted(family: str, s: Sums) -> Array:
    """E_n[Σ_l w α_l r_l]: IPS, IIPS or RIPS, by the family of w."""
    return divide(s(f"{family}/reward").sum(axis=1), s("weight"))


def normalised(family: str, s: Sums) -> Array:
    """Σ_l α_l E_n[w r_l] / E_n[w], each position over the slates that reach it."""
    means = divide(s(f"{family}/reward"), s(f"{family}/weight"))
    return divide((reach(family, s) * means).sum(axis=1), s("weight"))


def reach(family: str, s: Sums) -> Array:
    """What the family's weights add up to in expectation, by position or for the whole slate."""
    return s("weight")[:, None] if family == "slate" else s("reach")


def missing_mass(family: str, s: Sums) -> Array:
    """1 less the mean weight: the share of the target's slots that the sample has not shown."""
    return 1 - divide(s(f"{family}/weight").sum(axis=1), reach(family, s).sum(axis=1))


logged = partial(mean, "logged")


@dataclass(frozen=True)
class Estimator:
    formula: Formula
    family: str | None  # of its weights
    kind: str  # "weighted", "normalised" or "modelled"


ESTIMATORS = {
    "ips": Estimator(partial(weighted, "slate"), "slate", "weighted"),
    "iips": Estimator(partial(weighted, "marginal"), "marginal", "weighted"),
    "rips": Estimator(partial(weighted, "prefix"), "prefix", "weighted"),
    "cdr": Estimator(partial(mean, "model/dr"), "prefix", "modelled"),
    "snips": Estimator(partial(normalised, "slate"), "slate", "normalised"),
    "sniips": Estimator(partial(normalised, "marginal"), "marginal", "normalised"),
    "snrips": Estimator(partial(normalised, "prefix"), "prefix", "normalised"),
    "dr": Estimator(partial(mean, "model/dr"), "marginal", "modelled"),
    "dm": Estimator(partial(mean, "model/dm"), None, "modelled"),
}
NAMES = (*ESTIMATORS, "recommended")


def selected(names: Collection[str] | None) -> frozenset[str]:
    """The estimators asked for; all by default."""
    if names is None:
        return frozenset(NAMES)
    for name in (names := [names] if isinstance(names, str) else names):
        if name not in NAMES:
            raise InputError(f"No estimator is called {name!r}{choices(name, NAMES)}")
    return frozenset(names)


def why_omitted(estimator: Estimator, tally: Tally) -> str | None:
    """Why the tally does not identify the estimator, or None if it does."""
    family = estimator.family
    if family and (reason := why_no_weights(family, tally)):
        return reason
    if estimator.kind == "modelled":
        if family == "marginal" and "slate/weight" in tally:
            return "it is for logs with marginal propensities alone; see cdr"
        if not covers(tally, "model") or (family and "model/dr" not in tally):
            return "no Q model applies: it needs the policy's probabilities of items not shown"
    if family and estimator.kind == "normalised":
        empty = tally.total(f"{family}/weight") == 0
        if family == "slate" and empty.all():
            return "no logged slate is one that the policy would show, so the weights add up to 0"
        if family != "slate" and (empty := empty & (tally.total("reach") > 0)).any():
            return (
                f"no logged slate matches the policy at position {empty.argmax() + 1}, "
                "so the weights there add up to 0"
            )
    return None


def why_no_weights(family: str, tally: Tally) -> str | None:
    """The reason that scoring recorded, in a name so that it survives the adding of tallies."""
    if f"{family}/weight" not in tally and not any("/missing: " in name for name in tally.sums):
        return "the tally is of an arm, not of a policy"
    mark = f"{family}/missing: "
    return min(
        (name.removeprefix(mark) for name in tally.sums if name.startswith(mark)), default=None
    )


def covers(tally: Tally, part: str) -> bool:
    """Whether every batch in the tally added to this part."""
    return f"{part}/slates" in tally and tally.total(f"{part}/slates") == tally.total("slates")
