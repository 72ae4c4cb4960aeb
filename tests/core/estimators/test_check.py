"""The check, and `recommended` for people who are not as the model has them."""

from dataclasses import astuple

import numpy as np
import pytest

from benchmarks.people import DEVELOPMENT
from benchmarks.people.world import World, shown
from ope_core import Greedy, Metric, Mixture, Softmax, combine, evaluate

LIVE = {"baseline": "live", "estimators": ["recommended"]}


def judged(world, logger, *names, slates=None, **options):
    policies = {name: world.policies[name] for name in ("live", *names)}
    logger = world.logger(logger) if isinstance(logger, str) else logger
    return evaluate(slates or world.log(logger), policies, logger, **LIVE | options)


def covers(found, world, name):
    return found.lift_low <= world.value(name) - world.value("live") <= found.lift_high


class Small(World):
    slots, width, base = 5, 12, -1.2


class Twins(Small):
    """A page loses a third of its clicks if it has near-duplicates, which no column marks."""

    def settle(self):
        self.family = self.rng.integers(self.width, size=(self.n, self.width))

    def rates(self, items):
        family = np.sort(shown(self.family, items), axis=1)
        return super().rates(items) * (1 - (np.diff(family) == 0).any(axis=1) / 3)[:, None]

    def candidates(self):
        alike = self.family[:, :, None] == self.family[:, None, :]
        outranked = (alike & (self.live[:, :, None] < self.live[:, None, :])).any(axis=2)
        return {"parted": self.live - 20 * outranked}


@pytest.mark.parametrize(
    ("world", "logger", "name"),
    [
        ("one-choice", "softmax", "reordered"),
        ("queries", "softmax", "worse"),
        ("crowded", "softmax", "capped"),
        ("noticed", "bucket", "videos-first"),
    ],
)
def test_the_interval_and_the_check_hold_for_ordinary_people(world, logger, name):
    world = DEVELOPMENT[world](12_000, seed=5)
    result = judged(world, logger, name)[name]
    assert covers(result["recommended"], world, name)
    # The check has no margin for bias, so by chance alone it misses one log in twenty.
    check, truth = result.check, world.value(name) - world.value("live")
    assert abs(check.lift - truth) < 3 * (check.lift_high - check.lift_low) / (2 * 1.96)


def test_serving_overrules_a_model_that_cannot_see_the_cause():
    world = Twins(20_000)
    logger = Mixture([world.policies["live"], world.policies["parted"]], [0.5, 0.5])
    slates = world.log(logger)
    result = judged(world, logger, "parted", slates=slates)["parted"]
    assert (result.check.by, result.verdict) == ("served", "better")
    assert covers(result["recommended"], world, "parted")

    # An A/B test on the requests where the two differ measures the same.
    new, live = (
        (slates.items == world.serve(world.policies[k])[0]).all(1) for k in ("parted", "live")
    )
    totals = slates.rewards["reward"].sum(axis=1)
    tested = (totals[new & ~live].mean() - totals[live & ~new].mean()) * np.mean(new != live)
    assert result.check.lift == pytest.approx(tested, abs=0.005)
    alone = result.choice["parts"]["model"]["lift"]
    assert abs(result["recommended"].lift - tested) < abs(alone - tested) / 3
    assert result.check.status == "contradicts"


def test_the_check_sharpens_with_every_night_and_then_confirms():
    worlds = [Small(700, night=k) for k in range(9)]
    for world in worlds:
        world.policies["same"] = Greedy(world.live + 0.01 * world.error())
    nights = [judged(world, "softmax", "better", "same") for world in worlds]
    one, nine = nights[0]["better"].check, combine(nights)["better"].check
    assert nine.status == "confirmed"
    assert combine(nights)["same"].check.status == "open"
    assert 2.2 < (one.lift_high - one.lift_low) / (nine.lift_high - nine.lift_low) < 4.5
    assert combine(nights)["live"].check is None


def test_without_randomisation_it_says_that_nothing_has_checked_the_model():
    world = Small(2000)
    result = judged(world, world.policies["live"], "better", accept="model")["better"]
    assert (result.check, result.evidence) == (None, "model")
    assert any("Nothing has checked the model" in reason for reason in result.reasons)


@pytest.mark.parametrize("share", [0.001, 0.002])
def test_a_few_randomised_slates_do_not_pass_for_an_experiment(share):
    world = Small(10_000)
    logger = Mixture([world.policies["live"], Softmax(world.live)], [1 - share, share])
    result = judged(world, logger, "better")["better"]
    assert (result.evidence, result.verdict) == ("model", "unsupported")
    assert "too few randomised slates" in result.reasons[0]


def test_a_policy_that_was_never_served_is_not_checked_by_serving():
    world = World(4000)
    logger = Mixture([world.policies["live"], Softmax(world.live)], [0.98, 0.02])
    assert judged(world, logger, "worse")["worse"].check.by == "totals"


def test_an_estimate_does_not_depend_on_which_other_policies_are_declared():
    world = Small(2000)
    world.policies["by price"] = Greedy(world.price)
    logger = world.logger("softmax")
    given = {"slates": world.log(logger), "estimators": None}
    alone = judged(world, logger, "better", **given)["better"]
    among = judged(world, logger, "by price", "worse", "better", **given)["better"]
    assert dict(alone) == dict(among)
    assert alone.check == among.check


def test_one_refund_is_no_cliff():
    world = Small(3000)
    slates = world.log(logger := world.logger("softmax"))
    refunded = slates.rewards["reward"].copy()
    refunded[0, 0] = -0.01
    logs = slates, slates.replace(rewards=refunded)
    before, after = (judged(world, logger, "better", slates=x)["better"] for x in logs)
    assert astuple(after["recommended"])[:-1] == pytest.approx(
        astuple(before["recommended"])[:-1], abs=0.1 * before["recommended"].lift_se
    )


def test_every_kind_of_metric_has_a_check():
    world = Small(6000)
    slates = world.log(logger := world.logger("softmax"))
    clicks = slates.rewards["reward"]
    metrics = {
        "clicks": Metric(),
        "success": Metric(first_only=True),
        "top": Metric(position_weights=[1]),
        "height": Metric(ratio=["top", "clicks"]),
        "whole": Metric("whole", level="slate"),
    }
    slates = slates.replace(rewards={"reward": clicks, "whole": clicks.sum(axis=1)})
    found = judged(world, logger, "better", slates=slates, metrics=metrics).by_metric

    def values(name):
        rates = world.rates(world.serve(world.policies[name])[0])
        total, top = rates.sum(axis=1).mean(), rates[:, 0].mean()
        return np.array([total, 1 - (1 - rates).prod(axis=1).mean(), top, top / total, total])

    for metric, truth in zip(metrics, values("better") - values("live"), strict=True):
        result = found[metric]["better"]
        assert result.check.lift_low < truth < result.check.lift_high, metric
        assert result["recommended"].lift_low < truth < result["recommended"].lift_high, metric
