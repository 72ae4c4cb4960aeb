"""The probes' weights against values worked out by hand."""

import numpy as np

from ope_core import Slates
from ope_core.diagnostics.probes import feature_probes


def test_a_feature_splits_the_candidates_that_exist_unless_one_lacks_it():
    values = np.array([[5, 1, 0, 99], [5, 1, 0, np.nan], [5, np.nan, 0, 1], [2, 2, 2, 2.0]])
    exists = np.array([[1, 1, 1, 0], [1, 1, 1, 0], [1, 1, 1, 1], [1, 1, 1, 1]])
    slates = Slates([[0], [1], [0], [3]], {}, candidates=exists, item_features=values[..., None])
    found = feature_probes(slates, np.full((4, 1), 0.25))["probe/1"].values
    np.testing.assert_allclose(found, [[4, 0], [0, 2], [0, 0], [0, 1]])
