import numpy as np
import pytest

from ope_core.inference.shift import latest_change

WEEKEND = np.arange(28) % 7 >= 5


def changes(level, se, runs=100, wander=0.0):
    rng = np.random.default_rng(0)
    se = np.broadcast_to(se, np.shape(level))
    noise = rng.standard_normal((2, runs, len(se)))
    return [latest_change(y, se, 0.02) for y in level + se * noise[0] + wander * noise[1]]


@pytest.mark.parametrize(
    ("level", "se", "wander"),
    [
        (np.full(28, 0.03), 0.01, 0),
        (0.03 + 0.02 * WEEKEND, np.where(WEEKEND, 0.002, 0.004), 0),
        (np.full(28, 0.03), 0.001, 0.02),
    ],
    ids=["steady", "another lift at weekends", "retrained daily"],
)
def test_a_steady_series_hardly_ever_shifts(level, se, wander):
    assert np.mean([bool(found) for found in changes(level, se, wander=wander)]) <= 0.02


@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        ([(26, 0.10), (2, -0.05)], 26),
        ([(5, 0.15), (2, -0.05)], 5),
        ([(27, 0.10), (1, -0.05)], 27),
        ([(10, -0.05), (10, 0.10), (8, -0.05)], 20),
        ([(10, 0.3), (10, 0.1), (8, 0.0)], 20),
    ],
    ids=["late", "in a week", "last night", "rolled back", "twice"],
)
def test_the_latest_shift_is_found_where_it_is(runs, expected):
    level = np.concatenate([np.full(*run) for run in runs])
    found = changes(level, 0.01, runs=20, wander=0.005)
    assert np.mean([bool(change) and change.at == expected for change in found]) >= 0.9
    assert found[0].after == pytest.approx(runs[-1][1], abs=0.03)
    assert found[0].before == pytest.approx(runs[-2][1], abs=0.03)


def test_nights_without_any_noise_or_lift_agree():
    assert latest_change(np.zeros(5), np.zeros(5), 0.02) is None
    assert latest_change(np.ones(1), np.ones(1), 0.02) is None
