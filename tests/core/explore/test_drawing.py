import subprocess
import sys
import uuid
from collections import Counter

import numpy as np
import pytest

from ope_core import (
    Greedy,
    InputError,
    Mixture,
    Policy,
    PositionTable,
    Slates,
    Softmax,
    Swap,
    Uniform,
    draw,
)

SCORES = np.array([0.3, -0.2, 1.1, 0.5])
NAN = np.array([0.3, np.nan, 1.1, 0.5])


def design(live, new):
    parts = [Greedy(live), Greedy(new), Swap(live, 0.4), Greedy(live, 1, top_k=3), Softmax(new)]
    return Mixture(parts, [3, 2, 2, 1, 1])


def test_slates_come_as_often_as_their_probabilities_say():
    n = 30_000
    items, p = draw(design(SCORES, -SCORES), 3, request_id=range(n))
    slates = list(map(tuple, items.tolist()))
    chances = dict(zip(slates, p.prod(axis=1), strict=True))
    assert len(chances) == 24 and sum(chances.values()) == pytest.approx(1)
    for slate, count in Counter(slates).items():
        assert abs(count - n * chances[slate]) < 4.5 * (n * chances[slate]) ** 0.5


def test_a_batch_is_its_requests_one_by_one_and_has_the_evaluations_probabilities(monkeypatch):
    monkeypatch.setattr("ope_core.explore.drawing.CELLS", 100)
    rng, n = np.random.default_rng(0), 60
    live, new = rng.normal(size=(2, n, 9))
    exists, eligible = rng.random((n, 9)) < 0.85, rng.random((n, 4, 9)) < 0.8
    exists[:, :2], eligible[:, 0] = True, True
    pins, ids = rng.integers(2, size=n), [uuid.UUID(int=k) for k in range(n)]
    policy, limits = design(live, new), {"candidates": exists, "eligible": eligible}
    items, p = draw(policy, 4, 3, request_id=ids, pinned={1: pins}, **limits)
    for k in range(n):
        own = {name: values[k] for name, values in limits.items()}
        one = draw(design(live[k], new[k]), 4, 3, request_id=ids[k], pinned={1: pins[k]}, **own)
        np.testing.assert_array_equal(one[0], items[k])
        np.testing.assert_allclose(one[1], p[k])
    slates = Slates(items, np.zeros(items.shape), p, pinned=[1], **limits)
    np.testing.assert_allclose(policy.conditionals(slates), p)
    rows, slots = np.nonzero(slates.free)
    assert (exists[rows, items[rows, slots]] & eligible[rows, slots, items[rows, slots]]).all()
    assert (items[:, 1] == pins).all()


def test_a_seed_or_an_id_decides_the_draw_and_without_either_it_is_fresh():
    def slate(**key):
        return draw(Uniform(), 10, candidates=50, **key)[0].tolist()

    keys = [{"seed": 1}, {"seed": 2}, {"request_id": "a"}, {"seed": 1, "request_id": "a"}]
    assert [slate(**key) for key in keys] == [slate(**key) for key in keys]
    assert len({tuple(slate(**key)) for key in [*keys, {}, {}]}) == 6
    assert draw(Softmax(np.zeros((3, 50))), 10, seed=1)[0][0].tolist() == slate(seed=1)


def test_a_policy_of_ones_own_is_drawn_from_its_next_item():
    class Near(Policy):
        def next_item(self, slates, prefix, allowed):
            return 1.0 + 2 * (np.arange(3) == slates.context)

    items, p = draw(Near(), 2, seed=0, candidates=3, context=np.full((2000, 1), 2))
    np.testing.assert_allclose(p[:, 0], np.where(items[:, 0] == 2, 0.6, 0.2))
    assert (items[:, 0] == 2).mean() == pytest.approx(0.6, abs=0.04)
    assert draw(Near(), 2, seed=0, candidates=3, context=[2])[0].tolist() == items[0].tolist()


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (Softmax(NAN), {}, "scores must be numbers"),
        (Mixture([Greedy(SCORES), Greedy(NAN)], [1, 1e-9]), {}, "scores must be numbers"),
        (Greedy([1, np.inf]), {}, "scores must be numbers"),
        (Mixture([Greedy(SCORES), Greedy([1, 2])], [1, 1]), {}, "has 2 candidates"),
        (Uniform(), {}, "needs `candidates`"),
        (PositionTable(np.eye(3)), {}, "no slate can be drawn"),
        (SCORES, {}, "must be a Policy"),
        (Greedy(SCORES), {"slots": 0}, "at least 1"),
        (Greedy(SCORES), {"seed": 1.5}, "text or a whole number"),
        (Greedy(SCORES), {"pinned": {3: 0}}, "from 0 to 2"),
        (Greedy(SCORES), {"pinned": {0: 4}}, "below 4"),
        (Greedy([1, 2]), {"pinned": {2: 0}}, "ends above a pinned one"),
        (Greedy(SCORES), {"eligible": np.ones((2, 4))}, "eligible has shape"),
        (Greedy(np.ones((5, 4))), {}, "an id for each request|number of requests"),
    ],
)
def test_bad_arguments_are_named(policy, options, message, batch):
    with pytest.raises(InputError, match=message):
        draw(policy, **{"slots": 3, "request_id": ["a", "b"] if batch else "a"} | options)


def test_a_missing_id_is_refused_and_a_candidate_that_does_not_exist_needs_no_score():
    for ids in ("", ["a", None], ["a", float("nan")]):
        with pytest.raises(InputError, match="request_id"):
            draw(Greedy(SCORES), 2, request_id=ids)
    assert draw(Greedy(NAN), 4, candidates=[1, 0, 1, 1])[0].tolist() == [2, 3, 0, -1]


def test_drawing_loads_nothing_heavy():
    code = (
        "import sys; from ope_core import Softmax, draw;"
        "draw(Softmax([1, 2, 3]), 2); draw(Softmax([[1, 2, 3]]), 2); print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "numpy" in loaded
    assert not loaded & {"numba", "scipy", "pandas", "sklearn", "ope_core.evaluation"}
