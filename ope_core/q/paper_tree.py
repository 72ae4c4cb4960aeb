"""The paper's link: a tree of depth 3 on the context and the ids so far, fitted on all rows."""

from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cache

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.encoding import item_ids, shown_ids
from ope_core.data.slates import Slates
from ope_core.policies import Policy
from ope_core.q.chain import next_items
from ope_core.q.presorted_tree import UndecidedError, grow

DEPTH = 3
MANY_ROWS = 10_000  # from here on, sorting is most of the time of a whole evaluation


@dataclass(frozen=True)
class PaperTree:
    """A fitted tree as arrays by node. A leaf's children are -1."""

    feature: Array
    threshold: Array
    missing_goes_right: Array
    children: Array  # (nodes, 2)
    value: Array

    @classmethod
    def fit(cls, slates: Slates, slot: int, targets: Array, weights: Array) -> "PaperTree":
        x = _features(slates, slot)
        if len(x) >= MANY_ROWS:
            with suppress(UndecidedError):
                nodes = grow(x, targets, weights, DEPTH)
                return cls(*(np.array([getattr(n, f.name) for n in nodes]) for f in fields(cls)))
        return cls._from_scikit_learn(x, targets, weights)

    @classmethod
    def _from_scikit_learn(cls, x: Array, targets: Array, weights: Array) -> "PaperTree":
        from sklearn.tree import DecisionTreeRegressor

        tree = DecisionTreeRegressor(max_depth=DEPTH, random_state=12345)
        tree.fit(x, targets, sample_weight=weights if weights.any() else None)
        nodes = tree.tree_
        return cls(
            np.array(nodes.feature),
            np.array(nodes.threshold),
            nodes.missing_go_to_left == 0,
            np.column_stack([nodes.children_left, nodes.children_right]),
            nodes.value.ravel().copy(),
        )

    def values(self, slates: Slates, policy: Policy, slot: int) -> tuple[Array, Array]:
        """The tree is a step function of the item, so it is read once a step, not once an item."""
        x, shares, ids = _features(slates, slot), next_items(slates, policy, slot), item_ids(slates)
        assert shares is not None
        shared = ids.strides[0] == 0
        ids = (ids[0] if shared else ids).astype(np.float32)

        @cache
        def mass_up_to(edge: float) -> Array:
            below = (ids <= edge).astype(float)
            return shares @ below if shared else np.einsum("ia,ia->i", shares, below)

        def walk(node: int, low: float, high: float) -> tuple[Array, Array]:
            """Below `node`, which items with ids in (low, high] reach."""
            left, right = self.children[node]
            if left < 0:
                mass = mass_up_to(high) - (mass_up_to(low) if low > -np.inf else 0.0)
                return self.value[node], self.value[node] * mass
            column, edge = x[:, self.feature[node]], self.threshold[node]
            goes_right = ~(column <= edge) if self.missing_goes_right[node] else column > edge
            if self.feature[node] == x.shape[1] - 1:
                lower, upper = walk(left, low, edge), walk(right, edge, high)
                return np.where(goes_right, upper[0], lower[0]), lower[1] + upper[1]
            lower, upper = walk(left, low, high), walk(right, low, high)
            shown, expected = (np.where(goes_right, upper[k], lower[k]) for k in range(2))
            return shown, expected

        return walk(0, -np.inf, np.inf)


def _features(slates: Slates, slot: int) -> Array:
    """The context, the position in a slot-level log, then the ids down to `slot`."""
    position = [] if slates.positions is None else [slates.positions]
    columns = [*slates.context.T, *position, *shown_ids(slates).T[: slot + 1]]
    return np.array(columns, dtype=np.float32).T
