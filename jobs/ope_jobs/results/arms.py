"""Each estimate against what the policy's own A/B arm earned, on the nights that have both."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from functools import cache, cached_property

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.hashing import BUCKETS
from ope_core.inference.tally import Tally, Unavailable
from ope_core.report import PolicyResult
from ope_jobs.results.headline import headline
from ope_jobs.results.intervals import Interval, Quantity, mean_of, value_of
from ope_jobs.results.pool import Pool

BOOTSTRAPS = 20  # as in the paper's experiment on real data
ERROR_OF_LIFT, ERROR_OF_VALUE = 0.5, 0.01  # an error matters once it passes both these shares


@dataclass(frozen=True)
class AgainstArm(Interval):
    """One estimator's value."""

    estimator: str
    lift: float
    difference: Interval
    agrees: bool
    decisive: bool
    arm_noise: float
    """What the arm adds to the expected squared difference."""
    squared_errors: list[float]
    """Over bootstrap samples of the buckets, each taken to first order from their influence."""


@dataclass(frozen=True)
class ArmTest:
    policy: str
    metric: str
    arm: str
    nights: list[date]
    trusted: bool
    off_policy: bool
    """False where the arm is the logging arm, which tests nothing."""
    basis: str
    """The estimator on which the verdict rests."""
    on_policy: Interval
    baseline: float
    measured_lift: Interval
    estimators: list[AgainstArm]

    @property
    def main(self) -> AgainstArm:
        return next(row for row in self.estimators if row.estimator == self.basis)


@dataclass(frozen=True)
class ABTest:
    """A policy and a metric on the nights of an A/B test. Arms count all their slates."""

    pool: Pool
    policy: str
    metric: str
    arm: str
    result: PolicyResult
    basis: str
    """The estimator on which the verdict rests."""

    @classmethod
    def of(cls, pool: Pool, policy: str, metric: str, arm: str) -> "ABTest | None":
        """None if the policy or an arm has no value."""
        result = pool.results.get((policy, metric))
        estimate = headline(result)
        if result is None or estimate is None:
            return None
        test = cls(pool, policy, metric, arm, result, estimate.estimator)
        try:
            if not test._tally([arm]).sums:
                return None
            _ = test.measured, test.control, test.on_all_slates("baseline")  # each may raise
        except Unavailable:  # a ratio, in an arm with nothing to divide by
            return None
        return test

    @property
    def is_off_policy(self) -> bool:
        return self._logging_arms != {self.arm}

    @cached_property
    def measured(self) -> Quantity:
        return mean_of(self._tally([self.arm]))

    @cached_property
    def control(self) -> Quantity:
        """What the arm's lift is measured from: never traffic that includes the arm itself."""
        pool = self.pool
        if baseline := pool.baselines[self.policy]:
            own = {
                pool.arm_on(r, baseline) if baseline in r.policies else None for r in pool.usable
            }
            if len(own) == 1 and (arm := own.pop()):
                return mean_of(self._tally([arm]))
            return self.on_all_slates("baseline")
        tested = {pool.arm_on(record, name) for record in pool.usable for name in record.policies}
        logging = self._logging_arms
        return mean_of(self._tally(logging - tested or logging - {self.arm} or logging))

    @cached_property
    def estimated_share(self) -> float:
        """Of the logging arms' slates. The rest, such as fallbacks, no policy changes."""
        used = self.pool.sums.tallies["policy", self.policy, self.metric].total("weight")
        return min(float(used / self._tally(self._logging_arms).total("weight")), 1.0)

    def on_all_slates(self, estimator: str) -> Quantity:
        """The estimate, with the slates that it leaves out at what they earned."""
        estimate = value_of(self.result, estimator)
        if self.estimated_share > 1 - 1e-9:
            return estimate
        logged = mean_of(self.pool.sums.tallies["policy", self.policy, self.metric])
        loss = (logged - estimate).times(self.estimated_share)
        return mean_of(self._tally(self._logging_arms)) - loss

    def compare(self) -> ArmTest:
        return ArmTest(
            self.policy,
            self.metric,
            self.arm,
            nights=[record.day for record in self.pool.usable],
            trusted=self.result.verdict != "unsupported",
            off_policy=self.is_off_policy,
            basis=self.basis,
            on_policy=self.measured.interval,
            baseline=self.control.value,
            measured_lift=(self.measured - self.control).interval,
            estimators=[self._against(name) for name in self.result],
        )

    def _against(self, estimator: str) -> AgainstArm:
        estimate = self.on_all_slates(estimator)
        gap, lift = estimate - self.measured, estimate.value - self.control.value
        errors = gap.value + _resampled() @ self.result.influence[estimator]
        return AgainstArm(
            **vars(estimate.interval),
            estimator=estimator,
            lift=lift,
            difference=gap.interval,
            agrees=gap.holds_zero,
            decisive=is_decisive(gap, lift, self.control.value),
            arm_noise=self.measured.se**2 - 2 * estimate.covariance(self.measured),
            squared_errors=(errors**2).tolist(),
        )

    @property
    def _logging_arms(self) -> set[str]:
        return {arm for record in self.pool.usable for arm in record.logging_arms}

    def _tally(self, arms: Collection[str]) -> Tally:
        tallies = self.pool.sums.tallies
        return sum((tallies.get(("arm", a, self.metric), Tally()) for a in sorted(arms)), Tally())


def is_decisive(gap: Interval, lift: float, baseline: float) -> bool:
    """Whether a comparison with an A/B arm showed an error, or was sharp enough to show one.

    `gap` is the estimated `lift` less what the arm measured. Its noise holds the estimate's too,
    or a method could earn credit by being vague.
    """
    noise = max(gap.value - gap.low, gap.high - gap.value)
    matters = max(ERROR_OF_LIFT * abs(lift), ERROR_OF_VALUE * abs(baseline))
    return noise < matters or not gap.holds_zero


@cache
def _resampled() -> Array:
    """(BOOTSTRAPS, BUCKETS) how many times more than once each sample holds each bucket."""
    return np.random.default_rng(0).multinomial(BUCKETS, [1 / BUCKETS] * BUCKETS, BOOTSTRAPS) - 1.0


def _latest_test(pool: Pool, policy: str, metric: str) -> ABTest | None:
    """On the nights on which its latest arm ran the policy."""
    nights = (record for record in pool.pooled(policy, metric) if record.arms_comparable)
    ran = [(arm, record) for record in nights if (arm := pool.arm_on(record, policy))]
    if not ran:
        return None
    latest = ran[-1][0]
    records = [record for arm, record in ran if arm == latest]
    part = pool if len(records) == len(pool.usable) else pool.on_nights(records, policy)
    return ABTest.of(part, policy, metric, latest)


def against_arms(pool: Pool) -> list[ArmTest]:
    return [test.compare() for key in pool.results if (test := _latest_test(pool, *key))]
