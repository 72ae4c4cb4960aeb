"""Intervals, lifts and verdicts, above all where a normal interval would mislead."""

import dataclasses
import json

import numpy as np
import pytest
from scipy import stats
from sklearn.tree import DecisionTreeRegressor

from ope_core import Greedy, Logged, Metric, Slates, Softmax, Uniform, evaluate
from ope_core.inference.verdicts import Rules
from ope_core.q import fit_q
from ope_core.report import on_policy, report
from ope_core.scoring import tally_logged, tally_policies
from ope_core.simulate.shop import Shop

METRICS = {"m": Metric()}
LEANING = Softmax(np.log([0.9, 0.1]))  # weights 1.8 and 0.2 over a fair coin


def coin_log(rewards, items=None, **fields):
    """One slot, which a fair coin fills."""
    n = len(rewards)
    items = np.arange(n) % 2 if items is None else items
    columns = (np.reshape(values, (n, 1)) for values in (items, rewards, np.full(n, 0.5)))
    return Slates(*columns, n_candidates=2, **fields)


def tally_of(slates, policy=LEANING):
    policies = {"t": policy}
    return tally_policies(slates, policies, METRICS, fit_q(slates, policies, METRICS))["t", "m"]


def assert_finite(result):
    numbers = [dataclasses.asdict(estimate) for estimate in result.values()]
    json.dumps([numbers, result.choice, result.behaviour, result.variance_saved], allow_nan=False)
    for estimate in result.values():
        assert estimate.low <= estimate.value <= estimate.high
        assert estimate.lift_low <= estimate.lift <= estimate.lift_high


def test_standard_errors_are_the_textbook_ones():
    rewards = np.random.default_rng(0).normal(5, 1, 600)
    rips = report(tally_of(coin_log(rewards)))["rips"]
    scores = np.tile([1.8, 0.2], 300) * rewards
    assert (rips.se, rips.lift_se) == pytest.approx(
        (stats.sem(scores), stats.sem(scores - rewards))
    )
    assert rips.lift == pytest.approx(np.mean(scores - rewards))


def test_errors_are_clustered_by_user():
    users = np.random.default_rng(1).random(40)
    slates = coin_log(np.repeat(users, 25), buckets=np.repeat(np.arange(40), 25))
    mean = on_policy(tally_logged(slates, METRICS)["m"])
    assert mean.se == pytest.approx(stats.sem(users))
    assert mean.high - mean.value >= stats.t.ppf(0.975, 39) * mean.se


def test_the_normaliser_varies_with_the_sample():
    snips = report(tally_of(coin_log(np.ones(50))))["snips"]
    assert (snips.value, snips.se, snips.high) == pytest.approx((1, 0, 1))
    assert 0.85 < snips.low < 0.95  # 50 clicks of 50 do not prove that everyone clicks


def test_identical_rows_have_no_negative_variance():
    result = report(tally_of(coin_log([0.1] * 3, items=[0, 0, 0])))
    assert_finite(result)
    assert result["rips"].se == pytest.approx(0, abs=1e-12)


def test_no_clicks_is_not_certainty():
    few, many = (report(tally_of(coin_log(np.zeros(n)))) for n in (200, 2000))
    for name, estimate in many.items():
        assert estimate.value == 0
        assert 3 / 2000 < estimate.high < few[name].high / 5  # the rule of three at least
    assert many["recommended"].lift_low < 0 < many["recommended"].lift_high
    assert many.verdict == "inconclusive"


def test_intervals_hold_with_a_handful_of_clicks():
    rng, covered = np.random.default_rng(2), []
    for _ in range(150):
        slates = coin_log(rng.random(300) < 0.008, items=rng.integers(2, size=300))
        rips = evaluate(slates, {"t": LEANING}, q_model="zero", estimators=["rips"])["t"]["rips"]
        covered.append(rips.low <= 0.008 <= rips.high)
    assert np.mean(covered) >= 0.95


def test_a_down_sampled_row_is_one_observation():
    rewards = np.r_[1.0, np.random.default_rng(3).random(999) < 0.1]
    slates = coin_log(rewards, weights=np.r_[1000, np.ones(999)])
    mean = on_policy(tally_logged(slates, METRICS)["m"])
    assert mean.value == pytest.approx(np.average(rewards, weights=slates.weights))
    assert mean.low < 0.1


def test_one_user_settles_nothing():
    result = report(tally_of(coin_log([1, 0] * 100, users=np.zeros(200, dtype=int))))
    assert_finite(result)
    assert result.verdict == "inconclusive"
    assert "one user" in result["rips"].note


def test_cross_fitting_keeps_an_unpruned_tree_honest():
    rng = np.random.default_rng(4)
    slates = coin_log(rng.integers(2, size=1000), context=rng.normal(size=(1000, 3)))
    result = evaluate(slates, {"t": LEANING}, q_model=DecisionTreeRegressor())["t"]
    assert result["cdr"].se > result["snrips"].se  # fitted in sample, it would claim far less
    assert result["cdr"].low < 0.5 < result["cdr"].high


def test_a_negative_estimate_is_kept_with_a_note():
    sample, policies = coin_log(np.ones(40)), {"t": LEANING}
    q = fit_q(sample, policies, METRICS, "paper")
    slates = coin_log(np.zeros(20), items=np.zeros(20))
    cdr = report(tally_policies(slates, policies, METRICS, q)["t", "m"])["cdr"]
    assert cdr.value == pytest.approx(1 - 1.8)
    assert "below 0" in cdr.note


