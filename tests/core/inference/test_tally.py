import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ope_core.errors import InputError
from ope_core.inference import tally as tally_module
from ope_core.inference.tally import BUCKETS, Tally


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 4)), min_size=1, max_size=5))
def test_stored_parts_of_any_size_and_width_add_up_to_a_plain_loop(parts):
    rng = np.random.default_rng(0)
    width = max(columns for _, columns in parts)
    total, expected, seen = Tally(), np.zeros((BUCKETS, width)), [[] for _ in range(width)]
    for rows, columns in parts:
        buckets, values = rng.integers(BUCKETS - 9, BUCKETS, rows), rng.normal(size=(rows, columns))
        total += Tally.from_bytes(Tally.of(buckets, {"x/y": values}, {"top": values}, 3).to_bytes())
        for (row, column), value in np.ndenumerate(values):
            expected[buckets[row], column] += value
            seen[column].append(value)
    np.testing.assert_allclose(total["x/y"], expected, atol=1e-12)
    top = [sorted(column + [-np.inf] * 3, reverse=True)[:3] for column in seen]
    assert total.largest["top"].T.tolist() == top


def test_few_buckets_take_few_bytes():
    assert len(Tally.of(np.array([5]), {"x": np.ones((1, 40))}).to_bytes()) < 2000


@pytest.mark.parametrize("data", [b"", b"not a tally", Tally().to_bytes()[:-30]])
def test_a_damaged_tally_is_refused(data):
    with pytest.raises(InputError, match="recompute"):
        Tally.from_bytes(data)


def test_another_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(tally_module, "FORMAT", 2)
        data = Tally().to_bytes()
    with pytest.raises(InputError, match="format 2"):
        Tally.from_bytes(data)
