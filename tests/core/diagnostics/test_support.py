import numpy as np
import pytest

from ope_core.data.slates import Slates
from ope_core.diagnostics.support import SupportLimits, summarise_support, tally_support
from ope_core.errors import InputError
from ope_core.inference.tally import Tally
from ope_core.policies import Greedy, Logged, PositionTable, Softmax, Uniform

SCORES = np.linspace(1, -1, 6)


def serve(logger, n=3000, slots=3, width=6, **options):
    blank = Slates(np.zeros((n, slots)), np.zeros((n, slots)), n_candidates=width, **options)
    slates = blank.replace(items=logger.sample(blank, np.random.default_rng(0).random((n, slots))))
    return slates.replace(propensities=logger.conditionals(slates))


def judge(slates, policy, logging=None):
    support = summarise_support(tally_support(slates, policy, logging))
    for finding in support.findings:
        assert np.isfinite([finding.observed, finding.low or 0, finding.high or 0]).all()
    return support, {finding.name: finding for finding in support.findings}


def test_figures_by_position_against_a_plain_loop():
    slates, target = serve(Uniform(), 200), Softmax(SCORES)
    ends = np.arange(200)[:, None] % 3
    slates = slates.replace(items=np.where(np.arange(3) <= ends, slates.items, -1))
    weights = (target.conditionals(slates) / slates.propensities).cumprod(axis=1)
    for slot, row in enumerate(judge(slates, target)[0].by_position):
        w = [weights[i, slot] for i in range(200) if i % 3 >= slot]
        assert row == pytest.approx(
            {
                "position": slot + 1,
                "slates": len(w),
                "mean_weight": sum(w) / len(w),
                "ess": sum(w) ** 2 / sum(x * x for x in w),
                "largest_share": max(w) / sum(w),
            }
        )
    assert slot == 2


def test_parts_give_the_findings_of_the_whole():
    logger, target = Softmax(SCORES, top_k=5), Softmax(-SCORES)
    slates = serve(logger)
    parts = np.array_split(np.random.default_rng(1).permutation(len(slates)), 4)
    pooled = sum((tally_support(slates.take(rows), target, logger) for rows in parts), Tally())
    whole = judge(slates, target, logger)[0].findings
    observed = [finding.observed for finding in summarise_support(pooled).findings]
    assert observed == pytest.approx([finding.observed for finding in whole])


@pytest.mark.parametrize("declared", [True, False])
def test_mass_outside_a_truncated_logger(declared):
    """Three of six items avoid the one that is never shown with probability 1/2."""
    logger = Softmax(SCORES, top_k=5)
    support, findings = judge(serve(logger), Uniform(), logger if declared else None)
    assert findings["unsupported_mass"].observed == pytest.approx(
        0.5, abs=1e-9 if declared else 0.05
    )
    assert not support.supported and "at position 3" in support.reasons[0]


@pytest.mark.parametrize("n", [2, 3000])
@pytest.mark.parametrize("declared", [True, False])
def test_a_deterministic_logger_supports_only_itself(n, declared):
    slates, logger = serve(Greedy(SCORES), n), Greedy(SCORES) if declared else None
    assert all(finding.passed for finding in judge(slates, Greedy(SCORES), logger)[0].findings)
    assert not judge(slates, Softmax(SCORES), logger)[0].supported


def test_a_target_that_moves_a_slot_of_propensity_one_is_unsupported():
    slates, target = serve(Uniform(), pinned=[2]), Softmax(SCORES)
    assert judge(slates, target)[0].supported
    assert not judge(slates.replace(pinned=[]), target)[0].supported


def test_a_logger_without_repeats_does_not_support_a_policy_with_them():
    findings = judge(serve(Uniform()), Uniform(repeats=True), Uniform())[1]
    assert findings["unsupported_mass"].observed == pytest.approx(1 - 5 / 6 * 4 / 6)


def test_a_logger_that_could_but_never_does_explore_gives_no_support():
    logger = Softmax(SCORES, 0.02)
    support, findings = judge(serve(logger), Softmax(SCORES), logger)
    assert findings["unsupported_mass"].observed == 0
    assert not findings["unseen_mass"].passed and not support.supported


def test_heavy_tails_with_a_usable_estimate_only_warn():
    live, new = np.random.default_rng(2).normal(size=(2, 4000, 12))
    support, findings = judge(serve(Softmax(live), 4000, 4, 12), Softmax(new))
    assert support.supported and not findings["effective_sample_size_warning"].passed


def test_one_dominant_weight_in_a_slot_level_log():
    p = np.full((3000, 1), 0.1)
    p[1] = 5e-6
    items = np.arange(3000)[:, None] % 10
    slates = Slates(items, 0 * items, marginal_propensities=p, positions=np.arange(3000) % 3)
    support, findings = judge(slates.replace(n_candidates=10), Uniform())
    assert findings["largest_weight"].observed == pytest.approx(20_000 / 20_999)
    assert not support.supported and "at position 2" in support.reasons[0]


def test_tied_weights_have_no_pareto_k():
    support, findings = judge(serve(Uniform(), slots=2), Greedy(SCORES))
    assert support.supported and "pareto_k" not in findings


def test_down_sampling_does_not_make_the_logger_unsupported():
    slates = serve(Uniform(), 100, weights=[1000] + [1] * 99)
    support = judge(slates, Uniform())[0]
    assert support.supported
    assert support.by_position[0]["ess"] == pytest.approx(1099**2 / (1e6 + 99))


def test_other_kinds_of_log_and_policy():
    slates, target = serve(Uniform()), Softmax(SCORES)
    whole = slates.replace(propensities=None, slate_propensities=slates.propensities.prod(axis=1))
    support = judge(whole, target)[0]
    assert support.supported and [row["position"] for row in support.by_position] == [None]
    assert judge(slates, Logged(target.conditionals(slates)), Greedy(SCORES, 0.5))[0].supported
    table = PositionTable(np.full((3, 6), 1 / 6))
    assert judge(slates, table, Uniform())[0].supported
    assert "No slate" in judge(slates, table)[0].reasons[0]


def test_extreme_weights_stay_finite():
    items = np.tile(np.arange(40), (3, 1))
    slates = Slates(items, 0 * items, np.full((3, 40), 1e-3) * [[1], [1e-9], [2]])
    assert not judge(slates, Greedy(-np.arange(1000)))[1]["effective_sample_size"].passed
    assert not judge(slates, Greedy(np.arange(1000)))[0].supported


def test_limits_refuse_nan():
    with pytest.raises(InputError, match="max_largest_weight"):
        SupportLimits(max_largest_weight=np.nan)


@pytest.mark.parametrize("target", [Greedy([5, 4, 0, 1, 2, 3]), Softmax(-SCORES, top_k=5)])
def test_mass_outside_the_logger_against_a_plain_loop(target):
    logger = Softmax(SCORES, top_k=4)
    slates = serve(logger, 300)
    above, expected = np.ones(300), []
    for slot in range(3):
        ours, theirs = (p.distribution(slates, slates.items[:, :slot]) for p in (target, logger))
        expected.append(above @ (ours * (theirs == 0)).sum(axis=1))
        above *= target.conditionals(slates)[:, slot] / slates.propensities[:, slot]
    assert expected[2] > 0
    assert tally_support(slates, target, logger).total("lost") == pytest.approx(expected)
