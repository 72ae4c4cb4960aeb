"""Tallies add up to the same numbers however the slates are batched, padded or ordered."""

import dataclasses
import itertools

import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge

from ope_core import Greedy, InputError, Metric, Softmax, scoring
from ope_core.diagnostics.support_tally import tally_support, tally_support_by
from ope_core.inference.tally import Tally
from ope_core.q import FittedQ, fit_q
from ope_core.report import report
from ope_core.scoring import Inputs, Scoring, tally_logged, tally_policies
from ope_core.simulate.shop import Shop

METRICS = {"dcg": Metric("click", "dcg"), "revenue": Metric("revenue")}


@pytest.fixture(scope="module")
def log():
    rng, shop = np.random.default_rng(0), Shop(0)
    requests = shop.requests(500, rng)
    slates = shop.serve(requests, Softmax(requests.scores["live"]), rng)
    return slates.replace(weights=rng.choice([1.0, 4.0], 500)), requests.scores


def batch(log, rows, spare=0):
    """Those rows, cut to their longest slate, with `spare` absent candidates full of junk."""
    slates, scores = log[0].take(rows), log[1]
    length = slates.lengths.max()

    def wider(array, fill):
        pad = [(0, 0), (0, spare), *[(0, 0)] * (array.ndim - 2)]
        return np.pad(array, pad, constant_values=fill)

    slates = slates.replace(
        items=slates.items[:, :length],
        rewards={name: values[:, :length] for name, values in slates.rewards.items()},
        propensities=slates.propensities[:, :length],
        candidates=wider(np.ones(slates.item_ids.shape, dtype=bool), False),
        item_ids=wider(slates.item_ids, 7),
        item_features=wider(slates.item_features, 1e9),
        n_candidates=None,
    )
    live, better = (wider(scores[name][rows], 50.0) for name in ("live", "better"))
    return slates, {"soft": Softmax(better), "top": Greedy(better, 0.2)}, Softmax(live)


@pytest.mark.parametrize("q_model", ["default", "paper", "zero", Ridge()])
def test_merged_parts_equal_the_whole(log, q_model):
    slates, policies, logging = batch(log, np.arange(500))
    q = fit_q(slates, policies, METRICS, q_model, logging)
    whole = tally_policies(slates, policies, METRICS, q, logging)

    stored, merged = FittedQ.from_bytes(q.to_bytes()), dict.fromkeys(whole, Tally())
    by_length = np.argsort(slates.lengths + np.random.default_rng(1).random(500))
    for spare, rows in enumerate(np.split(by_length, [1, 120, 300])):
        part, targets, logger = batch(log, rows, spare)
        for key, tally in tally_policies(part, targets, METRICS, stored, logger).items():
            merged[key] += Tally.from_bytes(tally.to_bytes())

    for key in whole:
        expected, actual = report(whole[key]), report(merged[key])
        assert list(actual) == list(expected)
        for name in expected:
            assert dataclasses.astuple(actual[name])[:-1] == pytest.approx(
                dataclasses.astuple(expected[name])[:-1], rel=1e-6, abs=1e-9
            )


def test_the_fit_does_not_depend_on_the_order_of_the_sample(log):
    values = []
    for rows in (np.arange(500), np.random.default_rng(2).permutation(500)):
        slates, policies, _ = batch(log, rows)
        tallies = tally_policies(slates, policies, METRICS, fit_q(slates, policies, METRICS))
        values.append(report(tallies["soft", "revenue"])["recommended"].value)
    assert values[0] == pytest.approx(values[1], rel=1e-8)


def test_an_empty_batch_adds_nothing(log):
    slates, policies, _ = batch(log, np.arange(50))
    q, none = fit_q(slates, policies, METRICS), np.arange(0)
    empty = {name: policy.take(none) for name, policy in policies.items()}
    assert not tally_policies(slates.take(none), empty, METRICS, q)["soft", "dcg"].sums
    with pytest.raises(InputError, match="no slates"):
        report(tally_logged(slates.take(none), METRICS)["dcg"])


def test_an_estimator_that_one_night_lacks_is_left_out_of_the_pool(log):
    slates, policies, logging = batch(log, np.arange(200))
    q = fit_q(slates, policies, METRICS)
    nights = [tally_policies(slates, policies, METRICS, q, logger) for logger in (logging, None)]
    pooled = report(nights[0]["soft", "dcg"] + nights[1]["soft", "dcg"])
    assert "marginal" in pooled.omitted["iips"]
    assert pooled["rips"].value == pytest.approx(report(nights[0]["soft", "dcg"])["rips"].value)


def test_gradient_boosting_survives_storage(log):
    slates, policies, _ = batch(log, np.flatnonzero(log[0].lengths == 3))
    policies, metrics = {"soft": policies["soft"]}, {"dcg": METRICS["dcg"]}
    q = fit_q(slates, policies, metrics, HistGradientBoostingRegressor(max_iter=2))
    before, after = (
        report(tally_policies(slates, policies, metrics, model)["soft", "dcg"])["dm"].value
        for model in (q, FittedQ.from_bytes(q.to_bytes()))
    )
    assert before == after > 0


@pytest.mark.parametrize("baseline", [None, "top"])
def test_tallies_by_code_are_those_of_each_codes_slates(log, baseline, monkeypatch):
    slates, policies, logging = batch(log, np.arange(300))
    metrics = METRICS | {"whole": Metric("click", level="slate"), "ratio": Metric(ratio=[*METRICS])}
    q = fit_q(slates, policies, metrics, logging=logging, baseline=baseline)
    codes, expected = np.random.default_rng(0).choice([0, 7], 300), {}
    codes[slates.lengths.argmax()] = 3
    for code in (0, 3, 7):
        part, targets, logger = batch(log, np.flatnonzero(codes == code))
        expected[code] = tally_policies(part, targets, metrics, q, logger, baseline=baseline)
        expected[code]["support"] = tally_support(part, targets["top"], logger, probes=False)

    monkeypatch.setattr(scoring, "CHUNK", 1000)
    found = Scoring(metrics, q, baseline=baseline).by_code(codes, Inputs(slates, policies, logging))
    for code, tally in tally_support_by(codes, slates, policies["top"], logging).items():
        found[code]["support"] = tally
    assert found.keys() == expected.keys()
    for code, key in itertools.product(found, expected[0]):
        for kind in ("sums", "largest"):
            for name, values in getattr(expected[code][key], kind).items():
                own = getattr(found[code][key], kind)[name][tuple(map(slice, values.shape))]
                np.testing.assert_allclose(own, values, rtol=1e-4, atol=1e-4, err_msg=name)


def test_only_slates_that_remember_miss_a_change_to_the_scores(log):
    slates, policies, _ = batch(log, np.arange(20))
    policy, known = policies["soft"], slates.remembering()
    before = policy.conditionals(slates)
    assert policy.conditionals(known) is policy.conditionals(known)
    policy.scores *= 2
    assert not np.allclose(policy.conditionals(slates), before)
    assert not np.allclose(policy.conditionals(known.take(slice(None))), before)
    np.testing.assert_array_equal(policy.conditionals(known), before)
