"""A tally's estimates, each against the baseline, and the one on which the verdict rests."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from ope_core.diagnostics.findings import Finding
from ope_core.estimators import pi, selected
from ope_core.estimators.base import Estimator, logged_reference
from ope_core.estimators.recommended import Checked, evidence, recommend
from ope_core.estimators.recommended.behaviour import Behaviour, untested
from ope_core.estimators.recommended.choice import Choice
from ope_core.estimators.recommended.evidence import Evidence, Objections
from ope_core.inference.combining import Term, combined
from ope_core.inference.jackknife import Jackknife, Spread, Uncertain
from ope_core.inference.tally import Unavailable

# What the verdict rests on: the first of these that was asked for and is identified.
TRUSTED = ("recommended", "snrips", "rips", "cdr", "snips", "ips", "dr", "sniips", "iips", "pi")
UNPAIRED = (
    "Some of the pooled slates were evaluated without the baseline, so the lift is over the "
    "logging policy. Evaluate those again."
)


@dataclass
class Basis:
    """fits: each estimator that the tally identifies. omitted: why each of the others is not.

    logged: the mean of the tally's own slates; None for a ratio that has no value.
    references: by estimator, the baseline's estimate.
    name: the fit on which the verdict rests, if any.
    objections: why that is not to be trusted. weaker: why its evidence is not `accept`ed.
    """

    logged: Uncertain | None
    paired: bool
    references: dict[str, Uncertain] = field(default_factory=dict)
    fits: dict[str, Uncertain] = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)
    name: str | None = None
    behaviour: Behaviour = field(default_factory=lambda: untested("`recommended` was not computed"))
    choice: Choice = field(default_factory=Choice)
    checked: Checked | None = None
    evidence: Evidence = "weights"
    assumed: str = ""
    objections: tuple[str, ...] = ()
    weaker: str | None = None
    warnings: tuple[Finding, ...] = ()

    def reference_of(self, name: str | None) -> Uncertain:
        """What that estimator's lift is over."""
        assert self.logged is not None
        return self.references.get(name or "", self.logged)


def find_basis(
    s: Jackknife, estimators: Collection[str] | None, objections: Objections, accept: str
) -> Basis:
    evidence.accepted(accept)
    if "baseline/slates" in s.tally.partial:
        objections = replace(objections, always=(*objections.always, UNPAIRED))
    wanted = selected(estimators)
    basis = Basis(logged_reference(s), "baseline/slates" in s.tally, warnings=_conflicts(s))
    basis.objections = objections.always + objections.to_weights
    for name, estimator in wanted.items():
        try:
            if name == "recommended":
                _add_recommended(basis, s, objections, accept)
            else:
                _add(basis, s, name, estimator)
        except Unavailable as error:
            basis.omitted[name] = error.args[0]
    basis.name = next((name for name in TRUSTED if name in basis.fits), None)
    if basis.name and not basis.assumed:
        basis.assumed = evidence.ASSUMED.get(wanted[basis.name].weights or "", pi.ASSUMES)
    return basis


def _add(basis: Basis, s: Jackknife, name: str, estimator: Estimator) -> None:
    fit = estimator.fit(s)
    if basis.paired:
        try:
            base = basis.references[name] = s.part("baseline").once(estimator.fit)
        except Unavailable as error:
            raise Unavailable(f"for the baseline, {error.args[0]}") from None
        gaps = fit.replicates - base.replicates
        ours = Term(1, fit.replicates - s.logged, fit.lift)
        theirs = Term(-1, base.replicates - s.logged, base.lift)
        same = (
            np.abs(gaps).max() <= 1e-12 * np.abs(fit.replicates).max() and fit.value == base.value
        )
        fit = replace(fit, lift=Spread(0.0, 0.0) if same else combined(s, gaps, ours, theirs))
    basis.fits[name] = fit


def _add_recommended(basis: Basis, s: Jackknife, objections: Objections, accept: str) -> None:
    found = recommend(s, objections, accept)
    basis.fits["recommended"], basis.references["recommended"] = found.fit, found.baseline
    basis.behaviour, basis.choice, basis.checked = found.behaviour, found.choice, found.checked
    basis.evidence, basis.assumed = found.grounds.evidence, found.grounds.assumed
    basis.objections, basis.weaker = found.grounds.objections, found.grounds.weaker


def _conflicts(s: Jackknife) -> tuple[Finding, ...]:
    if "conflicts" not in s.tally or not (count := float(s.tally.total("conflicts"))):
        return ()
    message = (
        f"{count:,.0f} slates have rows that disagree on this reward, and each counts with its "
        "topmost value. Log one value for a slate, or leave out `level: slate`."
    )
    return (Finding("conflicting_slate_rewards", count, None, 0, "warn", message),)
