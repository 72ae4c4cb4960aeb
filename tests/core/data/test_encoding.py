"""Levels against a dictionary."""

import numpy as np

from ope_core.data.encoding import Levels


def test_each_code_finds_its_own_level_or_none():
    rng = np.random.default_rng(0)
    known = rng.integers(-(2**62), 2**62, 400)
    levels = Levels.fit(np.repeat(known, np.arange(410, 10, -1))[:, None], most=400)
    assert (levels._by_hash < 0).any()  # some share a hash
    np.testing.assert_array_equal(levels(known[:, None])[:, 0], np.arange(400))
    assert (levels(rng.integers(2**62, size=(50_000, 1))) == -1).all()
