"""The worlds of benchmarks/people, whose truths the estimator is held to."""

import numpy as np
import pytest

from benchmarks.honesty import Lift
from benchmarks.people import ASIDE, DEVELOPMENT

WORLDS = DEVELOPMENT | ASIDE


@pytest.mark.parametrize("name", WORLDS)
def test_the_rewards_that_people_give_average_to_the_exact_values(name):
    world = WORLDS[name](1000)
    slates = world.log(world.logger("served"))
    draws = [slates.replace(rewards=world.rewards(slates.items)) for _ in range(60)]
    totals = np.array([world.metric.rewards(drawn).sum(axis=1) for drawn in draws])
    values = world.values(slates.items)
    for half in (values < np.median(values), values >= np.median(values)):
        errors = (totals - values)[:, half]
        assert abs(errors.mean()) < 4 * errors.std() / errors.size**0.5


def test_a_reordering_is_worth_nothing_to_people_who_choose_one_item():
    world = DEVELOPMENT["one-choice"](500)
    assert world.value("reordered") == pytest.approx(world.value("live"), abs=1e-12)
    assert world.value("worse") < world.value("live") < world.value("better")
    assert world.value("live") > 0.8


def test_the_same_queries_recur_on_every_night():
    nights = [DEVELOPMENT["queries"](3000, night=night) for night in (0, 1)]
    requests = np.vstack([np.hstack([w.ids, w.odds, *w.scores.values()]) for w in nights])
    assert len(np.unique(requests, axis=0)) == 136
    assert (nights[0].ids != nights[1].ids).any()


@pytest.mark.parametrize(
    ("truth", "verdict", "wrong"),
    [
        (1e-16, "better", True),
        (0, "inconclusive", False),
        (0.1, "worse", True),
        (-1, "worse", False),
    ],
)
def test_a_verdict_is_wrong_unless_the_truth_has_its_sign(truth, verdict, wrong):
    assert Lift("world", 1, truth, verdict, covers=True, width=1).wrong == wrong
