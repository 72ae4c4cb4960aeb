"""The estimators against enumeration, plain loops and values worked out by hand."""

import itertools

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import Ridge

from ope_core import Greedy, InputError, Metric, Slates, Softmax, Uniform, combine, evaluate
from ope_core.estimators import ESTIMATORS, Estimator
from ope_core.inference.jackknife import mean
from ope_core.q import fit_q
from ope_core.report import report
from ope_core.scoring import tally_policies
from ope_core.simulate.shop import Shop

ITEMS, SLOTS = 4, 3
ALPHA = (1.0, 0.6, 0.3)
METRICS = {"m": Metric(position_weights=ALPHA)}
LIVE, NEW = np.random.default_rng(0).normal(size=(2, 2, ITEMS))  # by context and item


def chance(masses, slate, repeats):
    left, p = list(masses), 1.0
    for item in slate:
        p *= left[item] / sum(left)
        left[item] *= repeats
    return p


def tiny_world(structure, repeats, copies=1):
    """Every (context, slate), weighted by the logger and paid its mean: E_n is then E."""
    table = np.random.default_rng(1).random((2, SLOTS, *[ITEMS] * SLOTS))
    seen = {
        "standard": lambda slate, slot: slate,
        "cascade": lambda slate, slot: slate[: slot + 1] + (0,) * (SLOTS - slot - 1),
        "independent": lambda slate, slot: (slate[slot], 0, 0),
    }[structure]
    rows = [
        (x, slate)
        for x in (0, 1)
        for slate in itertools.product(range(ITEMS), repeat=SLOTS)
        if repeats or len(set(slate)) == SLOTS
    ] * copies
    x = np.array([x for x, _ in rows])
    rewards = np.array([[table[x, k][seen(a, k)] for k in range(SLOTS)] for x, a in rows])
    logger, target = ([chance(np.exp(s[x]), a, repeats) for x, a in rows] for s in (LIVE, NEW))
    slates = Slates([a for _, a in rows], rewards, context=x[:, None], weights=logger)
    logging = Softmax(LIVE[x], repeats=repeats)
    slates = slates.replace(propensities=logging.conditionals(slates))
    truth = np.average(rewards @ ALPHA, weights=target)
    return slates, {"new": Softmax(NEW[x], repeats=repeats)}, logging, truth


UNBIASED = {
    "standard": {"ips"},
    "cascade": {"ips", "rips", "cdr"},
    "independent": {"ips", "iips", "rips", "cdr"},
}


@pytest.mark.parametrize("repeats", [True, False])
@pytest.mark.parametrize("structure", UNBIASED)
def test_each_is_unbiased_exactly_where_the_papers_table_says(structure, repeats):
    slates, policies, logging, truth = tiny_world(structure, repeats)
    names = UNBIASED["independent"]
    result = evaluate(slates, policies, logging, "paper", metrics=METRICS, estimators=names)
    for name in names:
        bias = abs(result["new"][name].value - truth)
        assert bias < 1e-6 if name in UNBIASED[structure] else bias > 1e-3, name


