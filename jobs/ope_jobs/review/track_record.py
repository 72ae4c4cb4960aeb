"""How often the estimates have been right, over every night on which a policy had an A/B arm."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean

from ope_jobs.base.documents import where
from ope_jobs.results.arms import AgainstArm, ArmTest

_FEWEST_NIGHTS = 3
_SAME_SIDE = 0.75  # of nights, for a pooled difference to count as persistent
_MARGIN = 1.3  # times the 95% interval's half-width: about 99%
_FEWEST_COMPARISONS, _POOR_COVERAGE = 7, 0.7


@dataclass(frozen=True)
class Score:
    """A comparison is one policy on one night."""

    metric: str
    estimator: str
    comparisons: int
    policies: list[str]
    mean_on_policy: float
    mean_error: float
    rmse: float
    rmse_beyond_arm_noise: float
    agreed: int
    coverage: float
    decisive: int
    """Comparisons that disagreed, or were sharp enough to have shown an error that matters."""
    decisive_agreed: int
    """Of those, the ones that agreed. Only they are to the estimator's credit."""
    clear_lifts: int
    """Comparisons in which the arm's own lift was clear."""
    same_sign: int
    """Of those, the ones that the estimate had on the same side."""


@dataclass(frozen=True)
class Disagreement:
    name: str
    policy: str | None
    metric: str
    message: str


def track_record(nightly: list[ArmTest]) -> list[Score]:
    found = defaultdict(list)
    for test in filter(_counts, nightly):
        for row in test.estimators:
            found[test.metric, row.estimator].append((test, row))
    return [_score(*key, pairs) for key, pairs in found.items()]


def disagreements(
    pooled: list[ArmTest], nightly: list[ArmTest], record: list[Score]
) -> Iterator[Disagreement]:
    """Users stay in their arm, so a chance gap between arms comes back every night.

    The pooled interval allows for that, which counting nights alone would not.
    """
    for test in filter(_counts, pooled):
        if message := _persistent(test, where(nightly, policy=test.policy, metric=test.metric)):
            yield Disagreement("persistent_disagreement", test.policy, test.metric, message)
    for row in where(record, estimator="recommended"):
        if row.comparisons >= _FEWEST_COMPARISONS and row.coverage < _POOR_COVERAGE:
            message = (
                f"On {row.metric}, the estimate has agreed with the A/B arm in only "
                f"{row.agreed} of {row.comparisons} comparisons, where 95% should. Check "
                "the propensities, and that each arm runs the policy that names it."
            )
            yield Disagreement("poor_track_record", None, row.metric, message)


def _counts(test: ArmTest) -> bool:
    """An estimate that was marked unsupported, or of the logging arm itself, proves nothing."""
    return test.trusted and test.off_policy


def _score(metric: str, estimator: str, pairs: list[tuple[ArmTest, AgainstArm]]) -> Score:
    errors = [row.difference.value for _, row in pairs]
    squared = fmean(error**2 for error in errors)
    noise = fmean(row.arm_noise for _, row in pairs)
    agreed = sum(row.agrees for _, row in pairs)
    signs = [
        row.lift * test.measured_lift.value > 0
        for test, row in pairs
        if not test.measured_lift.holds_zero
    ]
    return Score(
        metric,
        estimator,
        comparisons=len(pairs),
        policies=sorted({test.policy for test, _ in pairs}),
        mean_on_policy=fmean(test.on_policy.value for test, _ in pairs),
        mean_error=fmean(errors),
        rmse=squared**0.5,
        rmse_beyond_arm_noise=max(squared - noise, 0.0) ** 0.5,
        agreed=agreed,
        coverage=agreed / len(pairs),
        decisive=sum(row.decisive for _, row in pairs),
        decisive_agreed=sum(row.decisive and row.agrees for _, row in pairs),
        clear_lifts=len(signs),
        same_sign=sum(signs),
    )


def _persistent(test: ArmTest, nightly: list[ArmTest]) -> str | None:
    gap = test.main.difference
    margin = gap.value - gap.low if gap.value > 0 else gap.high - gap.value
    same_side = [
        night.main.difference.value * gap.value > 0
        for night in nightly
        if night.nights[0] in test.nights
    ]
    if len(same_side) < _FEWEST_NIGHTS or fmean(same_side) < _SAME_SIDE:
        return None
    if abs(gap.value) <= _MARGIN * margin:
        return None
    return (
        f"The estimate of {test.metric} for {test.policy} lay "
        f"{'above' if gap.value > 0 else 'below'} its A/B arm on {sum(same_side)} of "
        f"{len(same_side)} nights, by {abs(gap.value):.3g} on average, which is more than noise. "
        "Believe the arm, and doubt the other estimates until the cause is found: wrong "
        "propensities, an arm that runs another policy, or an effect that builds over visits."
    )
