import numpy as np
import pytest

from ope_core import Metric, Softmax, combine, evaluate
from ope_core.simulate.shop import Shop
from tests.core.estimators.test_estimators import ALPHA, tiny_world

METRICS = {
    "per_click": Metric(ratio=["revenue", "clicks"]),
    "clicks": Metric("click"),
    "revenue": Metric("revenue"),
    "load": Metric("click", better="lower"),
}


def shop_log(seed, n=2500):
    shop, rng = Shop(), np.random.default_rng(seed)
    requests = shop.requests(n, rng)
    live, better = requests.scores["live"], requests.scores["better"]
    scores = {"live": 1.2 * live, "new": better, "dear": live + np.log(requests.prices)}
    policies = {name: Softmax(table) for name, table in scores.items()}
    return shop.serve(requests, Softmax(live), rng), policies, Softmax(live)


@pytest.fixture(scope="module")
def log():
    return shop_log(0)


@pytest.fixture(scope="module")
def found(log):
    return evaluate(*log, metrics=METRICS)


def test_an_enumerated_world_gives_the_ratio_of_the_true_values():
    slates, policies, logging, weighted = tiny_world("cascade", repeats=False, copies=8)
    new = policies["new"].conditionals(slates).prod(axis=1)
    plain = np.average(slates.rewards["reward"].sum(axis=1), weights=new)
    metrics = {"r": Metric(ratio=("a", "b")), "a": Metric(position_weights=ALPHA), "b": Metric()}
    result = evaluate(
        slates, policies, logging, "paper", metrics=metrics, estimators=["rips", "cdr"]
    )
    assert [e.value for e in result["new"].values()] == pytest.approx([weighted / plain] * 2)


def test_each_estimator_divides_its_own_two_values(found):
    ratio, top, bottom = (found.by_metric[m]["dear"] for m in ("per_click", "revenue", "clicks"))
    assert {"recommended", "rips", "pbm_dr"} <= set(ratio)
    for name, e in ratio.items():
        assert e.value == pytest.approx(top[name].value / bottom[name].value)
        assert e.value - e.lift == pytest.approx(found.on_policy["per_click"].value)
    assert ratio.verdict == "better"


def test_the_errors_are_those_of_a_plain_jackknife(log, found):
    slates, policies, _ = log
    w = (policies["dear"].conditionals(slates) / slates.propensities).cumprod(axis=1)
    terms = [(x * slates.rewards[r]).sum(axis=1) for x in (w, 1) for r in ("revenue", "click")]
    sums = np.array([[t[slates.buckets != b].sum() for b in set(slates.buckets)] for t in terms])
    values, logged = sums[0] / sums[1], sums[2] / sums[3]
    expected = [x.std() * (len(x) - 1) ** 0.5 for x in (values, values - logged, logged)]
    rips = found["dear"]["rips"]
    assert [rips.se, rips.lift_se, found.on_policy["per_click"].se] == pytest.approx(expected)


def test_pooled_logs_divide_their_sums_and_lifts_are_over_the_baseline(log):
    options = {"metrics": METRICS, "baseline": "live", "estimators": ["rips", "recommended"]}
    pooled = combine([evaluate(*each, **options) for each in (log, shop_log(1, 800))])
    top, bottom = pooled.by_metric["revenue"], pooled.by_metric["clicks"]
    new, live = (top[p]["rips"].value / bottom[p]["rips"].value for p in ("dear", "live"))
    assert pooled["dear"]["rips"].lift == pytest.approx(new - live)
    best = pooled["dear"]["recommended"]
    assert best.value - best.lift == pytest.approx(pooled["dear"].baseline.value)
    assert (pooled["live"].verdict, pooled["live"]["recommended"].lift) == ("inconclusive", 0)


@pytest.mark.parametrize("clicks", ["none", "three", "either sign"])
def test_a_denominator_near_zero_gets_a_reason_and_no_number(log, clicks):
    slates, policies, logging = log
    column = np.zeros(slates.items.shape)
    column[:3, 0] = clicks == "three"
    if clicks == "either sign":
        column = np.random.default_rng(0).normal(size=column.shape)
    slates = slates.replace(rewards=slates.rewards | {"click": column})
    result = evaluate(slates, {"new": policies["new"]}, logging, metrics=METRICS)
    assert (result["new"].verdict, dict(result["new"])) == ("unsupported", {})
    assert "too near 0" in result["new"].reasons[0]
    assert "per_click" not in result.on_policy


def test_lower_turns_the_verdict_and_nothing_else(found):
    clicks, load = found.by_metric["clicks"]["new"], found.by_metric["load"]["new"]
    assert (clicks.verdict, load.verdict) == ("better", "worse")
    assert dict(clicks) == dict(load)
    assert "lower is better" in load.reasons[0]


def test_a_few_large_orders_draw_a_warning_that_a_cap_removes(log, found):
    slates, policies, logging = log
    w = (policies["new"].conditionals(slates) / slates.propensities)[:, 0]
    revenue = slates.rewards["revenue"].copy()
    revenue[np.argsort(-w)[:3], 0] = 50_000
    metrics = {"raw": Metric("revenue"), "capped": Metric("revenue", cap=150)}
    metrics["by_hand"] = Metric("clipped")
    rewards = {"revenue": revenue, "clipped": np.minimum(revenue, 150)}
    result = evaluate(slates.replace(rewards=rewards), policies, logging, metrics=metrics)
    raw, capped, by_hand = (result.by_metric[name]["new"] for name in metrics)
    assert raw.verdict == "inconclusive"
    assert "handful of users" in raw.reasons[-1]
    assert dict(capped) == dict(by_hand)
    assert not capped.warnings
    assert not any(r.warnings for results in found.by_metric.values() for r in results.values())
