import itertools

import numpy as np
import pytest
from scipy.stats import genpareto

from ope_core.diagnostics.hypothesis_tests import (
    log_evidence_above,
    pareto_k,
    sign_limit,
    sign_score,
)


def test_evidence_has_expectation_one_under_true_propensities():
    """Over every outcome of eight buckets whose weight is 10 with probability 0.1."""
    hits = np.array(list(itertools.product([0, 1], repeat=8))).T
    chances = np.where(hits, 0.1, 0.9).prod(axis=0)
    bases = np.arange(1.0, 9.0)[:, None] * np.ones(hits.shape)
    evidence = np.exp(log_evidence_above(10 * hits * bases, bases))
    assert chances @ evidence == pytest.approx(1)
    assert evidence[-1] > 1000


def test_the_sign_limit_holds_over_all_sign_flips():
    gaps = np.array(list(itertools.product([-1.0, 1.0], repeat=14))).T
    assert 0 < np.mean(sign_score(gaps, np.zeros(1)) > sign_limit(0.05)) <= 0.05


@pytest.mark.parametrize("shape", [0.2, 0.7, 1.2])
def test_pareto_k_recovers_the_shape(shape):
    n = 100_000
    weights = genpareto.isf((np.arange(1025) + 0.5) / n, shape)
    assert pareto_k(weights, n) == pytest.approx(shape, abs=0.02)


def test_pareto_k_does_not_apply_to_ties_or_short_tails():
    assert pareto_k(np.repeat([20.0, 6.0, 3.0], [10, 40, 975]), 10_000) is None
    assert pareto_k(np.linspace(9, 1, 1025), 50) is None
