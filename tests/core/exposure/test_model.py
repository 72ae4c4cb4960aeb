"""The model of looking and appeal, and how its errors add up."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import PoissonRegressor

from ope_core import Greedy, Metric
from ope_core.exposure.matrix import Block, Matrix, OneHot, Stack
from ope_core.exposure.poisson import fit_poisson
from ope_core.inference.tally import Tally
from ope_core.q import FittedQ, fit_q
from ope_core.report import report
from ope_core.scoring import tally_policies
from ope_core.simulate.production import WORLDS, Page, grid

METRICS = {"clicks": Metric()}


def world(name, n, seed=0):
    log = replace(WORLDS[name], n=n).log(np.random.default_rng(seed))
    return replace(log, policies={key: log.policies[key] for key in ("live", "better")})


def fitted(log, **options):
    given = log.slates, log.policies, METRICS, "zero", log.logging
    return fit_q(*given, needs=["exposure"], baseline="live", **options)


def tally(log, q, rows=slice(None)):
    policies = {name: policy.take(rows) for name, policy in log.policies.items()}
    given = log.slates.take(rows), policies, METRICS, q, log.logging.take(rows)
    return tally_policies(*given, estimators=["pbm_dr"], baseline="live")["better", "clicks"]


def test_the_regression_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    numbers, by_slate = rng.normal(size=(2, 400, 3)), rng.normal(size=(1, 400, 1))
    codes = rng.integers(-1, 2, size=(1, 400, 3))
    x = Matrix([Block(numbers, ["a"] * 2), Block(by_slate, ["a"]), OneHot(codes, ["a"] * 2)])
    columns = [*numbers, np.repeat(by_slate[0], 3, axis=1), codes[0] == 0, codes[0] == 1]
    flat = np.column_stack([column.ravel() for column in columns])
    y = rng.poisson(np.exp(flat @ [0.5, -0.3, 0.2, -1.0, 0.4])).reshape(400, 3)
    weights = rng.uniform(0.5, 2, y.shape)
    parts = Stack([(rows, x.take(rows)) for rows in (slice(0, 150), slice(150, 400))])
    found = fit_poisson(parts, y, weights, np.zeros(3), {"a": 1e3}, np.zeros(5), 1e-9)
    plain = PoissonRegressor(alpha=0, fit_intercept=False, tol=1e-10)
    plain.fit(flat, y.ravel(), weights.ravel())
    np.testing.assert_allclose(found.beta, plain.coef_, atol=1e-4)
    information = flat.T @ (flat * (weights.ravel() * plain.predict(flat))[:, None])
    covariance = found.noise.T @ found.noise + found.doubt.T @ found.doubt
    np.testing.assert_allclose(covariance, found.dispersion * np.linalg.inv(information), atol=5e-5)


def test_the_curve_of_a_grid_is_found_where_raw_rates_mislead():
    log = world("grid", 15_000)
    model, ones = fitted(log).exposure, np.ones((1, 12))
    truth = grid(Page(ones, ones, 0))[0]
    assert (np.abs(np.log(model.curve / truth)) <= 3 * model.curve_sd).all()
    assert model.curve_sd.max() < 0.15
    assert model.curve[3] > model.curve[2]
    rates = log.slates.rewards["reward"].mean(axis=0)
    assert rates[-1] / rates[0] < 0.6 * truth[-1]


def test_batches_add_up_to_the_whole_with_a_stored_model():
    log = world("trust", 1500)
    q = fitted(log)
    stored = FittedQ.from_bytes(q.to_bytes())
    parts = [tally(log, stored, rows) for rows in (slice(400), slice(400, None))]
    whole, added = tally(log, q), Tally.from_bytes((parts[0] + parts[1]).to_bytes())
    assert whole.common["exposure/noise"].any()
    for kind in ("sums", "common"):
        for name, values in getattr(whole, kind).items():
            np.testing.assert_allclose(getattr(added, kind)[name], values, atol=1e-7, err_msg=name)


def test_pooling_averages_the_noise_of_each_nights_fit_but_not_its_doubt():
    logs = [world("fixed-grid", 2500, seed) for seed in range(4)]
    nights = [tally(log, fitted(log)) for log in logs]

    def shrunk(name):
        errors = [night.common[f"exposure/{name}"][:, 0, 1] for night in nights]
        return np.linalg.norm(sum(errors)) / sum(map(np.linalg.norm, errors))

    assert shrunk("noise") == pytest.approx(0.5, abs=0.1)
    assert shrunk("doubt") > 0.85


def test_a_click_takes_the_same_attention_whatever_it_pays():
    log = world("revenue", 3000)
    revenue = log.slates.rewards["reward"]
    slates = log.slates.replace(rewards={"reward": revenue, "click": revenue > 0})
    metrics = {name: Metric(name) for name in slates.rewards}
    q = fit_q(
        slates, log.policies, metrics, "zero", log.logging, needs=["exposure"], baseline="live"
    )
    found = tally_policies(
        slates, log.policies, metrics, q, log.logging, estimators=["pbm_dr"], baseline="live"
    )
    paid, clicked = (q.exposure.rewards["better"][name].posterior.beta for name in metrics)
    np.testing.assert_allclose(paid[-30:], clicked[-30:], atol=0.1)  # the terms of looking
    estimate = report(found["better", "reward"], estimators=["pbm_dr"])["pbm_dr"]
    assert estimate.lift_low < log.values["better"] - log.values["live"] < estimate.lift_high


def test_a_rule_that_buries_items_by_a_million_is_no_worse_than_one_that_bars_them():
    log = world("fixed-grid", 3000)
    top = np.argsort(-log.logging.scores - log.policies["better"].scores, axis=1)
    low = np.argsort(top, axis=1) >= np.random.default_rng(0).integers(26, 30, (3000, 1))
    low[np.arange(3000)[:, None], log.slates.items] = False

    def curve(penalty):
        policies = {k: Greedy(np.where(low, penalty, p.scores)) for k, p in log.policies.items()}
        return fitted(replace(log, policies=policies, logging=policies["live"])).exposure.curve

    np.testing.assert_allclose(curve(-1e6), curve(-np.inf), rtol=0.15)


def test_a_declared_curve_is_used_and_reported():
    log = world("list", 500)
    curve = 2 / np.arange(1, 13)
    result = report(tally(log, fitted(log, position_bias=curve)), estimators=["pbm"])
    assert result.curve.declared
    np.testing.assert_allclose(result.curve.values, curve[:10] / 2)
