"""The uncertainty of a sum, a difference or a ratio of estimates from the same slates.

For a quantity that moves by Σ slope × δ term,

    se² = the jackknife's variance of the quantity + Σ slope² × (term's se² − its jackknife's)

So the sampling errors keep their correlation, and what each term allows beyond its sampling error,
for a model or for unseen mass, is added as if independent.
"""

from math import hypot
from typing import NamedTuple

import numpy as np

from ope_core.data.arrays import Array
from ope_core.inference.jackknife import Jackknife, Spread


class Term(NamedTuple):
    slope: float
    replicates: Array
    spread: Spread


def combined(s: Jackknife, replicates: Array, *terms: Term) -> Spread:
    """An alternative is one supposition, such as what missing weight earns, made of all terms."""
    errors, steps, lean = [float(s.se(replicates))], [], 0.0
    for slope, own, spread in terms:
        errors.append(slope * s.beyond_sampling(spread, own))
        steps.append([abs(slope) * step for step in spread.steps][:: 1 if slope > 0 else -1])
        lean += slope * spread.lean
    down, up = np.max(steps, axis=0).tolist()
    alternative = None
    if any(term.spread.alternative for term in terms):
        others = [term._replace(spread=term.spread.alternative or term.spread) for term in terms]
        pairs = zip(terms, others, strict=True)
        move = sum(old.slope * (new.spread.centre - old.spread.centre) for old, new in pairs)
        alternative = combined(s, replicates + move, *others)
    return Spread(float(replicates[0]), hypot(*errors), (down, up), alternative, lean)
