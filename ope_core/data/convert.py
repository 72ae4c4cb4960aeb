"""Other tools' logs as the arguments of `Slates`: see `Slates.from_obp` and `Slates.from_frame`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ope_core.data.arrays import Array, floats, integers, require
from ope_core.data.hashing import hash_ids
from ope_core.errors import InputError, nearest

FRAME_COLUMNS = (
    "slate_id",
    "position",
    "item",
    "propensity",
    "marginal_propensity",
    "user",
    "weight",
)
PROPENSITY_KINDS = ("conditional", "prefix", "marginal", "slate")


class _Grid:
    """Where each row of a log with a row a slot goes in (n, L) arrays. Slates are sorted by id."""

    def __init__(self, slate_ids: Array, positions: Array) -> None:
        try:
            self.ids, self.rows = np.unique(slate_ids, return_inverse=True)
        except TypeError:
            raise InputError("slate_id mixes text and numbers; convert it to one type") from None
        self.slots = positions
        lengths = np.bincount(self.rows)
        order = np.lexsort((positions, self.rows))
        expected = np.arange(len(order)) - (lengths.cumsum() - lengths)[self.rows[order]]
        if (broken := positions[order] != expected).any():
            slate = self.ids[self.rows[order][broken][0]]
            raise InputError(
                f"Slate {slate} has a position missing or repeated. Remove duplicate rows, and "
                "leave out slates with a gap."
            )
        self.shape = len(lengths), int(lengths.max())

    def spread(self, values: Array, fill: float) -> Array:
        table = np.full(self.shape, fill, dtype=values.dtype)
        table[self.rows, self.slots] = values
        return table

    def per_slate(self, name: str, values: Array) -> Array:
        """One value a slate, from a column that repeats it on every slot."""
        first = np.empty(self.shape[0], dtype=values.dtype)
        first[self.rows] = values
        same = (first[self.rows] == values) | (
            (values != values) & (first != first)[self.rows]  # NaN on both sides
        )
        require(name, values, same, "the same on all rows of a slate")
        return first

    def propensities(self, kind: str, values: Array) -> dict[str, Array]:
        require("propensity", values, (values > 0) & (values <= 1 + 1e-6), "in (0, 1]")
        if kind == "slate":
            return {"slate_propensities": self.per_slate("a whole-slate propensity", values)}
        p = self.spread(values, 1.0)
        if kind == "prefix":
            p[:, 1:] = p[:, 1:] / p[:, :-1]
        return {"marginal_propensities" if kind == "marginal" else "propensities": p}


def obp_arguments(feedback: Mapping[str, Any]) -> dict[str, Any]:
    """From Open Bandit Pipeline's `bandit_feedback`, of slates or of single actions."""
    given = {key: value for key, value in feedback.items() if value is not None}
    for key in ("action", "reward", *(["position"] if "slate_id" in given else [])):
        if key not in given:
            raise InputError(f"bandit_feedback has no {key!r}; it has {sorted(given)}")
    actions = _actions(given["action"])
    rows = actions.shape
    arguments = {
        "context": given.get("context"),
        "n_candidates": given.get("n_unique_action", given.get("n_actions")),
        "item_features": given.get("action_context"),
    }
    if "slate_id" in given:
        slate_ids = integers("slate_id", given["slate_id"], rows)
        grid = _Grid(slate_ids, integers("position", given["position"], rows))
        # pscore is the last pscore_cascade over again.
        first = ("prefix", "pscore_cascade") if "pscore_cascade" in given else ("slate", "pscore")
        kinds = [first, ("marginal", "pscore_item_position")]
    else:
        grid = _Grid(np.arange(len(actions)), np.zeros(rows, dtype=int))
        arguments["positions"] = given.get("position")
        kinds = [("marginal", "pscore")] + [("conditional", "pscore")] * ("position" not in given)
    for kind, key in kinds:
        if key in given:
            arguments |= grid.propensities(kind, floats(key, given[key], rows))
    rewards = grid.spread(floats("reward", given["reward"], rows), 0.0)
    return arguments | {"items": grid.spread(actions, -1), "rewards": rewards}


def _actions(values: Any) -> Array:
    actions = integers("action", values, (None,))
    if len(actions) == 0:
        raise InputError("bandit_feedback has no rows")
    require("action", actions, actions >= 0, "counted from 0")
    return actions


