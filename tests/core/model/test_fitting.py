"""Fitting the reward model, and where people look."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

from benchmarks.people import World
from ope_core import Greedy, Logged, Metric
from ope_core.corrections.models import Fitting
from ope_core.corrections.sides import Log
from ope_core.errors import InputError
from ope_core.inference.tally import Tally
from ope_core.model.blocks import Reach
from ope_core.model.reward import Predictor
from ope_core.model.solver import Regression
from ope_core.model.views import Candidates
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
    return fit_q(*given, baseline="live", **options)


def tally(log, q, rows=slice(None)):
    policies = {name: policy.take(rows) for name, policy in log.policies.items()}
    given = log.slates.take(rows), policies, METRICS, q, log.logging.take(rows)
    return tally_policies(*given, baseline="live")["better", "clicks"]


@pytest.mark.parametrize("logistic", [True, False])
def test_each_fold_of_the_regression_is_a_ridge_fit_without_that_fold(logistic):
    rng = np.random.default_rng(1)
    x, weights = rng.normal(size=(9, 1500)).astype(np.float32), rng.uniform(0.5, 2, 1500)
    y = 1.0 * (rng.logistic(size=1500) < x[:5].sum(axis=0) / 2)
    y = y if logistic else y - y.mean()
    groups, folds = ["signal"] * 5 + ["noise"] * 4, np.arange(1500) // 100 % 5
    fit = Regression(x, y, weights, 0 * y, folds, groups, logistic).fit(lambda _: 0.03)
    assert fit.precision[5] > 10 * fit.precision[0]  # the group of noise is shrunk away
    scaled = x.T / fit.precision**0.5
    for fold, beta in enumerate(fit.by_fold):
        plain = LogisticRegression(tol=1e-10) if logistic else Ridge(fit.noise)
        plain.set_params(fit_intercept=False).fit(*(v[folds != fold] for v in (scaled, y, weights)))
        assert beta == pytest.approx(plain.coef_.ravel() / fit.precision**0.5, abs=2e-3)


def test_the_curve_of_a_grid_is_found_where_raw_rates_mislead():
    log = world("grid", 15_000)
    (curve, sd), ones = fitted(log).models.measured, np.ones((1, 12))
    truth = grid(Page(ones, ones, 0))[0]
    assert (np.abs(np.log(curve / truth)) <= 3 * sd).all()
    assert sd.max() < 0.15
    assert curve[3] > curve[2]
    rates = log.slates.rewards["reward"].mean(axis=0)
    assert rates[-1] / rates[0] < 0.6 * truth[-1]


def test_batches_add_up_to_the_whole_with_a_stored_model():
    log = world("trust", 1500)
    q = fitted(log)
    stored = FittedQ.from_bytes(q.to_bytes())
    parts = [tally(log, stored, rows) for rows in (slice(400), slice(400, None))]
    whole, added = tally(log, q), Tally.from_bytes((parts[0] + parts[1]).to_bytes())
    assert whole["lift/totals/value"].any()
    for kind in ("sums", "largest"):
        for name, values in getattr(whole, kind).items():
            np.testing.assert_allclose(
                getattr(added, kind)[name], values, atol=1e-3, rtol=1e-5, err_msg=name
            )


def test_revenue_is_estimated_as_a_chance_times_an_amount():
    log = world("revenue", 3000)
    q = fitted(log)
    (model,) = q.models.policies["better"].rewards.values()
    assert model.second.keys() == {"chance", "amount"}
    estimate = report(tally(log, q))["recommended"]
    assert estimate.lift_low < log.values["better"] - log.values["live"] < estimate.lift_high


def test_a_rule_that_buries_items_by_a_million_is_no_worse_than_one_that_bars_them():
    log = world("fixed-grid", 3000)
    top = np.argsort(-log.logging.scores - log.policies["better"].scores, axis=1)
    low = np.argsort(top, axis=1) >= np.random.default_rng(0).integers(26, 30, (3000, 1))
    low[np.arange(3000)[:, None], log.slates.items] = False

    def curve(penalty):
        policies = {k: Greedy(np.where(low, penalty, p.scores)) for k, p in log.policies.items()}
        return fitted(
            replace(log, policies=policies, logging=policies["live"])
        ).models.setting.curve

    np.testing.assert_allclose(curve(-1e6), curve(-np.inf), rtol=0.15)


def test_a_declared_curve_is_used_and_reported():
    log = world("list", 500)
    curve = 2 / np.arange(1, 13)
    result = report(tally(log, fitted(log, position_bias=curve)), estimators=["pbm"])
    assert result.curve.declared
    np.testing.assert_allclose(result.curve.values, curve[:10] / 2)


def test_a_log_that_never_randomised_teaches_nothing_about_the_other_items():
    people = World(3000)
    live = people.policies["live"]
    slates, metrics = people.log(live), people.metrics
    models = Fitting(slates, {"live": live}, metrics, live, None, len(slates)).fit(None, seed=0)[0]
    own, log = models.policies["live"], Log(models.setting, slates, live, None)
    (model,) = own.rewards.values()
    predictor = Predictor(model, Candidates(log.view, own.scores, live))
    blocks = predictor.design(log.view.logged).blocks
    of_others = [block for block in blocks if block.reach != Reach.SLOT]
    assert len(of_others) >= 6
    assert max(np.abs(block.values).max(initial=0) for block in of_others) < 1e-5


def test_a_model_is_refused_where_the_logger_gives_other_columns():
    log = world("list", 300)
    q = fitted(log)
    with pytest.raises(InputError, match="other columns"):
        tally_policies(
            log.slates, log.policies, METRICS, q, Logged(log.slates.propensities), baseline="live"
        )