def test_weights_that_fall_short_widen_the_interval_toward_the_missing_mass():
    slates = coin_log(np.arange(2000) % 2, items=np.ones(2000))  # item 0 is never shown
    result = report(tally_of(slates))
    assert result["rips"].value == pytest.approx(0.1)
    assert result["rips"].high > 0.5
    for name in ("snrips", "cdr", "recommended"):
        assert result[name].high - result[name].low > 0.5


def test_forty_slots_and_extreme_scores_stay_finite():
    rng = np.random.default_rng(5)
    scores = rng.choice([-1e4, 1e4], 1000) + np.arange(1000)
    items = np.vstack([np.argsort(-scores)[:40], *(rng.permutation(1000)[:40] for _ in range(30))])
    slates = Slates(items, rng.random(items.shape) < 0.3, np.full(items.shape, 1e-3))
    for result in evaluate(slates, {"soft": Softmax(scores), "top": Greedy(scores)}).values():
        assert_finite(result)
        assert result.verdict == "unsupported"


@pytest.fixture(scope="module")
def shop():
    rng, world = np.random.default_rng(6), Shop(6)
    requests = world.requests(4000, rng)
    policies = {name: Softmax(scores) for name, scores in requests.scores.items()}
    slates = world.serve(requests, policies["live"], rng)
    return world, requests, slates, policies


def test_verdicts_and_intervals_agree_with_the_truth(shop):
    world, requests, slates, policies = shop
    results = evaluate(slates, policies, policies["live"]).by_metric
    verdicts = {name: result.verdict for name, result in results["click"].items()}
    assert verdicts == {"live": "inconclusive", "better": "better", "worse": "worse"}
    assert results["click"]["live"]["recommended"].lift == 0
    assert results["click"]["better"].variance_saved > 0.1
    for reward, by_policy in results.items():
        for name, result in by_policy.items():
            assert_finite(result)
            truth = world.true_value(requests, policies[name], Metric(reward))
            assert abs(result["recommended"].value - truth) < 3 * result["recommended"].se


def test_rounded_propensities_do_not_make_the_logger_beat_itself():
    items = np.tile([0, 1, 1], 300)
    slates = coin_log(items == 0, items).replace(
        propensities=np.where(items, 0.6667, 0.3333)[:, None]
    )
    result = report(tally_of(slates, Softmax(np.log([1, 2]))))
    assert result["rips"].lift > 0 == result["recommended"].lift
    assert result.verdict == "inconclusive"


def test_more_candidates_need_more_evidence():
    rng = np.random.default_rng(7)
    tally = tally_of(coin_log(rng.random(1000) < np.tile([0.56, 0.44], 500)))
    assert report(tally, None, Rules(1)).verdict == "better"
    assert report(tally, None, Rules(10**9)).verdict == "inconclusive"


def test_influence_agrees_with_the_standard_errors(shop):
    _, _, slates, policies = shop
    tally = tally_of(slates.replace(rewards=slates.rewards["click"]), policies["better"])
    result = report(tally)
    for name in ("rips", "snrips", "cdr"):
        lift = result.influence[name] - result.influence["baseline"]
        assert np.linalg.norm(lift) == pytest.approx(result[name].lift_se)


def test_each_kind_of_log_gives_the_estimators_that_it_identifies(shop):
    world, requests, slates, policies = shop
    target, live = policies["better"], policies["live"]
    truth = world.true_value(requests, target, Metric("click"))
    bare = slates.replace(propensities=None)
    joint = {"ips", "snips", "rips", "snrips"}
    cases = [
        (slates, target, "cascade", joint | {"cdr", "dm"}),
        (slates, Logged(target.conditionals(slates)), "cascade", joint),
        (
            slates.replace(marginal_propensities=live.marginals(slates)),
            Logged(marginal=target.marginals(slates)),
            "independence",
            {"iips", "sniips"},
        ),
        (
            bare.replace(slate_propensities=slates.propensities.prod(axis=1)),
            target,
            "none",
            {"ips", "snips", "dm"},
        ),
        (
            bare.replace(marginal_propensities=live.marginals(slates)),
            target,
            "independence",
            {"iips", "sniips", "dr", "dm"},
        ),
    ]
    for log, policy, assumption, names in cases:
        result = evaluate(log, {"t": policy}, metrics={"m": Metric("click")})["t"]
        assert set(result) == names | {"recommended"}
        assert len(result) + len(result.omitted) == 13
        assert (result.choice["assumes"], result.verdict) == (assumption, "better")
        assert abs(result["recommended"].value - truth) < 3 * result["recommended"].se
    assert "does not depend on the other slots" in result.reasons[-1]

    result = evaluate(bare, {"t": target})["t"]
    assert (result.verdict, list(result)) == ("unsupported", ["dm"])


def test_made_up_propensities_earn_no_verdict():
    rng = np.random.default_rng(8)
    slates = coin_log(rng.random(4000) < 0.3, items=rng.integers(2, size=4000))
    result = evaluate(slates.replace(propensities=np.full((4000, 1), 0.3)), {"t": Uniform()})["t"]
    assert result.verdict == "unsupported"
    assert "propensit" in result.reasons[0]

    fixed = coin_log(rng.random(500) < 0.3, items=np.zeros(500))
    fixed = fixed.replace(propensities=np.ones((500, 1)))
    assert evaluate(fixed, {"t": Uniform()})["t"].verdict == "unsupported"