def frame_arguments(
    frame: Any,
    propensity: str | None,
    rewards: Sequence[str],
    context: Sequence[str],
    columns: Mapping[str, str],
    first_position: int,
    catalogue: Sequence[Any] | None,
) -> dict[str, Any]:
    """From a pandas frame with a row a slot."""
    if propensity not in (*PROPENSITY_KINDS, None):
        raise InputError(f"propensity is {propensity!r}. {nearest(propensity, PROPENSITY_KINDS)}")
    for ours in columns.keys() - set(FRAME_COLUMNS):
        raise InputError(f"columns has the key {ours!r}. {nearest(ours, FRAME_COLUMNS)}")
    if len(frame) == 0:
        raise InputError("The frame has no rows")

    def has(ours: str) -> bool:
        return ours in columns or ours in frame.columns

    def values(ours: str) -> Array:
        return _complete(frame, columns.get(ours, ours))

    def numbers(ours: str) -> Array:
        return floats(columns.get(ours, ours), values(ours), (None,))

    positions = integers("position", values("position"), (None,))
    lowest = positions.min()
    if lowest < first_position or (has("slate_id") and lowest > first_position):
        raise InputError(f"Positions start at {lowest}, but first_position is {first_position}")
    positions = positions - first_position
    arguments: dict[str, Any] = {}
    if has("slate_id"):
        grid = _Grid(values("slate_id"), positions)
    elif propensity in ("marginal", None):
        grid = _Grid(np.arange(len(frame)), np.zeros(len(frame), dtype=int))
        arguments["positions"] = positions
    else:
        raise InputError(
            "A frame with no slate_id is a slot-level log, whose propensities must be marginal. "
            "If it has slate ids, name their column in `columns`."
        )
    if propensity is not None:
        arguments |= grid.propensities(propensity, numbers("propensity"))
    if has("marginal_propensity"):
        arguments |= grid.propensities("marginal", numbers("marginal_propensity"))
    if has("weight"):
        arguments["weights"] = grid.per_slate("weight", numbers("weight"))
    if has("user"):
        users = _column(frame, columns.get("user", "user")).astype(object)
        arguments["users"] = grid.per_slate("user", users.where(users.notna(), None).to_numpy())
    items, size = _item_indices(values("item"), catalogue)
    return arguments | {
        "items": grid.spread(items, -1),
        "n_candidates": size,
        "rewards": {
            name: grid.spread(floats(name, _complete(frame, name), (None,)), 0.0)
            for name in rewards
        },
        **_context(frame, context, grid),
    }


def _item_indices(items: Array, catalogue: Sequence[Any] | None) -> tuple[Array, int]:
    import pandas as pd

    if catalogue is None:
        indices, distinct = pd.factorize(items, sort=True)
        return indices.astype(np.int64), len(distinct)
    index = pd.Index(catalogue)
    if not index.is_unique:
        raise InputError(f"catalogue lists {index[index.duplicated()][0]!r} twice")
    indices = index.get_indexer(items)
    require("item", items, indices >= 0, "in the catalogue, with the same type")
    return indices.astype(np.int64), len(index)


def _context(frame: Any, names: Sequence[str], grid: _Grid) -> dict[str, Any]:
    context, categorical = np.empty((grid.shape[0], len(names))), []
    for j, name in enumerate(names):
        column = _column(frame, name)
        if column.dtype.kind in "iufb":
            values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        else:  # a hash, so that a category has the same code in every frame
            codes = hash_ids(column.to_numpy(dtype=object)) >> np.uint64(40)
            values = np.where(column.isna(), np.nan, codes)
            categorical.append(j)
        context[:, j] = grid.per_slate(name, values)
    return {"context": context, "categorical": categorical}


def _column(frame: Any, name: str) -> Any:
    if name not in frame.columns:
        raise InputError(f"The frame has no column {name!r}. {nearest(name, frame.columns)}")
    return frame[name]


def _complete(frame: Any, name: str) -> Array:
    column = _column(frame, name)
    if missing := column.isna().sum():
        raise InputError(f"Column {name!r} is missing on {missing} rows; leave out their slates")
    return column.to_numpy()
