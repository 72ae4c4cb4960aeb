"""The blocking checks, on the simulated nights that the gate's benchmark measures."""

import numpy as np
import pytest

from benchmarks.gate import FAULTS, HEALTHY, Night
from ope_core.data.slates import Slates
from ope_core.diagnostics.calibration import judge_propensities, tally_propensities
from ope_core.diagnostics.support import tally_support
from ope_core.inference.tally import Tally
from ope_core.policies import Greedy, Softmax, Uniform
from ope_core.policies.base import marks


def failures(slates, targets, logging=None, consequence="block"):
    supports = {name: tally_support(slates, policy, logging) for name, policy in targets.items()}
    findings = judge_propensities(tally_propensities(slates, logging), supports)
    assert all(np.isfinite(finding.observed) for finding in findings)
    return " ".join(f.message for f in findings if not f.passed and f.consequence == consequence)


@pytest.mark.parametrize("name", HEALTHY)
def test_healthy_nights_pass(name):
    night = Night.draw(0, 3000)
    slates, logger = HEALTHY[name](night)
    assert not failures(slates, night.targets, logger) + failures(slates, night.targets)


@pytest.mark.parametrize("name", FAULTS)
def test_faults_block_where_the_logger_is_declared(name):
    night = Night.draw(0, 4000)
    slates, logger = FAULTS[name](night)
    assert "propensit" in failures(slates, night.targets, logger)


@pytest.mark.parametrize(
    ("name", "declared", "cause"),
    [
        ("Temperature: served at 0.5, logged at 1", True, "has a lower temperature"),
        ("Temperature: served at 2", True, "has a higher temperature"),
        ("Temperature: served at 2", False, "another temperature"),
        ("Re-ranker: by price, propensities recomputed", True, "has a re-ranker"),
        ("Re-ranker: the same, price an item feature", False, "high in feature 1"),
        ("Kind: prefix as conditional", True, "are prefix"),
        ("Kind: prefix as conditional", False, "are prefix"),
        ("Kind: whole-slate as conditional", True, "whole-slate"),
        ("Kind: whole-slate as conditional", False, "whole-slate"),
        ("Kind: marginal as conditional", True, "are marginal"),
        ("Kind: conditional as marginal", True, "are conditional"),
        ("Lost exploration: epsilon 0, logged as 0.1", False, "likeliest item"),
    ],
)
def test_the_likely_cause_is_named(name, declared, cause):
    night = Night.draw(0, 4000)
    slates, logger = FAULTS[name](night)
    assert cause in failures(slates, night.targets, logger if declared else None)


def test_a_true_half_logged_as_three_tenths():
    items = np.arange(100)[:, None] % 2
    slates = Slates(items, 0 * items, np.full((100, 1), 0.3), n_candidates=2)
    assert "is 1.67" in failures(slates, {"flat": Uniform()})


def test_two_slates_are_too_few_to_block_but_the_cause_is_named():
    slates = Slates([[0, 1], [1, 0]], np.eye(2), np.full((2, 2), 1 / 6), n_candidates=3)
    assert not failures(slates, {"flat": Uniform()})
    assert "whole-slate" in failures(slates, {"flat": Uniform()}, consequence="warn")


def test_a_lucky_short_log_is_not_blocked():
    """Every weight is 3, with no variance, which happens once in 27 such logs."""
    slates = Slates(np.zeros((3, 1)), np.ones((3, 1)), np.full((3, 1), 1 / 3))
    assert not failures(slates, {"top": Greedy([2, 1, 0])}, Softmax([0, 0, 0]))


def test_features_of_shown_items_only_do_not_block():
    night = Night.draw(1, 2000)
    slates, _ = HEALTHY["Softmax"](night)
    price = np.where(marks(slates.items, 20), night.price, np.nan)
    assert not failures(slates.replace(item_features=price[:, :, None]), night.targets)


def test_no_exploration_warns():
    night = Night.draw(0, 500)
    slates, logger = HEALTHY["No exploration"](night)
    assert "Add exploration" in failures(slates, night.targets, logger, "warn")


@pytest.mark.parametrize(("value", "agrees"), [(0.14, True), (0.143, True), (0.16, False)])
def test_rounding_is_allowed_for(value, agrees):
    p = np.full((7, 1), value, dtype=np.float32)
    slates = Slates(np.arange(7)[:, None], np.zeros((7, 1)), p, n_candidates=7)
    assert (not failures(slates, {}, Uniform())) == agrees


def test_recomputed_propensities_are_still_held_against_what_was_shown():
    night = Night.draw(0, 2000)
    slates, logger = FAULTS["Temperature: served at 2"](night)
    assert "contradict" in failures(slates.replace(propensities=None), night.targets, logger)


def test_parts_give_the_findings_of_the_whole():
    slates, logger = FAULTS["Temperature: served at 2"](Night.draw(0, 2000))
    parts = np.array_split(np.random.default_rng(0).permutation(2000), 3)
    pooled = sum((tally_propensities(slates.take(i), logger.take(i)) for i in parts), Tally())
    split, whole = (judge_propensities(t, {}) for t in (pooled, tally_propensities(slates, logger)))
    assert [f.observed for f in split] == pytest.approx([f.observed for f in whole])
