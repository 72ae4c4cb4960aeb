import numpy as np
import pytest

from ope_core.data.hashing import keyed_uniforms
from ope_core.data.slates import Slates
from ope_core.errors import InputError

ITEMS = [[0, 1], [1, -1]]
REWARDS = [[1, 0], [0, 0]]


def test_values_past_the_end_are_ignored():
    slates = Slates(ITEMS, [[1, 0], [2, np.nan]], [[0.5, 0.5], [0.2, -7]])
    assert slates.rewards["reward"].tolist() == [[1, 0], [2, 0]]
    assert slates.propensities.tolist() == [[0.5, 0.5], [0.2, 1]]
    assert slates.lengths.tolist() == [2, 1]


def test_take_keeps_each_slates_bucket_and_key_and_shares_a_catalogue():
    features = np.ones((3, 2))
    slates = Slates(ITEMS, REWARDS, users=["a", "b"], item_features=features)
    assert slates.lengths.tolist() == [2, 1]
    taken = slates.take(np.array([1, 1, 0]))
    assert taken.lengths.tolist() == [1, 1, 2]
    assert taken.keys.tolist() == [1, 1, 0]
    assert taken.buckets.tolist() == slates.buckets[[1, 1, 0]].tolist()
    assert taken.item_features.shape == (3, 3, 2)
    assert np.shares_memory(taken.item_features, features)


def test_a_users_bucket_never_changes():
    """Stored tallies are pooled across nights and versions."""
    assert Slates(ITEMS, REWARDS, users=[0, 0]).buckets.tolist() == [0xE220A8397B1DCDAF % 1024] * 2
    assert Slates(ITEMS, REWARDS, users=["007", "7"]).buckets.tolist() == [585, 231]


def test_slates_without_a_user_do_not_form_one_cluster():
    slates = Slates(np.zeros((4, 1)), np.zeros((4, 1)), users=[None, np.nan, "a", "a"])
    assert len(set(slates.buckets)) == 3


def test_keyed_uniforms_depend_on_the_key_and_not_on_the_batch():
    uniforms = keyed_uniforms(np.arange(-2000, 2000), 5, stream=1)
    assert (keyed_uniforms(np.array([-1997]), 2, stream=1) == uniforms[3, :2]).all()
    np.testing.assert_allclose(uniforms.mean(axis=0), 0.5, atol=0.02)
    np.testing.assert_allclose(np.corrcoef(uniforms.T), np.eye(5), atol=0.06)


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"items": [0, 1]}, "items has shape"),
        ({"items": [[0, 1], [1]]}, "rectangular"),
        ({"items": [[0, 1.5], [1, 0]]}, "whole numbers"),
        ({"items": [[0, -1, 1]]}, "no gap"),
        ({"items": [[0, 1], [-1, -1]]}, "at least one item"),
        ({"n_candidates": 1}, "below the number of candidates"),
        ({"rewards": {"click": [[np.nan, 0], [0, 0]]}}, r"rewards\['click'\] must be finite"),
        ({"propensities": [[0.5, np.nan], [1, 1]]}, r"propensities\[0, 1\] is nan"),
        ({"propensities": [[0.5, 0], [1, 1]]}, r"in \(0, 1\]"),
        ({"marginal_propensities": [[50, 50], [1, 1]]}, r"in \(0, 1\]"),
        ({"context": [[np.inf], [0]]}, "context must be finite"),
        ({"context": [["a"], ["b"]]}, "array of numbers"),
        ({"categorical": [0]}, "categorical"),
        ({"positions": [0, 1]}, "slot-level"),
        ({"candidates": [1, 1, 1], "item_ids": [5, 6]}, "item_ids has shape"),
        ({"weights": [1, 0]}, "positive"),
        ({"buckets": [0, 1024]}, "buckets"),
        ({"buckets": [0, 1], "users": [0, 1]}, "not both"),
    ],
)
def test_bad_input_is_named(changes, says):
    with pytest.raises(InputError, match=says):
        Slates(**{"items": ITEMS, "rewards": REWARDS} | changes)
