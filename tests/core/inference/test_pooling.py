import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ope_core.inference.tally import (
    BUCKETS,
    POSITION,
    Along,
    Tally,
    tallies_from_bytes,
    tallies_to_bytes,
)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6))
def test_nights_whose_columns_coincide_in_different_ways_add_up_to_a_plain_loop(seed):
    rng, totals = np.random.default_rng(seed), dict.fromkeys("abc", Tally())
    expected = {key: np.zeros((BUCKETS, 4)) for key in "abc"}
    for _ in range(rng.integers(1, 6)):
        size, width = rng.integers(6), rng.integers(1, 5)
        buckets, few = rng.integers(4, size=size), rng.normal(size=(size, 3))
        values = {key: few[:, rng.integers(3, size=width)] for key in "abc" if rng.random() < 0.8}
        night = [Tally.of(buckets, {"x": Along(x, POSITION)}) for x in values.values()]
        stored = dict(zip(values, tallies_from_bytes(tallies_to_bytes(night)), strict=True))
        for _ in range(rng.integers(1, 3)):  # the very same night may come twice
            added = {}
            totals |= {key: totals[key].plus(tally, added) for key, tally in stored.items()}
            for key, x in values.items():
                np.add.at(expected[key][:, :width], buckets, x)
    for key, sums in expected.items():
        found = totals[key]["x"] if totals[key].sums else np.zeros((BUCKETS, 0))
        np.testing.assert_allclose(
            np.pad(found, [(0, 0), (0, 4 - found.shape[1])]), sums, atol=1e-12
        )


def test_equal_columns_are_stored_once():
    column = np.random.default_rng(0).normal(size=BUCKETS)
    tally = Tally.of(np.arange(BUCKETS), {"x": Along(np.tile(column[:, None], 20), POSITION)})
    assert len(tallies_to_bytes([tally] * 5)) < 3 * column.nbytes
