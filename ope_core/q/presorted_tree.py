"""scikit-learn's regression tree, grown with one sort a column instead of one a column and node.

It gives up, and the caller asks scikit-learn, wherever rounding or the random order of features
could decide a split. So the tree is the same either way.
"""

from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.compiled import compiled

TIE = 1e-12  # two splits are tied if their scores are this close, as a share of Σ w × max y²
CLOSE = 1e-6  # scikit-learn may take two feature values this close for equal


class UndecidedError(Exception):
    """Only scikit-learn can say which tree it would grow."""


@dataclass
class Node:
    value: float
    children: tuple[int, int] = (-1, -1)
    feature: int = 0
    threshold: float = 0.0
    missing_goes_right: bool = False


def grow(x: Array, y: Array, weights: Array, depth: int) -> list[Node]:
    """The nodes of the weighted least-squares tree on float32 features `x` (n, d), root first."""
    rows = np.flatnonzero(weights > 0)
    if len(rows) == 0 or np.isnan(x).any() or weights[rows].min() < 1e-12 * weights.sum():
        raise UndecidedError
    moments = weights + 1j * (weights * y)  # as one complex number, both are summed in one pass
    nodes: list[Node] = []

    def add(orders: list[Array], levels: int) -> int:
        index, own, total = len(nodes), orders[0], moments[orders[0]].sum()
        nodes.append(node := Node(total.imag / total.real))
        if levels == 0 or len(own) < 2:
            return index
        if weights[own] @ (y[own] - node.value) ** 2 < 1e-12 * total.real * (1 + node.value**2):
            raise UndecidedError
        tie = TIE * total.real * np.abs(y[own]).max() ** 2
        node.feature, node.threshold = _best_split(x, moments, total, orders, tie)
        left = x[:, node.feature] <= np.float64(node.threshold)
        node.missing_goes_right = bool(2 * left[own].sum() <= len(own))
        sides = [(order, left[order]) for order in (orders if levels > 1 else orders[:1])]
        node.children = (
            add([order.compress(side) for order, side in sides], levels - 1),
            add([order.compress(~side) for order, side in sides], levels - 1),
        )
        return index

    add([rows[np.argsort(column[rows])] for column in x.T], depth)
    return nodes


def _best_split(
    x: Array, moments: Array, total: complex, orders: list[Array], tie: float
) -> tuple[int, float]:
    """The feature and threshold that maximise Σ over both sides of (Σ w y)² / Σ w."""
    best = []
    for feature, order in enumerate(orders):
        _best_cuts(x[:, feature], moments, total, order, found := np.full((2, 3), -np.inf))
        best += [(score, feature, *gap) for score, *gap in found.tolist() if score > -np.inf]
    if len(best) < 2:
        raise UndecidedError
    (score, feature, low, high), (second, *_) = sorted(best, reverse=True)[:2]
    if not (score - second > tie and high - low > CLOSE * max(1, abs(high))):
        raise UndecidedError
    return feature, low / 2 + high / 2


@compiled
def _best_cuts(column: Array, moments: Array, total: complex, order: Array, out: Array) -> None:
    """Keep in out (2, 3) the two best scores, each with the values on either side of its cut."""
    left = 0j
    for at in range(len(order) - 1):
        left += moments[order[at]]
        low, high, right = column[order[at]], column[order[at + 1]], total - left
        if high > low:
            score = left.imag**2 / left.real + right.imag**2 / right.real
            if score > out[1, 0]:
                out[1, 0], out[1, 1], out[1, 2] = score, low, high
            if score > out[0, 0]:
                for j in range(3):
                    out[0, j], out[1, j] = out[1, j], out[0, j]
