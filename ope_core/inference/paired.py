"""The lift of one estimate over another that was made from the same slates."""

from dataclasses import replace

import numpy as np

from ope_core.data.arrays import Array
from ope_core.inference.jackknife import Jackknife, Spread, Uncertain


def paired(
    s: Jackknife, ours: tuple[Array, Uncertain], theirs: tuple[Array, Uncertain]
) -> Uncertain:
    """`ours` with its lift over `theirs`. Each is an estimate's replicates and its uncertainty.

    The sampling error is the jackknife's of the difference. What each lift over the logger allows
    beyond its own sampling error is added as if the two were independent.
    """
    (own, found), (other, base) = ours, theirs
    gaps = own - other
    if np.abs(gaps).max() <= 1e-12 * np.abs(own).max() and found.value == base.value:
        return replace(found, lift=Spread(0.0, 0.0))
    sampling = [float(s.se(x - s.logged)) for x in (own, other)]

    def difference(a: Spread, b: Spread) -> Spread:
        beyond = [max(x.se**2 - se**2, 0.0) for x, se in zip((a, b), sampling, strict=True)]
        se = float(np.sqrt(s.se(gaps) ** 2 + sum(beyond)))
        steps = max(a.steps[0], b.steps[1]), max(a.steps[1], b.steps[0])
        second = None
        if a.alternative or b.alternative:
            second = difference(a.alternative or a, b.alternative or b)
        return Spread(a.centre - b.centre, se, steps, second)

    return replace(found, lift=difference(found.lift, base.lift))
