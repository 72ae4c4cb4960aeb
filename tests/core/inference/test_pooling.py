import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ope_core.inference.pooling import Pooling
from ope_core.inference.tally import (
    BUCKETS,
    POSITION,
    Along,
    Tally,
    UnlikeTallies,
    tallies_from_bytes,
    tallies_to_bytes,
)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.sampled_from([0, 10**9]))
def test_nights_whose_columns_coincide_in_different_ways_add_up_to_a_plain_loop(seed, patience):
    rng, pooling = np.random.default_rng(seed), Pooling(patience)
    expected = {key: np.zeros((BUCKETS, 4)) for key in "abc"}
    for _ in range(rng.integers(1, 6)):
        size, width = rng.integers(6), rng.integers(1, 5)
        buckets, few = rng.integers(4, size=size), rng.normal(size=(size, 3))
        values = {key: few[:, rng.integers(3, size=width)] for key in "abc" if rng.random() < 0.8}
        night = [Tally.of(buckets, {"x": Along(x, POSITION)}) for x in values.values()]
        stored = dict(zip(values, tallies_from_bytes(tallies_to_bytes(night)), strict=True))
        for _ in range(rng.integers(1, 3)):  # the very same night may come twice
            pooling.add(stored)
            for key, x in values.items():
                np.add.at(expected[key][:, :width], buckets, x)
    totals = pooling.totals()
    for key, sums in expected.items():
        found = totals[key]["x"] if key in totals else np.zeros((BUCKETS, 0))
        np.testing.assert_allclose(
            np.pad(found, [(0, 0), (0, 4 - found.shape[1])]), sums, atol=1e-12
        )


def test_an_unlike_tally_keeps_out_those_that_came_with_it():
    def tally(**about):
        return Tally.of(np.array([0]), {"x": np.ones(1)}, about=about)

    pooling = Pooling()
    pooling.add({"a": tally(), "b": tally()})
    pooling.add({"b": tally(clip="1")})
    with pytest.raises(UnlikeTallies):
        pooling.add({"a": tally(), "b": tally(clip="2")})
    assert {key: total.total("x") for key, total in pooling.totals().items()} == {"a": 1, "b": 2}


def test_equal_columns_are_stored_once():
    column = np.random.default_rng(0).normal(size=BUCKETS)
    tally = Tally.of(np.arange(BUCKETS), {"x": Along(np.tile(column[:, None], 20), POSITION)})
    assert len(tallies_to_bytes([tally] * 5)) < 3 * column.nbytes
