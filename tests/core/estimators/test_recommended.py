"""The choice of a cap, and the tests of behaviour."""

import numpy as np
import pytest

from ope_core import Metric, PositionTable, Slates, evaluate
from ope_core.inference.tally import Tally
from ope_core.q import fit_q
from ope_core.report import report
from ope_core.scoring import tally_policies
from ope_core.simulate import paper
from ope_core.simulate.accuracy import summarise
from ope_core.simulate.study import Setting, replicate

METRICS = {"m": Metric()}


def test_it_beats_the_papers_estimator_with_intervals_that_hold():
    runs = [replicate(Setting("text", n=500), seed)[0] for seed in range(20)]
    figures = summarise(runs)["estimators"]["recommended"]
    assert figures["relative_mse"]["value"] < 0.7
    assert figures["coverage"]["value"] >= 0.85
    assert figures["width"]["value"] < 1.8


def test_the_cap_rises_over_pooled_nights_until_a_wrong_models_bias_is_gone():
    """The target loves what the logger rarely shows, and the model never learns that it pays."""
    rng, n = np.random.default_rng(1), 20_000
    logger, target, rates = np.array([[0.6, 0.39, 0.01], [0.3, 0.3, 0.4], [0.3, 0.3, 0.4]])
    policies = {"t": PositionTable(target[None], repeats=True)}

    def night(size):
        items = rng.choice(3, size=(size, 1), p=logger)
        return Slates(items, rng.random((size, 1)) < rates[items], logger[items])

    small = night(500)
    q = fit_q(small.replace(rewards=rng.random((500, 1)) < 0.3), policies, METRICS)
    first = report(tally_policies(small, policies, METRICS, q)["t", "m"])
    nights = (tally_policies(night(n), policies, METRICS, q)["t", "m"] for _ in range(12))
    pooled = report(sum(nights, Tally()))
    assert first.choice["cap"] < 40
    assert abs(pooled["dm"].value - target @ rates) > 0.02
    assert pooled.choice["modelled_mass"] < 0.05 < first.choice["modelled_mass"]
    assert pooled["recommended"].value == pytest.approx(target @ rates, abs=0.012)


@pytest.mark.parametrize(
    ("structure", "assumption"),
    [("independent", "independence"), ("cascade", "cascade"), ("standard", "neither")],
)
def test_the_behaviour_tests_find_the_reward_structure(structure, assumption):
    rng = np.random.default_rng(3)
    world = paper.mild_world(3, structure, "additive", rng)
    world.logger[0], world.pairs[:] = (
        np.linspace(0, 1.5, 5),
        np.add.outer(*[np.linspace(-1, 1, 5)] * 2),
    )
    trial = world.trial(4000, -0.4, rng)
    result = evaluate(trial.slates, {"t": trial.target}, trial.logging)["t"]
    found = result["recommended"]
    assert result.behaviour["assumption"] == assumption
    assert abs(found.value - trial.value) < 3 * found.se
    if structure == "standard":
        assert abs(result["cdr"].value - trial.value) > 3 * result["cdr"].se


def test_context_that_the_log_lacks_is_not_taken_for_an_effect_from_below():
    runs = [replicate(Setting("blind", n=600, similarity=-0.4), seed)[0] for seed in range(8)]
    assert sum(run.assumption == "neither" for run in runs) <= 1


def test_a_small_change_is_measured_without_the_models_noise():
    rng = np.random.default_rng(3)
    trial = paper.text_world(3, "cascade", "decay", rng).trial(1000, 0.98, rng)
    result = evaluate(trial.slates, {"t": trial.target})["t"]
    assert result.choice["parts"]["plain"]["share"] > 0.5
    assert result["recommended"].lift_se < result["cdr"].lift_se / 4
