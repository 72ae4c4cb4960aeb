"""From a tally, of one batch or of many nights, to estimates, intervals and a verdict."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

from ope_core.data.arrays import Array
from ope_core.diagnostics.concentration import concentration
from ope_core.diagnostics.findings import Finding
from ope_core.diagnostics.support import Support
from ope_core.estimators import ratio
from ope_core.estimators.base import kind_of, logged_reference
from ope_core.estimators.basis import Basis, find_basis
from ope_core.estimators.recommended import evidence
from ope_core.estimators.recommended.behaviour import Behaviour
from ope_core.estimators.recommended.choice import Choice
from ope_core.estimators.recommended.curve import Curve, curve_of
from ope_core.estimators.recommended.evidence import Evidence, Objections
from ope_core.inference.check import Check
from ope_core.inference.jackknife import Estimate, Jackknife, Parts, Uncertain
from ope_core.inference.tally import Tally
from ope_core.inference.verdicts import Rules, Verdict, is_the_baseline, judge


@dataclass(frozen=True, eq=False, repr=False)
class PolicyResult(Mapping[str, Estimate]):
    """One policy's estimates on one metric, by estimator.

    omitted: estimator -> why the log or the policy does not identify it.
    choice: what `recommended` is, and why. behaviour: the tests of independence and cascade.
    variance_saved: the share of RIPS's variance that the Q model removes (of IIPS's, for `dr`).
    evidence: what the verdict rests on. assumed: what that takes for granted, in a sentence.
    unseen: the share of the policy's exposure on items that the logger hardly ever shows.
    break_even: what those must earn for a lift of 0, as a multiple of what the logged items earn
        for the same exposure. None if there are none, if exposures are not known, or if the
        metric is no plain sum over slots.
    baseline: the value that the verdict's lift is over: the baseline's, else the logged mean.
        None for a ratio whose logged denominator is near 0.
    warnings: doubts about this metric's lift. Their messages are among the reasons too.
    check: what the randomisation measures alone; None where the log has none.
    curve: where people look, if that was estimated or given.
    influence: (BUCKETS,) each bucket's part in the sampling error of each estimate, of "baseline",
        and of "on_policy", the mean of the tally's own slates. The sampling variance of a
        difference of two is about the sum of the squared differences. An estimate's `se` may be
        larger: it also allows for the model and for unseen mass.
    """

    estimates: Mapping[str, Estimate]
    omitted: Mapping[str, str]
    verdict: Verdict
    reasons: tuple[str, ...]
    choice: Choice
    behaviour: Behaviour
    variance_saved: float | None
    support: Support | None
    evidence: Evidence
    assumed: str
    unseen: float
    break_even: float | None
    baseline: Estimate | None
    warnings: tuple[Finding, ...]
    curve: Curve | None
    influence: dict[str, Array]
    check: Check | None

    def __getitem__(self, estimator: str) -> Estimate:
        if estimator in self.omitted:
            raise KeyError(f"{estimator} is left out: {self.omitted[estimator]}")
        return self.estimates[estimator]

    def __iter__(self) -> Iterator[str]:
        return iter(self.estimates)

    def __len__(self) -> int:
        return len(self.estimates)

    def __repr__(self) -> str:
        rows = [
            f"{name:<12}{e.value:9.4g}  [{e.low:.4g}, {e.high:.4g}]  lift {e.lift:+.3g}"
            for name, e in self.items()
        ]
        return "\n".join([self.verdict, *rows])


def on_policy(tally: Tally) -> Estimate:
    """The mean reward of the slates behind a tally. Its lift, over itself, is 0.

    For a ratio whose denominator is near 0, it raises `Unavailable` with the reason.
    """
    s = Jackknife(tally)
    return s.estimate(logged_mean(s))


def logged_mean(s: Jackknife) -> Uncertain:
    return ratio.on_policy(s) if ratio.is_ratio(s.tally) else logged_reference(s)


def report(
    tally: Tally,
    support: Support | None = None,
    rules: Rules = Rules(),  # noqa: B008 (it is frozen)
    *,
    estimators: Collection[str] | None = None,
    baseline_support: Support | None = None,
    parts: Parts | None = None,
) -> PolicyResult:
    """Everything that one (policy, metric) tally says.

    Lifts are against the baseline if the tally holds one, whose support is `baseline_support`.
    parts: one dict for the reports of several policies, so that their baseline is estimated once.
    """
    s, objections = Jackknife(tally, parts), Objections.of(support, baseline_support)
    find = partial(find_basis, estimators=estimators, objections=objections, accept=rules.accept)
    basis = ratio.ratio_basis(s, find) if ratio.is_ratio(tally) else find(s)
    found, decisive = basis.fits, basis.fits.get(basis.name or "")
    itself = basis.paired and decisive is not None and is_the_baseline(tally)
    against = objections.always if itself else basis.objections
    verdict, reasons = judge(s, decisive, against, rules)
    if basis.weaker and not against and not itself:
        would = f"With `accept: {basis.evidence}` the verdict would be `{verdict}`."
        verdict, reasons = "unsupported", (basis.weaker, would, *reasons, basis.assumed)
    warnings = tuple(_warnings(s, basis)) if verdict != "unsupported" else ()

    check = basis.checked.against(s, decisive.lift.centre) if basis.checked and decisive else None
    modelled = "exposure/unseen" in tally
    linear = kind_of(tally) == "slots" and not ratio.is_ratio(tally)
    lift = decisive.lift.centre if decisive and modelled and linear else None
    references = {}
    if basis.logged:
        base = basis.reference_of(basis.name)
        references = {"on_policy": basis.logged, "baseline": Uncertain(base.replicates, base.value)}
    return PolicyResult(
        estimates={name: s.estimate(fit) for name, fit in found.items()},
        omitted=basis.omitted,
        verdict=verdict,
        reasons=(*reasons, *(warning.message for warning in warnings)),
        choice=basis.choice,
        behaviour=basis.behaviour,
        variance_saved=_variance_saved(found),
        support=support,
        evidence=basis.evidence,
        assumed=basis.assumed,
        unseen=evidence.share("unseen", tally) if modelled else _unsupported_mass(support),
        break_even=None if lift is None else evidence.break_even(s, lift),
        baseline=s.estimate(references["baseline"]) if references else None,
        warnings=warnings,
        curve=curve_of(tally),
        influence={name: s.influence(fit.replicates) for name, fit in (found | references).items()},
        check=check,
    )


def _variance_saved(fits: Mapping[str, Uncertain]) -> float | None:
    for robust, plain in (("dr", "iips"), ("cdr", "rips")):
        if robust in fits and plain in fits and fits[plain].value.se > 0:
            return 1 - (fits[robust].value.se / fits[plain].value.se) ** 2
    return None


def _warnings(s: Jackknife, basis: Basis) -> Iterator[Finding]:
    yield from basis.warnings
    fit = basis.fits[str(basis.name)]
    lifts = fit.replicates - basis.reference_of(basis.name).replicates
    if few := concentration(fit.lift.centre, s.deviations(lifts)):
        yield few


def _unsupported_mass(support: Support | None) -> float:
    findings = support.findings if support else ()
    return max((f.observed for f in findings if f.name == "unsupported_mass"), default=0.0)
