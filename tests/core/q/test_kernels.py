"""The slot model's compiled feature map against a plain loop, in stored models' order."""

import numpy as np
import pytest
from scipy.special import expit

from ope_core import Slates
from ope_core.data.encoding import Encoder
from ope_core.q import kernels
from ope_core.q.design import NEIGHBOURS, Design
from ope_core.q.matrix import SlotMatrix


def world(seed):
    rng, n = np.random.default_rng(seed), 120
    contexts, features = [(0, 0), (2, 2), (30, 30), (2, 30), (0, 2), (2, 0)][seed]
    context = np.hstack([rng.normal(size=(n, contexts)), rng.integers(5, size=(n, seed))])
    table = np.dstack([rng.integers(3, size=(n, 9, seed % 3)), rng.normal(size=(n, 9, features))])
    items = np.where(np.arange(14) < rng.integers(1, 15, (n, 1)), rng.integers(9, size=(n, 14)), -1)
    slates = Slates(
        items,
        {},
        context=context,
        categorical=range(contexts, contexts + seed),
        item_features=table,
        categorical_features=range(seed % 3),
    )
    design = Design(Encoder.fit(slates), positions=12, sides=2 - (seed == 4), event_rate=0.5)
    return design, design.inputs(slates), items


def plain_features(design, inputs, row, slate, slot):
    context, crossing = inputs[0][row], inputs[1][row]
    numbers, levels = (table[min(row, len(table) - 1)] for table in inputs[2:4])
    positions, n_levels, n_numbers, n_crossed, paired, sides = design.layout

    def hot(item, size):
        return (levels[item][:, None] == np.arange(size)).sum(axis=0)

    def crossed(item):
        return np.append(numbers[item][numbers.shape[1] - n_numbers :], hot(item, n_crossed))

    item = slate[slot]
    own = crossed(item)[:n_numbers]
    x = [[1], np.eye(positions)[min(slot, positions - 1)], context, numbers[item]]
    x += [np.maximum(np.outer(own, [-1, 1]) - 0.5, 0), hot(item, n_levels)]
    x += [np.outer(crossing, crossed(item))]
    for others in [slate[:slot][::-1], slate[slot + 1 :]][:sides]:
        near, plain, repeats, pairs = 0 * crossed(item), 0 * own, 0 * levels[item], 0
        for distance, other in enumerate(others[:NEIGHBOURS], 1):
            near = near + kernels.DECAY**distance * crossed(other)
            plain = plain + crossed(other)[:n_numbers]
            repeats = repeats + ((levels[other] == levels[item]) & (levels[item] >= 0))
            both = (levels[each][:, None] == np.arange(paired) for each in (item, other))
            pairs = pairs + (1.0 * next(both)).T @ next(both)
        x += [np.outer(near, [1, *crossing]), plain, near[:n_numbers] * own, repeats]
        x += [pairs + np.zeros((paired, paired))]
    return np.concatenate([np.ravel(part) for part in x])


@pytest.mark.parametrize("seed", range(6))
def test_the_matrix_and_the_predictions_agree_with_a_plain_loop(seed):
    design, inputs, items = world(seed)
    slates = [slate[slate >= 0] for slate in items]
    plain = np.array(
        [
            plain_features(design, inputs, row, slate, slot)
            for row, slate in enumerate(slates)
            for slot in range(len(slate))
        ]
    )
    rng, x = np.random.default_rng(0), SlotMatrix.of(design, inputs, items)
    beta, weights = rng.normal(size=(plain.shape[1], 2)) / 20, rng.integers(3, size=len(plain)) / 2
    np.testing.assert_allclose(x.times(beta), plain @ beta, atol=1e-10)
    np.testing.assert_allclose(x.sums(weights), weights @ plain, atol=1e-9)
    np.testing.assert_allclose(x.gram(weights), plain.T * weights @ plain, atol=1e-8)

    _, (_, _, starts) = kernels.design(inputs, design.columns, 10_000, items, np.arange(0))
    assert np.diff(starts).max() < design.width

    shown, folds = (items[:, None], np.ones((len(items), 1))), np.zeros(len(items), dtype=np.int64)
    model = beta.T[None, None], np.array([[[-0.2, 0.3]]])
    q = kernels.predict(inputs, design.columns, design.width, shown, folds, *model)[0]
    logit, amount = (plain @ beta).T
    np.testing.assert_allclose(q[items >= 0], expit(logit) * amount.clip(-0.2, 0.3), atol=1e-10)
    assert not q[items < 0].any()
