"""A batch of logged slates as checked arrays."""

import copy
import dataclasses
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ope_core.data import checked
from ope_core.data.arrays import Array, floats, integers, require
from ope_core.data.convert import frame_arguments, obp_arguments

Rows = Array | slice
T = TypeVar("T")

REMEMBERED = 64  # answers that `once` keeps: all that a dozen policies need


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Slates:
    """n logged slates of up to L slots, each chosen from up to A candidates.

    items: (n, L) indices on the candidates axis, -1 past a slate's end. Whatever the other arrays
        hold past the end is ignored: rewards read 0 there, and propensities 1.
    rewards: (n, L), or {name: (n, L)}. Kept as a dict, in which a bare array is named "reward".
        One that is (n,) belongs to the whole slate.
    propensities: (n, L) P(item | context, the items above).
    context: (n, d) numbers, NaN where missing. `categorical` lists the columns that hold codes.
    marginal_propensities: (n, L) P(item at this position | context).
    slate_propensities: (n,) P(the whole slate | context).
    positions: (n,) from 0. Marks a slot-level log: L is 1, and each row is one slot.
    candidates: (n, A) or (A,), true where the candidate exists. By default all do.
    n_candidates: A, where no other argument gives it.
    item_ids: (n, A) or (A,) integers that name an item across slates. By default the index.
    item_features: (n, A, f) or (A, f). `categorical_features` lists the ones that hold codes.
    eligible: (n, L, A), true where the slot may hold the candidate.
    pinned: positions, from 0, at which every policy keeps the logged item.
    weights: (n,) 1 / the probability with which down-sampling kept the slate.
    users: (n,) ids by which errors are clustered; or `buckets`, (n,) in [0, BUCKETS), where they
        are hashed already. By default each slate stands alone.
    keys: (n,) integers that seed each slate's sampled rollouts. By default the row number.
    viewed_only: a slate ends where the user stopped reading, though `slots` were served. By default
        that is L; arrays that are narrower are padded to it.
    empty_item: the index that stands for an empty slot. `evaluate` adds one for lists.

    Arrays given once for all slates are kept as views with a leading axis of n.
    """

    items: Array
    rewards: dict[str, Array]
    propensities: Array | None
    context: Array
    marginal_propensities: Array | None
    slate_propensities: Array | None
    positions: Array | None
    categorical: tuple[int, ...]
    candidates: Array | None
    n_candidates: int | None
    item_ids: Array | None
    item_features: Array | None
    categorical_features: tuple[int, ...]
    eligible: Array | None
    pinned: tuple[int, ...]
    weights: Array
    buckets: Array
    keys: Array
    viewed_only: bool
    empty_item: int | None
    has_users: bool = dataclasses.field(init=False)  # whether `buckets` stand for users

    def __init__(
        self,
        items: ArrayLike,
        rewards: ArrayLike | Mapping[str, ArrayLike],
        propensities: ArrayLike | None = None,
        context: ArrayLike | None = None,
        *,
        marginal_propensities: ArrayLike | None = None,
        slate_propensities: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        categorical: Iterable[int] = (),
        candidates: ArrayLike | None = None,
        n_candidates: int | None = None,
        item_ids: ArrayLike | None = None,
        item_features: ArrayLike | None = None,
        categorical_features: Iterable[int] = (),
        eligible: ArrayLike | None = None,
        pinned: Iterable[int] = (),
        weights: ArrayLike | None = None,
        users: ArrayLike | None = None,
        buckets: ArrayLike | None = None,
        keys: ArrayLike | None = None,
        viewed_only: bool = False,
        slots: int | None = None,
        empty_item: int | None = None,
    ) -> None:
        items = checked.items_of(items)
        shown = items >= 0
        n = len(items)
        context = np.empty((n, 0)) if context is None else floats("context", context, (n, None))
        require("context", context, ~np.isinf(context), "finite, or NaN where missing")
        weights = np.ones(n) if weights is None else floats("weights", weights, (n,))
        require("weights", weights, np.isfinite(weights) & (weights > 0), "positive and finite")
        unviewed = checked.unviewed_of(items, viewed_only, slots, positions, slate_propensities)

        def padded(values: Array | None, fill: float) -> Array | None:
            if values is None or values.ndim == 1 or not unviewed:
                return values
            return np.pad(values, [(0, 0), (0, unviewed)], constant_values=fill)

        items = np.hstack([items, np.full((n, unviewed), -1)]) if unviewed else items
        axis = checked.candidates_axis_of(
            items, n_candidates, candidates, item_ids, item_features, eligible
        )
        n_features = 0 if item_features is None else axis["item_features"].shape[2]
        vars(self).update(
            axis,
            items=items,
            rewards={
                name: padded(r, 0.0) for name, r in checked.rewards_of(rewards, shown).items()
            },
            propensities=padded(checked.propensities_of("propensities", propensities, shown), 1.0),
            marginal_propensities=padded(
                checked.propensities_of("marginal_propensities", marginal_propensities, shown), 1.0
            ),
            slate_propensities=checked.propensities_of(
                "slate_propensities", slate_propensities, np.ones(n, dtype=bool)
            ),
            context=context,
            positions=checked.positions_of(positions, items),
            categorical=checked.indices_of("categorical", categorical, context.shape[1]),
            categorical_features=checked.indices_of(
                "categorical_features", categorical_features, n_features
            ),
            pinned=checked.indices_of("pinned", pinned, np.inf),
            weights=weights,
            buckets=checked.buckets_of(n, users, buckets, keys),
            viewed_only=bool(viewed_only),
            empty_item=empty_item,
            has_users=users is not None or buckets is not None,
            keys=np.arange(n) if keys is None else integers("keys", keys, (n,)),
        )

    @classmethod
    def from_obp(cls, bandit_feedback: Mapping[str, Any], **options: Any) -> "Slates":
        """From Open Bandit Pipeline's `bandit_feedback`. `options` are arguments of `Slates`.

        Slate feedback is ordered by `slate_id`. Single actions with a `position` make a slot-level
        log, and those without one make slates of one slot.
        """
        return cls(**obp_arguments(bandit_feedback) | options)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        propensity: str | None,
        rewards: str | Sequence[str] = "click",
        context: Sequence[str] = (),
        columns: Mapping[str, str] | None = None,
        first_position: int = 1,
        catalogue: Sequence[Any] | None = None,
        **options: Any,
    ) -> "Slates":
        """From a pandas frame with a row a slot. `options` are arguments of `Slates`.

        The columns are slate_id, position, item and propensity, and optionally
        marginal_propensity, user and weight; `columns` maps these names to yours. Slates come
        ordered by slate_id. Without one, the frame is a slot-level log and keeps its order.

        propensity: "conditional", "prefix", "marginal", "slate", or None if none was logged.
        rewards, context: column names. Context columns that are not numbers are categories.
        catalogue: the item ids in the order of the candidates axis. By default the shown ones,
            sorted: give it if some candidate was never shown.
        """
        names = [rewards] if isinstance(rewards, str) else rewards
        arguments = frame_arguments(
            frame, propensity, names, context, columns or {}, first_position, catalogue
        )
        return cls(**arguments | options)

    def __len__(self) -> int:
        return len(self.items)

    def __repr__(self) -> str:
        return f"Slates({len(self)} slates, {self.n_slots} slots, rewards {list(self.rewards)})"

    @property
    def n_slots(self) -> int:
        """L, the padded length."""
        return self.items.shape[1]

    @cached_property
    def shown(self) -> Array:
        """(n, L) true for the slots that exist."""
        return self.items >= 0

    @property
    def served(self) -> Array:
        """(n, L) true for the slots that were filled, whether or not the log has them."""
        return np.ones_like(self.shown) if self.viewed_only else self.shown

    def without_empty(self, items: Array) -> Array:
        """`items` with -1 for the empty item."""
        return items if self.empty_item is None else np.where(items == self.empty_item, -1, items)

    @cached_property
    def filled(self) -> Array:
        """(n, L) true for the slots that show an item."""
        return self.without_empty(self.items) >= 0

    def as_served(self) -> "Slates":
        """The requests, for a policy to fill in full. Slots not viewed hold a placeholder."""
        if not self.viewed_only:
            return self
        return self.replace(items=np.maximum(self.items, 0), viewed_only=False)

    @cached_property
    def lengths(self) -> Array:
        """(n,) the number of slots in each slate."""
        return self.shown.sum(axis=1)

    @cached_property
    def slot_positions(self) -> Array:
        """(n, L) each slot's position, from 0: the column, or `positions` in a slot-level log."""
        if self.positions is not None:
            return self.positions[:, None]
        return np.broadcast_to(np.arange(self.n_slots), self.items.shape)

    @cached_property
    def free(self) -> Array:
        """(n, L) true for the slots that a policy fills: those that exist and are not pinned."""
        if not self.pinned:
            return self.shown
        return self.shown & ~np.isin(self.slot_positions, self.pinned)

    def by_position(self, values: Array) -> Array:
        """Per-slot `values` (n, L) with a column a position: spread out, in a slot-level log."""
        if self.positions is None:
            return values
        spread = np.zeros((len(self), self.positions.max(initial=0) + 1))
        np.put_along_axis(spread, self.slot_positions, values, axis=1)
        return spread

    def remembering(self) -> "Slates":
        """These slates, on which each policy's probabilities and rollouts are worked out once.

        The arrays and the policies must not change while the result is in use.
        """
        if "_answers" in vars(self):
            return self
        return self._with(_answers={})

    def once(self, owner: object, question: Hashable, answer: Callable[[], T]) -> T:
        """`answer()`, which slates that are `remembering` keep. The caller must not change it."""
        answers = vars(self).get("_answers")
        if answers is None:
            return answer()
        key = id(owner), question
        # The owner is kept too, so that its id stays its own.
        answers[key] = kept = answers.pop(key, None) or (owner, answer())
        if len(answers) > REMEMBERED:
            del answers[next(iter(answers))]
        return kept[1]

    def _with(self, **fields: Any) -> "Slates":
        """An unchecked copy, for fields on which nothing that is kept depends."""
        changed = copy.copy(self)
        vars(changed).update(fields)
        return changed

    def take(self, rows: Rows) -> "Slates":
        """The slates at `rows` (indices, a mask or a slice), with their buckets and keys."""
        taken = copy.copy(self)
        state = vars(taken)
        state.clear()
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            state[field.name] = _take(value, rows) if isinstance(value, np.ndarray) else value
        state["rewards"] = {name: values[rows] for name, values in self.rewards.items()}
        return taken

    def replace(self, **changes: Any) -> "Slates":
        """A checked copy with some arguments changed."""
        if "users" in changes:
            changes.setdefault("buckets", None)
        changed = dataclasses.replace(self, **changes)
        if "buckets" not in changes:
            vars(changed)["has_users"] = self.has_users
        return changed

    def with_features(self, columns: Sequence[Array], categorical: Iterable[int] = ()) -> "Slates":
        """With more item features, each (n, A) or (A,), of which the `categorical` hold codes.

        The policies' scores go in last: a ranker's score is the best predictor of its rewards.
        """
        if not columns:
            return self
        own = self.item_features
        own_columns = (
            [] if own is None else list(np.moveaxis(own if own.strides[0] else own[0], -1, 0))
        )
        features = np.stack(np.broadcast_arrays(*own_columns, *columns), axis=-1)
        codes = [*self.categorical_features, *(len(own_columns) + at for at in categorical)]
        return self.replace(item_features=features, categorical_features=codes)


def _take(array: Array, rows: Rows) -> Array:
    """array[rows], without copying a catalogue that all rows share."""
    if array.ndim > 1 and array.size and array.strides[0] == 0:
        count = len(np.arange(len(array))[rows])
        return np.broadcast_to(array[0], (count, *array.shape[1:]))
    return array[rows]
