import numpy as np
import pandas as pd
import pytest

from ope_core.data.slates import Slates
from ope_core.errors import InputError

FRAME = pd.DataFrame(
    {
        "request": ["r1", "r1", "r2"],
        "position": [1, 2, 1],
        "item": ["007", "7", "7"],
        "propensity": [0.5, 0.25, 0.2],
        "click": [1, 0, 1],
        "age": [30, 30, None],
        "country": ["se", "se", "no"],
        "user": ["u", "u", None],
    }
)
FEEDBACK = {
    "n_unique_action": 3,
    "slate_id": np.array([0, 0, 1, 1]),
    "position": np.array([0, 1, 0, 1]),
    "action": np.array([0, 1, 1, 0]),
    "reward": np.array([1, 0, 0, 1]),
    "context": np.array([[0.1], [0.2]]),
    "action_context": np.eye(3),
    "pscore_cascade": np.array([1 / 3, 1 / 6] * 2),
    "pscore": np.full(4, 1 / 6),
    "pscore_item_position": np.full(4, 1 / 3),
}


def convert(frame=FRAME, **options):
    defaults = {"propensity": "conditional", "columns": {"slate_id": "request"}}
    return Slates.from_frame(frame, **defaults | options)


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0], [0, 2, 1]])
def test_a_frame_in_any_order(order):
    slates = convert(FRAME.iloc[order], context=["age", "country"])
    assert slates.items.tolist() == [[0, 1], [1, -1]]
    assert slates.rewards["click"].tolist() == [[1, 0], [1, 0]]
    assert slates.propensities.tolist() == [[0.5, 0.25], [0.2, 1]]
    np.testing.assert_array_equal(slates.context[:, 0], [30, np.nan])
    assert slates.categorical == (1,)


def test_categories_are_encoded_alike_in_every_frame():
    both, one = (convert(frame, context=["country"]).context for frame in (FRAME, FRAME[2:]))
    assert both[0] != both[1] == one[0]


def test_prefix_propensities_and_a_catalogue():
    slates = convert(propensity="prefix", catalogue=["7", "8", "007"])
    assert slates.propensities.tolist() == [[0.5, 0.5], [0.2, 1]]
    assert (slates.items.tolist(), slates.n_candidates) == ([[2, 0], [0, -1]], 3)


def test_a_frame_without_slate_ids_is_slot_level():
    slates = convert(propensity="marginal", columns=None)
    assert slates.positions.tolist() == [0, 1, 0]
    assert slates.marginal_propensities.tolist() == [[0.5], [0.25], [0.2]]


@pytest.mark.parametrize(
    ("frame", "options", "says"),
    [
        (FRAME, {"first_position": 0}, "first_position"),
        (FRAME.assign(position=[0, 1, 0]), {}, "first_position"),
        (FRAME.assign(position=[1, 3, 1]), {}, "Slate r1 has a position missing"),
        (FRAME.iloc[[0, 0, 1]], {}, "repeated"),
        (FRAME.assign(propensity=[0.5, None, 0.5]), {}, "missing on 1 rows"),
        (FRAME.assign(age=[1, 2, 3]), {"context": ["age"]}, "same on all rows"),
        (FRAME, {"propensity": "slate"}, "same on all rows"),
        (FRAME, {"rewards": "clicks"}, "Did you mean 'click'"),
        (FRAME, {"propensity": "prefx"}, "Did you mean 'prefix'"),
        (FRAME, {"columns": {"slateid": "request"}}, "Did you mean 'slate_id'"),
        (FRAME, {"columns": None}, "slot-level"),
        (FRAME, {"catalogue": [7]}, "in the catalogue"),
        (FRAME[:0], {}, "no rows"),
    ],
)
def test_a_bad_frame_is_named(frame, options, says):
    with pytest.raises(InputError, match=says):
        convert(frame, **options)


def test_obp_slate_feedback():
    slates = Slates.from_obp(FEEDBACK)
    assert slates.items.tolist() == [[0, 1], [1, 0]]
    assert slates.rewards["reward"].tolist() == [[1, 0], [0, 1]]
    np.testing.assert_allclose(slates.propensities, [[1 / 3, 1 / 2]] * 2)
    np.testing.assert_allclose(slates.marginal_propensities, 1 / 3)
    whole = Slates.from_obp(FEEDBACK | {"pscore_cascade": None, "pscore_item_position": None})
    assert whole.propensities is None and whole.marginal_propensities is None
    np.testing.assert_allclose(whole.slate_propensities, 1 / 6)


def test_obp_single_actions():
    feedback = {"n_actions": 3, "action": [2, 0], "reward": [0, 1], "pscore": [0.2, 0.5]}
    plain = Slates.from_obp(feedback | {"position": None})
    assert plain.positions is None and plain.propensities.tolist() == [[0.2], [0.5]]
    placed = Slates.from_obp(feedback | {"position": [1, 0]})
    assert placed.positions.tolist() == [1, 0] and placed.propensities is None
    assert placed.marginal_propensities.tolist() == [[0.2], [0.5]]
    with pytest.raises(InputError, match="no 'action'"):
        Slates.from_obp({"reward": [1]})
