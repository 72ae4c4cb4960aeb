"""A tally's estimates, each against the baseline, and the one on which the verdict rests."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace

from ope_core.diagnostics.findings import Finding
from ope_core.estimators import selected
from ope_core.estimators.base import Fit
from ope_core.estimators.recommended import ASSUMES, Recommendation, evidence
from ope_core.estimators.recommended.behaviour import Behaviour, untested
from ope_core.estimators.recommended.by_exposure import ByExposure, by_exposure
from ope_core.estimators.recommended.evidence import Evidence, Objections
from ope_core.inference.jackknife import Formula, Jackknife, Spread, logged
from ope_core.inference.paired import paired
from ope_core.inference.tally import Unavailable

# What the verdict rests on: the first of these that was asked for and is identified.
TRUSTED = ("recommended", "snrips", "rips", "cdr", "snips", "ips", "dr", "sniips", "iips", "pi")
BY_FAMILY = {"prefix": "cascade", "slate": "none", "marginal": "independence"}
UNPAIRED = (
    "Some of the pooled slates were evaluated without the baseline, so the lift is over the "
    "logging policy. Evaluate those again."
)


@dataclass(frozen=True)
class Reference:
    """What a lift is measured against."""

    formula: Formula
    value: Spread


@dataclass
class Basis:
    """fits: each estimator that the tally identifies. omitted: why each of the others is not.

    logged: the mean of the tally's own slates; None for a ratio that has no value.
    references: by estimator, the baseline's estimate.
    name: the fit on which the verdict rests, if any.
    objections: why that is not to be trusted. weaker: why its evidence is not `accept`ed.
    """

    logged: Reference | None
    paired: bool
    references: dict[str, Reference] = field(default_factory=dict)
    fits: dict[str, Fit] = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)
    name: str | None = None
    behaviour: Behaviour = field(default_factory=lambda: untested("`recommended` was not computed"))
    evidence: Evidence = "weights"
    assumed: str = ""
    objections: tuple[str, ...] = ()
    weaker: str | None = None
    warnings: tuple[Finding, ...] = ()

    def reference_of(self, name: str | None) -> Reference:
        """What that estimator's lift is over."""
        assert self.logged is not None
        return self.references.get(name or "", self.logged)


def logged_reference(s: Jackknife) -> Reference:
    return Reference(logged, s.uncertain(s.logged, s.step(s.tally.total("square")), 0.0).value)


def find_basis(
    s: Jackknife, estimators: Collection[str] | None, objections: Objections, accept: str
) -> Basis:
    accepted, wanted = evidence.accepted(accept), selected(estimators)
    basis = Basis(logged_reference(s), "baseline/slates" in s.tally)
    base = s.part("baseline") if basis.paired else None
    references = basis.references
    for name, estimator in wanted.items():
        whose = ""
        try:
            fit = estimator.fit(s)
            if base:
                whose, other = "for the baseline, ", base.once(estimator.fit)
                ours, theirs = (
                    (s.once(fit.formula), fit.uncertain),
                    (base.once(other.formula), other.uncertain),
                )
                fit = replace(fit, uncertain=paired(s, ours, theirs))
                references[name] = Reference(_of_baseline(other.formula), other.uncertain.value)
            basis.fits[name] = fit
        except Unavailable as error:
            basis.omitted[name] = whose + error.args[0]

    always = objections.always
    if "baseline/slates" in s.tally.partial:
        always += (UNPAIRED,)
    basis.objections = always + objections.to_weights
    basis.name = next((name for name in TRUSTED if name in basis.fits), None)
    if basis.name:
        basis.assumed = ASSUMES[BY_FAMILY.get(wanted[basis.name].weights or "", "none")]
    if isinstance(by_weights := basis.fits.get("recommended"), Recommendation):
        basis.behaviour = by_weights.behaviour
        basis.assumed = ASSUMES[by_weights.choice["assumes"]]
    if "recommended" not in wanted:
        return basis

    holds = by_weights if by_weights and not objections.to_weights else None
    found = None
    with suppress(Unavailable):
        found = by_exposure(s)
    if found is None:
        if not holds and (why := s.tally.reasons.get("exposure")):
            basis.objections += (f"Nor can it be judged by exposure, as {why}.",) * bool(by_weights)
        return basis
    (strength, why), against = evidence.strength(s.tally), evidence.against_exposure(s.tally)
    if holds and (against or strength not in accepted):
        return basis
    if by_weights and (holds or (strength == "exposure" and not against)):
        lifts = found.uncertain.lift, by_weights.uncertain.lift
        if not evidence.replaces(s, *lifts, spent=not holds):
            return basis
    weaker = None if strength in accepted else why
    return _resting_on(found, basis, strength, always + against, weaker)


def _resting_on(
    found: ByExposure,
    basis: Basis,
    strength: Evidence,
    objections: tuple[str, ...],
    weaker: str | None,
) -> Basis:
    assumed = evidence.ASSUMED[strength]
    choice = found.choice.copy()
    choice["reason"] += f" {assumed}"
    own = {"recommended": Reference(found.baseline_formula, found.baseline)}
    return replace(
        basis,
        references=basis.references | (own if basis.paired else {}),
        fits=basis.fits | {"recommended": replace(found, choice=choice)},
        omitted={name: why for name, why in basis.omitted.items() if name != "recommended"},
        name="recommended",
        evidence=strength,
        assumed=assumed,
        objections=objections,
        weaker=weaker,
    )


def _of_baseline(formula: Formula) -> Formula:
    return lambda s: formula(lambda name: s(f"baseline/{name}"))
