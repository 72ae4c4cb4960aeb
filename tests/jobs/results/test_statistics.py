import numpy as np
import pytest

from ope_core import Metric, Slates
from ope_core.inference.sequential import ONCE, Look
from ope_core.scoring import tally_logged
from ope_jobs.results.arms import AgainstArm, ArmTest, is_decisive
from ope_jobs.results.intervals import Interval, Quantity, mean_of
from ope_jobs.review.settling import detectable_lifts, looks_ahead
from ope_jobs.review.track_record import disagreements, track_record


def earned(rewards, users):
    slates = Slates(np.zeros((len(users), 1), int), rewards[:, None], buckets=users, n_candidates=1)
    return mean_of(tally_logged(slates, {"m": Metric()})["m"])


def test_the_difference_of_two_proportions_is_newcombes():
    """Wilson intervals of 56/70 and 48/80, combined by hand."""
    first = Quantity(0.8, 0.048, 0.6918, 0.8770, np.array([1.0, 0.0]))
    second = Quantity(0.6, 0.055, 0.4905, 0.7004, np.array([0.0, 1.0]))
    gap = first - second
    assert (gap.value, gap.low, gap.high) == pytest.approx((0.2, 0.0524, 0.3339), abs=1e-4)


def test_with_every_user_in_both_arms_the_error_is_the_paired_one():
    rng = np.random.default_rng(0)
    users, habit = np.arange(800), rng.normal(size=800)
    a, b = habit + 0.3 * rng.normal(size=(2, 800))
    gap = earned(a, users) - earned(b, users)
    assert gap.se == pytest.approx(np.std(a - b, ddof=1) / np.sqrt(800))
    assert gap.se < earned(a, users).se / 2


def test_a_quantity_less_itself_is_exactly_nothing():
    mean = earned(np.random.default_rng(0).normal(size=50), np.arange(50))
    assert (mean - mean).se == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("offset", [0, 100, 200])
def test_the_interval_covers_whether_arms_share_all_some_or_no_users(offset):
    rng, covered = np.random.default_rng(offset), []
    for _ in range(300):
        habit = rng.normal(size=400)
        arms = (np.arange(200).repeat(3), offset + np.arange(200).repeat(3))
        a, b = (earned(habit[users] + rng.normal(size=600), users) for users in arms)
        covered.append((a - b).low <= 0 <= (a - b).high)
    assert 0.92 <= np.mean(covered) <= 0.985


def test_the_detectable_lift_is_the_textbook_multiple_of_the_error():
    assert detectable_lifts(1.0, 1, [ONCE]) == pytest.approx([1.960 + 0.842], abs=1e-3)
    assert detectable_lifts(1.0, 5, [ONCE]) == pytest.approx([2.576 + 0.842], abs=1e-3)


@pytest.mark.parametrize(("horizon", "wait"), [(None, 18), (28, 10), (14, 28)])
def test_a_lift_promised_after_a_wait_is_found_four_times_in_five(horizon, wait):
    """Four nights so far, each with a standard error of 1."""
    looks = looks_ahead(Look((1.0,) * 4, horizon), [0, 1, 2, 3], 28)
    lift, nights = detectable_lifts(0.5, 1, looks)[wait], min(4 + wait, 28)
    means = np.random.default_rng(0).normal(lift, 1, (4000, nights)).mean(axis=1)
    then = Look((1.0,) * nights, horizon, earlier=4 + wait - nights)
    assert 0.78 < np.mean(means * nights**0.5 > then.critical_value(0.05)) < 0.82


def test_a_gap_must_leave_the_window_before_waiting_fills_it():
    looks = looks_ahead(Look((1.0,) * 3, 5, earlier=2), [0, 3, 4], 5)
    assert [len(look.sizes) for look in looks] == [3, 3, 3, 4, 5, 5]
    assert [look.number for look in looks] == [5, 6, 7, 8, 9, 10]


def test_the_standing_error_does_not_fall_with_more_nights():
    """Of a variance of 1, 0.36 stays."""
    lifts = detectable_lifts(1.0, 1, looks_ahead(ONCE, [0], 16), standing=0.6)
    assert lifts[-1] == pytest.approx(2.8016 * (0.64 / 16 + 0.36) ** 0.5, abs=1e-3)


def night(day, error, margin=0.1, lift=0.2, measured=0.2, noise=0.0, **flags):
    gap = Interval(error, 0.05, error - margin, error + margin)
    agrees, decisive = abs(error) <= margin, is_decisive(gap, lift, 0.8)
    row = AgainstArm(1, 0.05, 0.9, 1.1, "recommended", lift, gap, agrees, decisive, noise, [])
    return ArmTest(
        *("p", "m", "treatment", list(day)),
        **({"trusted": True, "off_policy": True} | flags),
        basis="recommended",
        on_policy=Interval(1.0, 0.05, 0.9, 1.1),
        baseline=0.8,
        measured_lift=Interval(measured, 0.05, measured - 0.1, measured + 0.1),
        estimators=[row],
    )


def test_the_track_record_by_hand():
    points = [
        night("a", 0.3, noise=0.01),
        night("b", -0.1, lift=-0.1, noise=0.01),
        night("c", 0.1, measured=0.05, noise=0.03),
        night("d", 9.0, trusted=False),
        night("e", 9.0, off_policy=False),
    ]
    (row,) = track_record(points)
    assert (row.comparisons, row.agreed, row.clear_lifts, row.same_sign) == (3, 2, 2, 1)
    assert (row.decisive, row.decisive_agreed) == (1, 0)
    assert row.mean_error == pytest.approx(0.1)
    assert row.rmse == pytest.approx((0.11 / 3) ** 0.5)
    assert row.rmse_beyond_arm_noise == pytest.approx(0.02**0.5)


@pytest.mark.parametrize(
    ("errors", "pooled_margin", "expected"),
    [
        ([0.05] * 4, 0.02, ["persistent_disagreement"]),
        ([-0.05] * 4, 0.02, ["persistent_disagreement"]),
        ([0.05] * 4, 0.06, []),  # the same users make the same chance gap each night
        ([0.05] * 2, 0.02, []),
        ([0.4, -0.05, -0.05, -0.05], 0.02, []),
        ([0.2, -0.2] * 4, 0.02, ["poor_track_record"]),
    ],
)
def test_only_a_lasting_disagreement_warns(errors, pooled_margin, expected):
    points = [night(day, error) for day, error in zip("abcdefgh", errors, strict=False)]
    pooled = night("abcdefgh", float(np.mean(errors)), pooled_margin)
    assert [w.name for w in disagreements([pooled], points, track_record(points))] == expected
