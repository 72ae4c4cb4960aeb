"""The corrections on worlds small enough to enumerate, where E_n is the expectation itself."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from ope_core import Greedy, Metric, Slates, Softmax
from ope_core.corrections.comparison import Modelled
from ope_core.corrections.families import CAPS, Family
from ope_core.corrections.sides import Log
from ope_core.model.reward import Predictor
from ope_core.model.views import Candidates
from ope_core.q import fit_q
from ope_core.scoring import tally_policies
from ope_core.simulate.world import blank, serve

PRICE, LIVE = np.array([0.0, 1.0, -1.0, 2.0, 0.5]), np.array([1.0, 0.6, 0.2, -0.2, -0.4])
LOGGER, LOOKED = Softmax(LIVE), np.array([1, 0.6, 0.4])
POLICIES = {"live": Greedy(LIVE), "new": Greedy(LIVE - PRICE)}
EVERY = np.array(list(itertools.permutations(range(5), 3)))
METRICS = {"m": Metric()}


def by_the_page(items):
    """Every slot earns less on a dearer page."""
    return LOOKED * (0.4 - 0.05 * PRICE[items] @ LOOKED)[:, None]


def by_a_pair(items):
    return LOOKED * (0.2 + 0.3 * ((items[:, 0] == 2) & (items[:, 1] == 0)))[:, None]


def estimates(rates):
    """Of the lift, under a model that was told nothing but constants. Then the truth."""
    items = np.tile(EVERY, (100, 1))
    chances = LOGGER.conditionals(Slates(items, {}, n_candidates=5))
    fields = {"weights": chances.prod(axis=1), "item_features": PRICE[:, None]}
    slates = Slates(items, rates(items), chances, **fields)
    flat = slates.replace(rewards=np.full(items.shape, 0.25))
    q = fit_q(flat, POLICIES, METRICS, logging=LOGGER, baseline="live", position_bias=LOOKED)
    tally = tally_policies(slates, POLICIES, METRICS, q, LOGGER, baseline="live")["new", "m"]
    names = ("model", "exposure", "totals", "prefix", "slate")
    found = {k: np.ravel(tally.total(f"lift/{k}/value"))[-1] / tally.total("weight") for k in names}
    new, live = (rates(np.argsort(-POLICIES[k].scores)[None, :3]).sum() for k in ("new", "live"))
    return found, new - live


def test_totals_find_what_an_item_does_to_the_whole_page():
    """A tenth of slack, for the logger's variation is taken from draws."""
    found, truth = estimates(by_the_page)
    assert found["model"] == 0
    assert found["totals"] == pytest.approx(truth, rel=0.1)
    assert found["slate"] == pytest.approx(truth, rel=1e-9)
    assert found["exposure"] != pytest.approx(truth, rel=0.25)


def test_only_whole_slates_find_any_effect_of_a_pair():
    found, truth = estimates(by_a_pair)
    assert found["slate"] == pytest.approx(truth, rel=1e-9)
    assert found["exposure"] != pytest.approx(truth, rel=0.25)
    assert found["totals"] != pytest.approx(truth, rel=0.25)


def test_each_cap_is_its_formula():
    rng = np.random.default_rng(0)
    ours, theirs = np.exp(rng.normal(0, 4, (2, 50, 3)))
    theta, residuals, sizes = rng.random((3, 50, 3))
    found = Family(np.ones((50, 3)), ours, theirs).capped_sums(theta, residuals, sizes)
    for (k, cap), row in itertools.product(enumerate(CAPS), range(50)):
        a, b = np.minimum(ours[row], cap), np.minimum(theirs[row], cap)
        expected = [(a - b) @ residuals[row], (a - b) ** 2 @ sizes[row]]
        expected += [np.abs(a - b) @ theta[row], (1 - a) @ theta[row], (1 - b) @ theta[row]]
        assert [x[k, row] for x in vars(found).values()] == pytest.approx(expected)


@pytest.mark.parametrize(
    "metric", [Metric(), Metric(first_only=True), Metric(level="slate")], ids=lambda m: m.kind
)
def test_the_gradients_are_those_of_finite_differences(metric):
    rng = np.random.default_rng(0)
    slates = serve(blank(np.full(300, 3), item_features=PRICE[:, None]), LOGGER, rng)
    paid = rng.random((300, 3)) < by_the_page(slates.items)
    slates = slates.replace(rewards=paid * rng.uniform(1, 9, paid.shape))
    models = fit_q(slates, POLICIES, {"m": metric}, logging=LOGGER).models
    own, weights = models.policies["new"], rng.normal(size=paid.shape)
    candidates = Candidates(
        Log(models.setting, slates, LOGGER, None).view, own.scores, POLICIES["new"]
    )
    (model,) = own.rewards.values()

    def logged(second):
        predictor = Predictor(replace(model, second=second), candidates)
        return Modelled(predictor, metric.rewards(slates)).logged

    here = logged(model.second)
    for head, beta in model.second.items():
        step = np.float32(1e-3) * rng.normal(size=(len(beta), 1)).astype(np.float32)
        up, down = (logged(model.second | {head: beta + x * step}).q for x in (1, -1))
        gradient = here.design.sums(here.slopes(weights)[head]).sum(axis=1)
        assert 2 * gradient @ step[:, 0] == pytest.approx(np.sum(weights * (up - down)), rel=0.01)


def test_a_fit_on_a_sample_is_made_up_for_by_the_step_on_all_slates():
    rng, n = np.random.default_rng(0), 12_000
    slates = serve(blank(np.full(n, 3), item_features=PRICE[:, None]), LOGGER, rng)
    slates = slates.replace(rewards=rng.random((n, 3)) < by_the_page(slates.items))

    def lifts(rows):
        q = fit_q(slates.take(rows), POLICIES, METRICS, logging=LOGGER, baseline="live", night=n)
        tally = tally_policies(slates, POLICIES, METRICS, q, LOGGER, baseline="live")["new", "m"]
        plain = tally.total("dm/score") - tally.total("baseline/dm/score")
        return tally.total("lift/model/value") / n, plain / n

    stepped, plain = np.std([lifts(slice(k, None, 6)) for k in range(6)], axis=0)
    assert stepped < 0.7 * plain
