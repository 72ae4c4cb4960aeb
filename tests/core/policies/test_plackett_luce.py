"""The softmax's kernels against a sum over every set of items that may be gone."""

import numpy as np
import pytest

from ope_core import Slates, Softmax
from ope_core.policies.exposures import exposures
from ope_core.policies.plackett_luce import ERROR


def exact_marginals(scores, depth):
    """(depth, A)."""
    masses, table = np.exp(scores - scores.max()), np.zeros((depth, len(scores)))
    gone = {frozenset(): 1.0}
    for k in range(depth):
        later = {}
        for items, chance in gone.items():
            left = [a for a in range(len(scores)) if a not in items]
            for a, p in zip(left, chance * masses[left] / masses[left].sum(), strict=True):
                table[k, a] += p
                later[items | {a}] = later.get(items | {a}, 0.0) + p
        gone = later
    return table


@pytest.mark.parametrize("depth", [2, 3, 5])
@pytest.mark.parametrize("favourites", [1, 4, 12])
def test_every_rule_is_within_its_error_from_flat_scores_to_sharp_ones(depth, favourites):
    rng, curve = np.random.default_rng(depth), np.array([1.0, 0.3, 0.6, 0.1, 0.2])[:depth]
    pattern = np.append(rng.uniform(0.5, 1, favourites), np.zeros(12 - favourites))
    scores = np.outer([*np.linspace(0, 6, 13), 10, 30, 100], pattern)
    exact = np.array([exact_marginals(row, depth) for row in scores])
    items = np.array([rng.permutation(12)[:depth] for _ in scores])
    slates, policy = Slates(items, {}), Softmax(scores)
    shown = np.take_along_axis(exact, items[:, :, None], axis=2)[:, :, 0]
    np.testing.assert_allclose(policy.marginals(slates), shown, rtol=0, atol=ERROR)
    np.testing.assert_allclose(exposures(slates, policy, curve), curve @ exact, rtol=0, atol=ERROR)


def test_an_unlikely_item_among_flat_ones_has_a_small_relative_error():
    scores = np.append(np.linspace(0, 0.5, 13), -20)
    found = Softmax(scores).position_distribution(Slates([[0, 1, 2, 3]], {}), 3)
    np.testing.assert_allclose(found[0], exact_marginals(scores, 4)[3], rtol=ERROR)


@pytest.mark.parametrize("temperature", [1.0, 0.05, 1e-4])
def test_draws_are_those_of_the_inverse_cdf_slot_by_slot(temperature):
    rng = np.random.default_rng(0)
    scores = np.where(rng.random((300, 12)) < 0.3, -np.inf, rng.normal(size=(300, 12)))
    uniforms, expected = rng.random((300, 8)), np.full((300, 8), -1)
    for left, points, out in zip(scores.copy(), uniforms, expected, strict=True):
        for slot in range(min(np.isfinite(left).sum(), 8)):
            sums = np.exp((left - left.max()) / temperature).cumsum()
            out[slot] = np.argmax(sums > points[slot] * sums[-1])
            left[out[slot]] = -np.inf
    drawn = Softmax(scores, temperature).sample(Slates(np.zeros((300, 8)), {}), uniforms)
    np.testing.assert_array_equal(drawn, expected)


def two_kinds(heavy, light, ratio, depth):
    """(depth,) the chance that each draw takes a heavy item, by recursion on how many are gone."""
    gone, chances = np.eye(heavy + 1)[0], []
    for k in range(depth):
        taken = np.arange(heavy + 1)
        mass = (heavy - taken) * ratio
        p = mass / np.maximum(mass + (light - k + taken).clip(0), 1e-300)
        chances.append(gone @ p)
        gone = gone * (1 - p) + np.roll(gone * p, 1)
    return np.array(chances)


@pytest.mark.parametrize("depth", [16, 60, 120])
@pytest.mark.parametrize("gap", [0.1, 2.0, 9.0, 60.0])
def test_long_slates_are_within_the_error_too(depth, gap):
    heavy, light, rng = 40, 80, np.random.default_rng(depth)
    is_heavy, curve = rng.permutation(heavy + light) < heavy, rng.random(depth)
    chances = two_kinds(heavy, light, np.exp(gap), depth)[:, None]
    exact = np.where(is_heavy, chances / heavy, (1 - chances) / light)
    items = rng.permutation(heavy + light)[:depth]
    slates, policy = Slates([items], {}), Softmax(gap * is_heavy)
    shown = exact[np.arange(depth), items]
    np.testing.assert_allclose(policy.marginals(slates)[0], shown, rtol=0, atol=ERROR)
    found = exposures(slates, policy, curve)[0]
    np.testing.assert_allclose(found, curve @ exact, rtol=0, atol=ERROR)
