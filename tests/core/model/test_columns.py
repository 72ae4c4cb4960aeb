"""The reward model's columns and their blocked matrix, against plain loops."""

import numpy as np
import pytest

from ope_core import Slates, Softmax
from ope_core.model.blocks import Block, Crossed, Design, OneHot
from ope_core.model.requests import Encoding, Requests
from ope_core.model.rivals import CROWDS, Lineup, Rivals
from ope_core.model.scores import Scale, ScoreTable
from ope_core.model.views import Setting, View
from ope_core.simulate.world import blank, serve


@pytest.mark.parametrize("count", [1, 5, 12])
def test_the_best_items_are_those_of_a_stable_sort(count):
    rng = np.random.default_rng(0)
    scores = rng.choice([-np.inf, -2.5, -1e-300, -0.0, 0.0, 1.0, 1 + 1e-9, 3e8], size=(203, 9))
    order = np.argsort(-scores, axis=1, kind="stable")
    order[np.take_along_axis(scores, order, axis=1) == -np.inf] = -1
    expected = np.pad(order, [(0, 0), (0, 3)], constant_values=-1)[:, :count]
    scores[scores == -np.inf] = rng.choice([-np.inf, np.nan, np.inf], np.sum(scores == -np.inf))
    np.testing.assert_array_equal(ScoreTable(scores, blank(np.ones(203))).best(count), expected)


def test_scores_are_centred_within_reach_of_the_best():
    scores = np.array([[1e6, 3, 2, 1, -np.inf], [4, -np.inf, -np.inf, 0, -np.inf], [-np.inf] * 5])
    slates = Slates([[0, 1, 2], [0, -1, -1], [0, 1, 2]], {})
    found = ScoreTable(scores, slates).read(
        Scale("plain", np.array([-np.inf, np.inf]), np.array(3.0))
    )
    np.testing.assert_allclose(found.centred[0], [3, 0, -1, -2, -np.inf])
    np.testing.assert_allclose(found.summary, [[3, 2.5, 0], [2 / 3, 1.5, 0]])


@pytest.mark.parametrize("rows", [1, 7], ids=["one catalogue", "own candidates"])
def test_blocks_act_as_the_matrix_that_they_spell_out(rows):
    rng, n, width, slots = np.random.default_rng(0), 7, 4, 3
    numbers, of_request, of_slot, by = (
        rng.normal(size=shape).astype(np.float32)
        for shape in ((2, rows, width), (1, n, 1), (1, slots, 1), (2, n))
    )
    codes = rng.integers(-1, 2, size=(1, rows, width), dtype=np.int32)
    dense, hot = Block(numbers, ["a"] * 2), OneHot(codes, ["b"] * 2)
    blocks = [dense, hot, Crossed(dense, by, "c"), Crossed(hot, by, "c"), Block(of_request, ["d"])]
    columns = [*numbers, codes[0] == 0, codes[0] == 1]
    columns += [*(x * y[:, None] for x in columns for y in by), of_request[0]]
    x = np.array([np.broadcast_to(column, (n, width)) for column in columns])
    beta = rng.normal(size=(len(x) + 1, n)).astype(np.float32)
    found = Design(blocks).over_candidates(beta[:-1], width)
    np.testing.assert_allclose(found, (x * beta[:-1, :, None]).sum(axis=0), atol=1e-5)

    items, weights = rng.integers(width, size=(n, slots)), rng.normal(size=(n, slots))
    design = Design([*(block.at(items) for block in blocks), Block(of_slot, ["e"])])
    x = np.take_along_axis(x, items[None], axis=2)
    x = np.vstack([x, np.broadcast_to(of_slot[:, None, :, 0], (1, n, slots))])
    found = design.over_slots(beta, slots).sum(axis=0).T
    np.testing.assert_allclose(found, (x * beta[:, :, None]).sum(axis=0), atol=1e-5)
    np.testing.assert_allclose(design.sums(weights), (x * weights).sum(axis=2), atol=1e-5)
    np.testing.assert_allclose(design.cells(*np.nonzero(weights > 0)), x[:, weights > 0])


def requests_with_categories(n, rng):
    categories = rng.integers(3, size=(n, 8, 1))
    return blank(rng.integers(1, 6, n), item_features=categories, categorical_features=[0])


def test_repeats_agree_with_a_plain_loop():
    rng = np.random.default_rng(0)
    slates = serve(requests_with_categories(40, rng), Softmax(np.zeros(8)), rng)
    requests = Requests(Encoding.fit(slates, 5, None), slates, None)
    first, below, crowded = (block.values for block in Lineup(requests, slates.items).repeats)
    for row, length in enumerate(slates.lengths):
        kinds = slates.item_features[row, slates.items[row, :length], 0].tolist()
        for slot, kind in enumerate(kinds):
            above = kinds[:slot].count(kind)
            expected = [0, above**0.5, above, kinds[slot - 1 : slot].count(kind)]
            assert first[:, slot, row] == pytest.approx(expected)
            assert below[1, slot, row] ** 2 == pytest.approx(kinds[slot + 1 :].count(kind))
        most = max(map(kinds.count, kinds))
        assert crowded[:, 0, row].tolist() == [most >= size for size in CROWDS]


def test_rivals_are_weighed_by_the_curve_of_looking():
    rng, curve = np.random.default_rng(0), np.array([1, 0.2, 0.6, 0.4, 0.3])
    slates = requests_with_categories(30, rng)
    appeal = rng.random((3, 5, 30)).astype(np.float32)
    rivals = Rivals(Requests(Encoding.fit(slates, 5, None), slates, None), curve, [])
    above, _, page, odds = (block.values for block in rivals.of_appeal(appeal, 0 * appeal))
    for slot in range(5):
        pulls = appeal * curve[:, None] / curve.sum()
        others = np.delete(pulls[2], slot, axis=0).sum(axis=0)
        np.testing.assert_allclose(above[:2, slot], appeal[:2, :slot].sum(axis=1) / 5, rtol=1e-5)
        np.testing.assert_allclose(above[2:4, slot], pulls[:2, :slot].sum(axis=1), rtol=1e-5)
        np.testing.assert_allclose(page[:, 0], pulls[:2].sum(axis=1), rtol=1e-5)
        np.testing.assert_allclose(odds[0, slot], np.log((others + 0.1) / 0.1), atol=1e-5)


def test_a_rivals_column_has_mean_0_under_the_logger_for_each_query():
    """Otherwise it could learn which query it is, and pass that off as an effect of the items."""
    rng, n = np.random.default_rng(0), 6000
    query = np.arange(n) % 2
    prices, scores = np.array([[0, 1, 2, 3, 4], [9, 7, 8, 5, 6]])[query], rng.normal(size=(2, 5))
    logger = Softmax(scores[query])
    slates = serve(blank(np.full(n, 3), item_features=prices[..., None]), logger, rng)
    setting = Setting(Encoding.fit(slates, 3, None), np.array([1, 0.5, 0.3]), True, True, 2, 0)
    blocks = View(setting, slates, logger, None).logged.blocks
    (page,) = (block.values[0] for block in blocks if "trait 0 of the page" in block.groups)
    assert page.std() > 0.1
    assert np.abs([page[:, query == k].mean(axis=1) for k in (0, 1)]).max() < 0.015
