"""Plans from a deterministic log, held against the truth and against serving them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.people.development import Noticed
from ope_core import (
    Greedy,
    InputError,
    Metric,
    Mixture,
    PositionTable,
    Slates,
    Softmax,
    draw,
    evaluate,
    plan,
)
from ope_core.diagnostics.calibration import PropensityLimits, propensity_faults, tally_propensities
from ope_core.diagnostics.support import tally_support
from ope_core.explore.planning import Goal, Planner
from ope_core.inference.sequential import Look
from ope_core.scoring import Inputs

N, SLOTS, WIDTH = 12_000, 5, 12
LOOKING = 1 / (1 + 0.5 * np.arange(SLOTS))


class World:
    def __init__(self, n=N):
        self.rng = rng = np.random.default_rng(3)
        merit, old, other = rng.normal(0, 0.6, (3, n, WIDTH))
        bait = rng.random((n, WIDTH)) < 0.1
        self.appeal = ~bait / (1 + np.exp(2 - merit))
        live, better = merit - 4 * bait + old, merit - 4 * bait + 0.7 * old + 0.2 * other
        scores = {
            "live": live,
            "better": better,
            "worse": live + other,
            "baited": better + 5 * bait,
        }
        self.policies = {name: Greedy(table) for name, table in scores.items()}
        self.live = self.policies["live"]
        self.log = self.serve(self.live)
        self.base = self.value(self.log.items)

    def rates(self, items):
        return LOOKING * np.take_along_axis(self.appeal, items, axis=1)

    def value(self, items):
        return self.rates(items).sum(axis=1).mean()

    def serve(self, policy):
        items, p = draw(policy, SLOTS, seed=1)
        return Slates(items, 1.0 * (self.rng.random(p.shape) < self.rates(items)), p)

    def cost(self, policy):
        return 1 - self.value(draw(policy, SLOTS, seed=2)[0]) / self.base

    def plan(self, *names, **options):
        policies = {name: self.policies[name] for name in ("live", *names)}
        return plan(options.pop("log", self.log), policies, baseline="live", **options)


world = cache(World)


@pytest.fixture(autouse=True)
def few_requests(monkeypatch):
    monkeypatch.setattr("ope_core.explore.planning.SLATES", 4000)


@cache
def designs():
    return world().plan("better", "worse", "baited", logging=world().live, budget=0.02)


def test_every_design_keeps_its_budget_and_the_truth_is_in_its_interval():
    assert {"serve candidates", "swap neighbours", "shuffle the top"} <= {d.name for d in designs()}
    assert {part.candidate for part, _ in designs()[0].parts} == {None, "better", "worse", "baited"}
    for design in designs():
        cost = design.costs["reward"]
        assert cost.low - 0.002 <= world().cost(design.policy) <= cost.high + 0.002
        assert cost.expected <= cost.high <= design.cost <= 0.02 and cost.high <= cost.worst
        assert sum(share for _, share in design.parts) == pytest.approx(1)
    shuffle = next(design for design in designs() if design.name == "shuffle the top")
    assert shuffle.half_width["baited"] == np.inf and shuffle.nights["baited"] is None


def test_the_best_design_gives_the_intervals_foreseen():
    w, best = world(), world().plan("better", "worse", budget=0.04)[0]
    policies = {name: w.policies[name] for name in ("live", *best.half_width)}
    result = evaluate(
        w.serve(best.policy), policies, best.policy, baseline="live", estimators=["recommended"]
    )
    ab_test = 1.96 * 2 * w.log.rewards["reward"].sum(axis=1).std() / N**0.5 / w.base
    for name, foreseen in best.half_width.items():
        e, truth = result[name]["recommended"], -w.cost(w.policies[name]) * w.base
        half = (e.lift_high - e.lift_low) / 2 / w.base
        assert result[name].verdict != "unsupported" and e.lift_low <= truth <= e.lift_high
        assert 1 / 1.5 < half / foreseen < 1.5
        assert best.ab_test[name].half_width == pytest.approx(ab_test, rel=0.1)
        if name == "better":  # the other is served too seldom to measure the error by serving
            se = result[name].choice["parts"]["slate"]["se"] / w.base
            assert best.nights[name] == pytest.approx((3.08 * se / best.lifts[name]) ** 2, 0.4, 1)


def test_it_starts_small_counts_no_gain_as_income_and_ramps_up_as_costs_are_measured():
    w = world()
    first = w.plan("better", budget=0.02)[0]
    assert first.costs["reward"].expected < 0 < 0.019 < first.cost
    second = w.plan("better", budget=0.02, log=w.serve(first.policy), logging=first.policy)[0]
    shares = [share for d in (first, second) for part, share in d.parts if part.candidate]
    assert shares[0] < 0.3 and shares[1] > 2 * shares[0]


def test_the_budget_holds_where_the_model_predicts_a_gain_that_is_a_loss():
    world = Noticed(3000)
    live, policies = (
        world.policies["live"],
        {k: world.policies[k] for k in ("live", "videos-first")},
    )
    best = plan(world.log(live), policies, baseline="live")[0]
    assert 0 < 1 - world.values(world.serve(best.policy)[0]).mean() / world.value("live") < 0.01


def test_the_gate_passes_the_design_and_blocks_a_server_that_strays():
    w, policy = world(), designs()[0].policy

    def faults(slates):
        supports = {"better": tally_support(slates, w.policies["better"], policy)}
        found = tally_propensities(slates, policy)
        return {
            f.name for f in propensity_faults(found, supports, PropensityLimits(), pooled=False)
        }

    served, timid = w.serve(policy), w.serve(Mixture([w.live, policy], [0.5, 0.5]))
    assert not faults(served)
    assert "propensities_match_logger" in faults(timid)
    assert faults(timid.replace(propensities=policy.conditionals(timid)))
    assert "propensities_match_logger" in faults(served.replace(items=served.items[:, ::-1]))


def test_the_budget_holds_where_unseen_items_earn_nothing_if_that_is_asked():
    w = World()
    np.put_along_axis(seen := np.zeros(w.appeal.shape), w.log.items, 1.0, axis=1)
    w.appeal = w.appeal * seen
    usual, strict = (w.plan("better", unseen_worth=worth)[0] for worth in (0.7, 0.0))
    assert w.cost(strict.policy) <= strict.cost <= 0.01
    assert w.cost(strict.policy) < w.cost(usual.policy) <= usual.costs["reward"].worst


def test_guardrails_and_the_share_limit_the_design_and_a_larger_budget_buys_sharpness():
    w, metrics = world(), {"clicks": Metric(), "top": Metric(position_weights=[1])}
    policies = {name: w.policies[name] for name in ("live", "worse")}
    planner = Planner(
        Inputs(w.log, policies, None),
        baseline="live",
        metrics=metrics,
        goal=Goal(0.01, {}, 0.7, 0.9, 0.01, 7),
    )
    small, large = (planner.design("combined", budget) for budget in (0.01, 0.03))
    assert large.nights["worse"] <= small.nights["worse"] and large.cost > 0.025
    assert large.parts[0][1] < small.parts[0][1] and large.costs["top"].high > 0.01
    planner.goal = replace(planner.goal, tolerated_loss={"top": 0.005})
    assert 0.004 < planner.design("combined", 0.03).costs["top"].high <= 0.005
    planner.goal = replace(planner.goal, tolerated_loss={}, max_share=0.05)
    assert planner.design("combined", 0.03).parts[0][1] == pytest.approx(0.95, abs=0.002)
    planner.goal = replace(planner.goal, tolerated_loss={"top": 0.0})
    assert planner.design("serve candidates", 0.03).half_width["worse"] == np.inf


def test_nights_follow_from_the_traffic_the_lift_and_the_nightly_looks():
    best = world().plan("worse", traffic=600, lift=0.15, horizon=28)[0]
    test = best.ab_test["worse"]
    assert best.lifts["worse"] == -0.15
    assert test.half_width == pytest.approx(
        designs()[0].ab_test["worse"].half_width * 20**0.5, rel=0.02
    )

    def detected(nights):
        z = Look((1.0,) * nights, 28).critical_value(0.05) + 0.8416
        return z * test.half_width / 1.96 / nights**0.5 <= 0.15

    assert detected(test.nights) and not detected(test.nights - 1)
    assert best.nights["worse"] > designs()[0].nights["worse"]


def test_a_logger_that_explores_is_compared_too_and_may_be_the_baseline():
    w = World(3000)
    logging = Softmax(w.live.scores, 0.3)
    log = w.serve(logging)
    assert "today's logger" in {d.name for d in w.plan("better", log=log, logging=logging)}
    best = plan(log, {"better": w.policies["better"]}, logging)[0]
    assert best.policy.policies[0] is logging and best.costs["reward"].expected < 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda w: {"budget": 1}, "budget must be above 0 and below 1"),
        (lambda w: {"budget": float("nan")}, "budget must be"),
        (lambda w: {"baseline": "lvie"}, "Did you mean 'live'"),
        (lambda w: {"baseline": None}, "needs the live ranker"),
        (lambda w: {"policies": {"live": w.live}}, "1 to 10 candidates"),
        (lambda w: {"logging": w.policies["worse"]}, "could not have shown"),
        (lambda w: {"tolerated_loss": {"rewrd": 0.1}}, "Did you mean 'reward'"),
        (lambda w: {"slates": w.log.replace(rewards=0 * w.log.items)}, "cannot be foreseen"),
        (
            lambda w: {"policies": {"live": w.live, "t": PositionTable(np.eye(SLOTS, WIDTH))}},
            "'t' cannot be planned for",
        ),
    ],
)
def test_bad_arguments_are_named(change, message):
    w = world(500)
    with pytest.raises(InputError, match=message):
        plan(**{"slates": w.log, "policies": w.policies, "baseline": "live"} | change(w))
