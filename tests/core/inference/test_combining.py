import numpy as np
import pytest

from ope_core import Metric, Slates
from ope_core.inference.combining import Term, combined
from ope_core.inference.jackknife import Jackknife, Spread
from ope_core.scoring import tally_logged

USERS = 400


def mean_of(rewards):
    items = np.zeros((USERS, 1), int)
    slates = Slates(items, rewards[:, None], buckets=np.arange(USERS), n_candidates=1)
    return Jackknife(tally_logged(slates, {"m": Metric()})["m"])


def error(values):
    return np.std(values, ddof=1) / np.sqrt(USERS)


def test_sampling_errors_stay_paired_and_allowances_add_as_if_independent():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=USERS) + 0.3 * rng.normal(size=(2, USERS))
    s, t = mean_of(a), mean_of(b)
    lower = Spread(b.mean() - 1, error(b))
    ours = Term(1, s.logged, Spread(a.mean(), np.hypot(error(a), 0.03), (0.1, 0.2)))
    theirs = Term(-2, t.logged, Spread(b.mean(), np.hypot(error(b), 0.02), (0.4, 0.0), lower))
    found = combined(s, s.logged - 2 * t.logged, ours, theirs)

    assert found.centre == pytest.approx(np.mean(a - 2 * b))
    assert found.se == pytest.approx(np.linalg.norm([error(a - 2 * b), 0.03, 2 * 0.02]))
    assert found.steps == pytest.approx((0.1, 0.8))  # what lowers the second raises the difference
    assert found.alternative.centre == pytest.approx(found.centre + 2)
    assert found.alternative.se == pytest.approx(np.hypot(error(a - 2 * b), 0.03))
