"""The paper's link: a tree of depth 3 on the context and the ids so far, fitted on all rows."""

from dataclasses import dataclass

import numpy as np

from ope_core.arrays import Array
from ope_core.policies import Policy
from ope_core.q.chain import next_items
from ope_core.q.encoding import item_ids, shown_ids
from ope_core.slates import Slates

DEPTH = 3


@dataclass(frozen=True)
class PaperTree:
    """A fitted tree as arrays by node. A leaf is its own child."""

    feature: Array
    threshold: Array
    missing_goes_right: Array
    children: Array  # (nodes, 2)
    value: Array

    @classmethod
    def fit(cls, slates: Slates, slot: int, targets: Array, weights: Array) -> "PaperTree":
        from sklearn.tree import DecisionTreeRegressor

        tree = DecisionTreeRegressor(max_depth=DEPTH, random_state=12345)
        tree.fit(_features(slates, slot), targets, sample_weight=weights if weights.any() else None)
        nodes = tree.tree_
        children = np.column_stack([nodes.children_left, nodes.children_right])
        return cls(
            np.maximum(nodes.feature, 0),
            np.array(nodes.threshold),
            nodes.missing_go_to_left == 0,
            np.where(children < 0, np.arange(nodes.node_count)[:, None], children),
            nodes.value.ravel().copy(),
        )

    def values(self, slates: Slates, policy: Policy, slot: int) -> tuple[Array, Array]:
        """The tree is a step function of the item, so it is read once a step, not once an item."""
        x = _features(slates, slot)
        splits = (self.feature == x.shape[1] - 1) & (self.children[:, 0] != self.children[:, 1])
        shown, path = self._predict(x)
        expected = shown.copy()
        rows = np.flatnonzero(splits[path].any(axis=0))
        if len(rows):
            part, x = slates.take(rows), x[rows]
            shares = next_items(part, policy.take(rows), slot)
            assert shares is not None
            ids = item_ids(part)
            ids = (ids[:1] if ids.strides[0] == 0 else ids).astype(np.float32)
            total, below = np.zeros(len(rows)), 0.0
            for edge in [*np.unique(self.threshold[splits]), np.inf]:
                x[:, -1] = np.max(ids, where=ids <= edge, initial=-np.inf)
                up_to = np.einsum("ia,ia->i", shares, (ids <= edge).astype(float))
                total += (up_to - below) * self._predict(x)[0]
                below = up_to
            expected[rows] = total
        return shown, expected

    def _predict(self, x: Array) -> tuple[Array, Array]:
        """Each row's value, and the (DEPTH, n) nodes that it passed."""
        flat, rows = x.ravel(order="F"), np.arange(len(x))
        path = np.zeros((DEPTH + 1, len(x)), dtype=np.intp)
        for depth, node in enumerate(path[:-1]):
            values = flat[(self.feature * len(x))[node] + rows]
            right = values > self.threshold[node]
            if (missing := np.isnan(values)).any():
                right |= missing & self.missing_goes_right[node]
            path[depth + 1] = self.children.ravel()[2 * node + right]
        return self.value[path[-1]], path[:-1]


def _features(slates: Slates, slot: int) -> Array:
    """The context, the position in a slot-level log, then the ids down to `slot`."""
    position = [] if slates.positions is None else [slates.positions]
    columns = [*slates.context.T, *position, *shown_ids(slates).T[: slot + 1]]
    return np.array(columns, dtype=np.float32).T