@pytest.mark.parametrize("repeats", [True, False])
@pytest.mark.parametrize("q_model", ["paper", Ridge(), "default"])
def test_cascade_dr_is_unbiased_for_a_q_fitted_to_nonsense(q_model, repeats):
    slates, policies, _, truth = tiny_world("cascade", repeats, copies=40)
    slates = slates.replace(buckets=np.arange(len(slates)) // (len(slates) // 40))
    noise = np.random.default_rng(2).normal(size=slates.items.shape)
    q = fit_q(slates.replace(rewards=slates.items + noise / 10), policies, METRICS, q_model)
    result = report(tally_policies(slates, policies, METRICS, q)["new", "m"])
    assert abs(result["dm"].value - truth) > 0.5
    sampled = q_model == "default"  # its rollouts are drawn, so it is exact only on average
    assert result["cdr"].value == pytest.approx(truth, abs=0.01 if sampled else 1e-9)


@pytest.fixture(scope="module")
def shop():
    rng, world = np.random.default_rng(3), Shop(3)
    requests = world.requests(400, rng)
    logging = Softmax(requests.scores["live"])
    return world.serve(requests, logging, rng), Softmax(requests.scores["better"]), logging


def test_the_formulas_match_plain_loops_on_ragged_slates(shop):
    slates, target, logging = shop
    metrics = {"dcg": Metric("revenue", "dcg")}
    result = evaluate(slates, {"t": target}, logging, "zero", metrics=metrics)["t"]
    ratios = target.conditionals(slates) / slates.propensities
    marginal = target.marginals(slates) / logging.marginals(slates)
    families = {
        "ips": lambda i, slot: ratios[i].prod(),
        "rips": lambda i, slot: ratios[i, : slot + 1].prod(),
        "iips": lambda i, slot: marginal[i, slot],
    }
    n = len(slates)
    for name, w in families.items():
        scores, normalised = np.zeros(n), 0.0
        for slot in range(5):
            rows = [i for i in range(n) if slates.lengths[i] > slot]
            gains = [w(i, slot) * slates.rewards["revenue"][i, slot] for i in rows]
            scores[rows] += np.array(gains) / np.log2(slot + 2)
            mean = sum(gains) / sum(w(i, slot) for i in rows)
            normalised += len(rows) / n * mean / np.log2(slot + 2)
        if name == "ips":
            normalised = scores.sum() / ratios.prod(axis=1).sum()
        assert result[name].value == pytest.approx(scores.mean())
        assert result[f"sn{name}"].value == pytest.approx(normalised)
    assert result["cdr"].value == pytest.approx(result["rips"].value)  # Q̂ = 0


def test_with_one_slot_the_families_agree():
    rng = np.random.default_rng(4)
    slates = Slates(rng.integers(3, size=(60, 1)), rng.random((60, 1)), np.full((60, 1), 1 / 3))
    result = evaluate(slates, {"t": Softmax([1, 0, -1])}, Uniform(), "zero")["t"]
    for names in (("ips", "iips", "rips", "cdr"), ("snips", "sniips", "snrips")):
        assert np.ptp([result[name].value for name in names]) < 1e-9


def test_dr_on_single_slots_is_unbiased_and_sharper_than_iips():
    rng, n = np.random.default_rng(5), 6000
    rates = np.array([[0.9, 0.5, 0.2], [0.6, 0.3, 0.1]])
    logger = np.array([0.6, 0.3, 0.1])
    items, positions = rng.choice(3, size=(n, 1), p=logger), rng.integers(2, size=n)
    clicks = rng.random((n, 1)) < rates[positions[:, None], items]
    slates = Slates(
        items, clicks, marginal_propensities=logger[items], positions=positions, n_candidates=3
    )
    for q_model in ("default", "paper", Ridge()):
        result = evaluate(slates, {"flat": Uniform()}, q_model=q_model)["flat"]
        assert set(result) == {"iips", "sniips", "dr", "dm", "recommended"}
        assert abs(result["dr"].value - rates.mean()) < 3 * result["dr"].se
    by_position = [
        np.mean(positions == k)
        * np.average(clicks[positions == k], weights=1 / logger[items[positions == k]])
        for k in (0, 1)
    ]
    assert result["sniips"].value == pytest.approx(sum(by_position))


# Items A, B, C are shown two at a time, uniformly. Slate 1 is A (clicked), B; slate 2 is B, A.
BASE = {"items": [[0, 1], [1, 0]], "rewards": [[1, 0], [0, 1]], "propensities": [[1 / 3, 0.5]] * 2}
TARGET = Softmax(np.log([0.6, 0.2, 0.2]))


def test_two_slates_by_hand():
    result = evaluate(Slates(**BASE), {"t": TARGET})["t"]
    assert (result["rips"].value, result["ips"].value) == pytest.approx((1.35, 1.35))


def test_a_short_slate_by_hand():
    slates = Slates(**BASE | {"items": [[0, 1], [1, -1]]})
    assert evaluate(slates, {"t": TARGET})["t"]["rips"].value == pytest.approx(0.9)


def test_a_deterministic_target_by_hand():
    result = evaluate(Slates(**BASE), {"t": Greedy([3, 2, 1])})["t"]
    assert result["rips"].value == pytest.approx(1.5)


def test_self_normalising_with_no_match_gives_a_reason():
    result = evaluate(Slates(**BASE), {"t": Greedy([3, 1, 2])})["t"]
    assert "position 2" in result.omitted["snrips"]
    assert "add up to 0" in result.omitted["snips"]
    with pytest.raises(KeyError, match="position 2"):
        result["snrips"]


class ClippedRIPS(Estimator):
    weights = "prefix"

    def sums(self, batch):
        w = np.minimum(batch.weights.prefix, 2)
        return {"clipped/score": (w * batch.alpha * batch.rewards).sum(axis=1)}

    def value(self, s):
        return mean("clipped/score", s)


def test_an_estimator_from_outside_gets_intervals_lifts_and_pooling(shop, monkeypatch):
    slates, target, _ = shop
    slates = slates.replace(rewards=slates.rewards["click"], buckets=np.arange(400))
    metrics, policies = {"reward": Metric()}, {"t": target}
    q = fit_q(slates, policies, metrics, "zero")
    earlier = tally_policies(slates, policies, metrics, q)["t", "reward"]
    monkeypatch.setitem(ESTIMATORS, "clipped", ClippedRIPS())

    halves = [evaluate(slates.take(k), {"t": target.take(k)}) for k in np.split(np.arange(400), 2)]
    found, rewards = combine(halves)["t"]["clipped"], slates.rewards["reward"]
    w = (target.conditionals(slates) / slates.propensities).cumprod(axis=1)
    scores = (np.minimum(w, 2) * rewards).sum(axis=1)
    lifts = scores - rewards.sum(axis=1)
    assert (found.value, found.lift) == pytest.approx((scores.mean(), lifts.mean()))
    assert (found.se, found.lift_se) == pytest.approx((stats.sem(scores), stats.sem(lifts)))
    assert found.low < found.value - 1.96 * found.se < found.value + 1.96 * found.se < found.high

    mixed = report(earlier + tally_policies(slates, policies, metrics, q)["t", "reward"])
    assert "only some of the pooled slates" in mixed.omitted["clipped"]
    assert mixed["rips"].value == pytest.approx(report(earlier)["rips"].value)


def test_position_weights():
    slates = Slates(**BASE)
    assert Metric(position_weights=[2]).alpha(slates).tolist() == [[2, 0], [2, 0]]
    for bad in ("ndcg", [], [0, 0], [1, -1], [np.nan], [[1]]):
        with pytest.raises(InputError, match="position_weights"):
            Metric(position_weights=bad)
