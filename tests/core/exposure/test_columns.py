"""The reward model's compiled columns and its blocked matrix, against plain loops."""

import numpy as np
import pytest

from ope_core import Slates
from ope_core.exposure import kernels
from ope_core.exposure.features import Layout, Requests, competition
from ope_core.exposure.matrix import Block, Matrix, OneHot
from ope_core.exposure.scores import Scale, Table


@pytest.mark.parametrize("count", [1, 5, 12])
def test_the_best_items_are_those_of_a_stable_sort(count):
    rng = np.random.default_rng(0)
    scores = rng.choice([-np.inf, -2.5, -1e-300, -0.0, 0.0, 1.0, 1 + 1e-9, 3e8], size=(203, 9))
    order = np.argsort(-scores, axis=1, kind="stable")
    order[np.take_along_axis(scores, order, axis=1) == -np.inf] = -1
    expected = np.pad(order, [(0, 0), (0, 3)], constant_values=-1)[:, :count]
    scores[scores == -np.inf] = rng.choice([-np.inf, np.nan, np.inf], np.sum(scores == -np.inf))
    np.testing.assert_array_equal(kernels.best_items(scores, count), expected)


def test_scores_are_centred_within_reach_of_the_best():
    scores = np.array([[1e6, 3, 2, 1, -np.inf], [4, -np.inf, -np.inf, 0, -np.inf], [-np.inf] * 5])
    slates = Slates([[0, 1, 2], [0, -1, -1], [0, 1, 2]], {})
    found = Table(scores, slates).read(Scale("plain", np.array([-np.inf, np.inf]), np.array(3.0)))
    np.testing.assert_allclose(found.centred[0], [3, 0, -1, -2, -np.inf])
    np.testing.assert_allclose(found.summary, [[3, 2.5, 0], [2 / 3, 1.5, 0]])


def test_competition_agrees_with_a_plain_loop():
    rng, shown = np.random.default_rng(0), np.arange(4) < np.array([[4], [2], [1]])
    appeal, level, typical = rng.normal(size=(3, 4)), rng.normal(size=(3, 1)), rng.random(4)
    found = competition(appeal, level, shown, typical, 5).values
    for row, slot in np.ndindex(3, 4):
        pull, alike = np.exp(appeal[row]) * shown[row], np.exp(level[row, 0])
        taken, beside = pull * typical, [0, *pull, 0]
        expected = [pull[:slot].sum() / 5, taken[:slot].sum(), np.delete(taken, slot).sum()]
        expected += [beside[slot], beside[slot + 2]]
        expected += [alike, alike * slot / 5, alike * typical[:slot].sum()]
        np.testing.assert_allclose(found[:, row, slot], expected, atol=1e-12)


def test_sameness_agrees_with_a_plain_loop():
    rng = np.random.default_rng(0)
    kinds, numbers = rng.integers(3, size=(3, 6, 5)), rng.normal(size=(2, 6, 5))
    kernels.sameness(kinds, numbers, found := np.zeros((8, 6, 5)))
    assert not found[:, :, 0].any()
    for row, above in np.ndindex(6, 4):
        same = kinds[:, row, : above + 1] == kinds[:, row, [above + 1]]
        likeness = numbers[:, row, above + 1] @ numbers[:, row, : above + 1].mean(axis=1) / 2**0.5
        expected = [*same.sum(axis=1), *same[1:].any(axis=1), *same[1:, -1], likeness]
        np.testing.assert_allclose(found[:, row, above + 1], expected, atol=1e-12)


def test_the_rank_of_an_item_that_the_logger_bars_does_not_depend_on_the_padding():
    def columns(width):
        scores = np.pad([[2.0, 1.0, 0.0]], [(0, 0), (0, width - 3)], constant_values=-np.inf)
        slates = Slates([[0, 1, 2]], {}, n_candidates=width)
        table = Table(scores, slates)
        blocks = Requests(Layout.fit(slates, [table], False), slates, table).appeal(np.array([[3]]))
        return blocks[1].values

    np.testing.assert_array_equal(columns(4), columns(9))


@pytest.mark.parametrize(("n", "slots"), [(450, 3), (1, 3), (4, 1)])
def test_the_matrix_agrees_with_its_columns_spelt_out(n, slots):
    rng = np.random.default_rng(0)
    shapes = (1, 1, 1), (2, n, slots), (2, n, 1), (2, 1, slots)
    values, codes = [rng.normal(size=shape) for shape in shapes], rng.integers(-1, 2, (1, n, slots))
    centre = rng.normal(size=(8, slots)) * (np.arange(8) % 3 == 1)[:, None]
    blocks = [*(Block(v, ["a"] * len(v)) for v in values), OneHot(codes, ["a"] * 2)]
    x = Matrix(blocks[1:], centre).behind(blocks[:1])
    plain = np.vstack(
        [np.broadcast_to(v, (len(v), n, slots)) for v in (*values, codes == 0, codes == 1)]
    )
    plain[1:] -= centre[:, None]
    beta, w = rng.normal(size=9), rng.random((2, n, slots))
    np.testing.assert_allclose(x.times(beta), np.einsum("p,pnl->nl", beta, plain))
    np.testing.assert_allclose(x.sums(w), np.einsum("knl,pnl->kp", w, plain))
    np.testing.assert_allclose(x.gram(w[0]), np.einsum("nl,pnl,qnl->pq", w[0], plain, plain))
