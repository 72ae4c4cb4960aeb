import numpy as np
import pytest

from ope_core.data.slates import Slates
from ope_core.policies import Greedy, PositionTable, Softmax, Uniform
from ope_core.policies.weights import importance_weights, recompute_propensities

ITEMS, CLICKS = np.array([[0, 1], [1, 0]]), np.array([[1, 0], [0, 1]])
UNIFORM = [[1 / 3, 1 / 2]] * 2
TARGET = Softmax(np.log([0.6, 0.2, 0.2]))


def base(**options):
    return Slates(ITEMS, CLICKS, n_candidates=3, **options)


def test_weights_by_hand():
    weights = importance_weights(base(propensities=UNIFORM), TARGET, Uniform())
    np.testing.assert_allclose(weights.ratios, [[1.8, 1], [0.6, 1.5]])
    np.testing.assert_allclose(weights.prefix, [[1.8, 1.8], [0.6, 0.9]])
    np.testing.assert_allclose(weights.slate, [1.8, 0.9])
    np.testing.assert_allclose(weights.marginal, [[1.8, 3 * 0.35], [0.6, 3 * 0.3]])
    assert not weights.reasons


def test_a_deterministic_target_has_weights_of_zero():
    weights = importance_weights(base(propensities=UNIFORM), Greedy([3, 2, 1]))
    np.testing.assert_allclose(weights.prefix, [[3, 6], [0, 0]])


@pytest.mark.parametrize(
    ("log", "policy", "logging", "missing"),
    [
        ({"propensities": UNIFORM}, TARGET, None, {"marginal"}),
        ({"slate_propensities": [1 / 6] * 2}, TARGET, None, {"ratios", "prefix", "marginal"}),
        ({"slate_propensities": [1 / 6] * 2}, TARGET, Uniform(), {"ratios", "prefix"}),
        ({"marginal_propensities": [[1 / 3] * 2] * 2}, TARGET, None, {"ratios", "prefix", "slate"}),
        ({}, TARGET, None, {"ratios", "prefix", "slate", "marginal"}),
        (
            {},
            PositionTable([[0.6, 0.2, 0.2], [0.3, 0.35, 0.35]]),
            Uniform(),
            {"ratios", "prefix", "slate"},
        ),
    ],
)
def test_each_kind_of_log_gives_just_the_weights_that_it_identifies(log, policy, logging, missing):
    weights = importance_weights(base(**log), policy, logging)
    full = importance_weights(base(propensities=UNIFORM), TARGET, Uniform())
    assert set(weights.reasons) == missing
    for name in ("ratios", "prefix", "slate", "marginal"):
        if name in missing:
            assert getattr(weights, name) is None
        else:
            np.testing.assert_allclose(getattr(weights, name), getattr(full, name))


def test_recomputed_propensities_are_the_loggers_where_it_could_have_shown_the_slate():
    slates, possible = recompute_propensities(base(), Uniform())
    np.testing.assert_allclose(slates.propensities, UNIFORM)
    assert possible.all()
    assert recompute_propensities(base(), Greedy([3, 2, 1]))[1].tolist() == [True, False]


def test_a_pinned_slot_has_ratio_one_and_its_item_is_not_offered_elsewhere():
    slates = base(propensities=[[1 / 2, 1]] * 2, pinned=[1])
    np.testing.assert_allclose(importance_weights(slates, TARGET).ratios, [[1.5, 1], [1, 1]])


def test_the_logger_itself_has_weights_of_exactly_one():
    slates = base(propensities=[[0.6, 0.5], [0.2, 0.75]])
    assert (importance_weights(slates, TARGET, TARGET).prefix == 1).all()


@pytest.mark.parametrize(("propensity", "expected"), [(1e-3, 1e120), (1e-30, 1e130)])
def test_forty_slots_do_not_overflow(propensity, expected):
    slates = Slates([np.arange(40)], np.ones((1, 40)), np.full((1, 40), propensity))
    np.testing.assert_allclose(importance_weights(slates, Greedy(-np.arange(1000))).slate, expected)


def test_a_slot_that_the_declared_logger_rules_out_falls_back_on_the_log():
    weights = importance_weights(base(propensities=UNIFORM), TARGET, Greedy([3, 2, 1]))
    np.testing.assert_allclose(weights.marginal[1], [0.2 * 3, 0.3 * 6])
