"""`draw`: a policy's slates and their probabilities, for the serving path. It needs only numpy."""

from collections.abc import Iterable, Mapping
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ope_core.data.arrays import Array, booleans, integers, pick, require
from ope_core.data.slates import Slates
from ope_core.errors import InputError
from ope_core.explore.one_request import KINDS, Request, draw_one
from ope_core.explore.randomness import Id, seed_text, uniforms_of_many, uniforms_of_one
from ope_core.policies import Interleave, Listed, Policy, PositionTable, base
from ope_core.policies.lists import lists_in
from ope_core.policies.mixture import leaves
from ope_core.policies.scored import Scored, ranking

CELLS = 100_000  # requests × candidates drawn at once, which stays in the cache


def draw(
    policy: Policy,
    slots: int,
    seed: Id | None = None,
    *,
    request_id: Id | Iterable[Id] | None = None,
    candidates: ArrayLike | None = None,
    eligible: ArrayLike | None = None,
    pinned: Mapping[int, ArrayLike] | None = None,
    context: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """The items to show, and each one's probability given those above it: log both.

    They are (slots,) for one request, and (n, slots) if the scores or any argument has a row for
    each of n requests. Where no item is left the slate ends: items read -1, and probabilities 1.

    seed, request_id: text or whole numbers, which together decide the draw. An id defaults to the
        row number, so a server that draws for one request at a time must give one. With neither,
        each call draws afresh.
    candidates: (A,) or (n, A), true where the candidate exists; or just A, for a policy that has
        no scores to tell it.
    eligible: (slots, A) or (n, slots, A), true where the slot may hold the candidate.
    pinned: {position from 0: the item that stands there, or (n,) items}.
    context: (d,) or (n, d), for a policy of your own that reads `slates.context`.
    """
    if not isinstance(policy, Policy):
        raise InputError(f"policy must be a Policy, such as Softmax(scores), not {type(policy)}")
    if not isinstance(slots, int | np.integer) or isinstance(slots, bool) or slots < 1:
        raise InputError(f"slots must be a whole number of at least 1, not {slots!r}")
    parts, text = leaves(policy), seed_text(seed, request_id)
    if any(isinstance(part, Listed) and (part.items[..., slots:] >= 0).any() for _, part in parts):
        raise InputError(f"A list is longer than the {slots} slots. Cut it, and log it as cut")
    width, exists = _candidates(policy, candidates)
    rows = _rows_of(parts, width)  # the number of requests, by each argument that has a row each
    if exists is not None and exists.ndim == 2:
        rows["candidates"] = len(exists)
    if eligible is not None:
        eligible = booleans("eligible", eligible, (slots, width), (None, slots, width), (width,))
        eligible = np.broadcast_to(eligible, (*eligible.shape[:-2], slots, width))
        rows |= {"eligible": len(eligible)} if eligible.ndim == 3 else {}
    pins = {} if pinned is None else _pins(pinned, slots, width, rows)
    if context is not None and np.ndim(context) == 2:
        rows["context"] = np.shape(context)[0]
    ids = None
    if not isinstance(request_id, str | bytes | None) and isinstance(request_id, Iterable):
        rows["request_id"] = len(ids := list(request_id))
    elif rows and request_id is not None:
        raise InputError("request_id must have an id for each request of the batch, not one")

    if not rows and all(type(part) in KINDS for _, part in parts):
        fits = None if eligible is None else eligible.tolist()
        request = Request(width, exists, fits, {slot: int(item) for slot, item in pins.items()})
        uniforms = uniforms_of_one(text, request_id, slots + 1)  # type: ignore[arg-type]
        items, p = draw_one(parts, request, uniforms)  # type: ignore[arg-type]
        if (short := slots - len(items)) and pins and max(pins) > len(items):
            raise _ends_above_a_pin(len(items))
        return np.array(items + [-1] * short), np.array(p + [1.0] * short)

    if len(set(rows.values())) > 1:
        raise InputError(f"The arguments differ in their number of requests: {rows}")
    n = next(iter(rows.values()), 1)
    placeholders = np.zeros((n, slots), dtype=np.int64)
    for slot, item in pins.items():
        placeholders[:, slot] = item
    requests = Slates(
        placeholders,
        {},
        context=None if context is None else np.broadcast_to(context, (n, np.shape(context)[-1])),
        candidates=exists,
        n_candidates=width,
        eligible=None if eligible is None else np.broadcast_to(eligible, (n, slots, width)),
        pinned=pins,
    )
    if ids is None:
        ids = list(range(n)) if request_id is None else [cast(Id, request_id)]
    found = _draw_many(policy, requests, uniforms_of_many(text, ids, slots + 1))
    return found if rows else (found[0][0], found[1][0])


def _candidates(policy: Policy, candidates: ArrayLike | None) -> tuple[int, Array | None]:
    width, exists = policy.n_candidates, None
    if isinstance(candidates, int | np.integer):
        if width not in (None, candidates):
            raise InputError(f"candidates is {candidates}, but the policy has {width}")
        width = int(candidates)
    elif candidates is not None:
        exists = booleans("candidates", candidates, (width,), (None, width))
        width = exists.shape[-1]
    if width is None and (lists := lists_in(policy)):
        width = 1 + max(int(part.items.max(initial=0)) for part in lists)
    if width is None:
        raise InputError(f"{type(policy).__name__} needs `candidates`: their number, or a mask")
    if width < 1:
        raise InputError("There are no candidates to draw from")
    return width, exists


def _rows_of(parts: list[tuple[float, Policy]], width: int) -> dict[str, int]:
    rows = {}
    for _, part in parts:
        if (own := part.n_candidates) not in (None, width):
            raise InputError(f"A part of the mixture has {own} candidates, and another {width}")
        if isinstance(part, Scored) and part.scores.ndim == 2:
            rows[f"scores {part.scores.shape}"] = len(part.scores)
        elif isinstance(part, PositionTable) and part.probabilities.ndim == 3:
            rows[f"probabilities {part.probabilities.shape}"] = len(part.probabilities)
        elif isinstance(part, Interleave):
            rows |= _rows_of([(1.0, team) for team in part.policies], width)
        elif isinstance(part, Listed):
            require("items", part.items, part.items < width, f"below the {width} candidates")
            if part.items.ndim == 2:
                rows[f"items {part.items.shape}"] = len(part.items)
    return rows


def _pins(
    pinned: Mapping[int, ArrayLike], slots: int, width: int, rows: dict[str, int]
) -> dict[int, Array]:
    if not isinstance(pinned, Mapping):
        raise InputError(f"pinned must map each position, from 0, to its item, not {pinned!r}")
    pins: dict[int, Array] = {}
    for slot, given in pinned.items():
        if not isinstance(slot, int | np.integer) or not 0 <= slot < slots:
            raise InputError(f"pinned has position {slot!r}; they run from 0 to {slots - 1}")
        name = f"pinned[{slot}]"
        if type(given) is int and 0 <= given < width:
            pins[int(slot)] = np.array(given)
            continue
        item = pins[int(slot)] = integers(name, given, (), (None,))
        require(name, item, (item >= 0) & (item < width), f"an index below {width}")
        rows |= {name: len(item)} if item.ndim else {}
    return pins


def _draw_many(policy: Policy, requests: Slates, uniforms: Array) -> tuple[Array, Array]:
    """Slot by slot from `distribution`. The probabilities are the evaluation's own."""
    items, chances = np.empty(requests.items.shape, dtype=np.int64), np.empty(requests.items.shape)
    size = max(CELLS // (requests.n_candidates or 1), 1)
    for start in range(0, len(requests), size):
        rows = slice(start, start + size)
        some, whole = requests.take(rows), policy.take(rows)
        parts, u = leaves(whole), uniforms[rows]
        edges = np.cumsum([share for share, _ in parts[:-1]])
        chosen = np.searchsorted(edges, u[:, 0], side="right")
        for at in np.unique(chosen):
            own = np.flatnonzero(chosen == at)
            part = parts[at][1] if len(parts) == 1 else parts[at][1].take(own)
            items[start + own] = _fill(part, some.take(own), u[own, 1:])
        chances[rows] = _known(policy, whole.conditionals(some, items[rows]))
    return items, chances


def _fill(policy: Policy, requests: Slates, uniforms: Array) -> Array:
    items, order = np.full(uniforms.shape, -1), None
    if isinstance(policy, Scored):
        order = ranking(policy._pool_scores(requests))
    for slot in range(requests.n_slots):
        ended = (items[:, :slot] < 0).any(axis=1)
        if slot in requests.pinned:
            if ended.any():
                raise _ends_above_a_pin(int((items[ended.argmax()] >= 0).sum()))
            items[:, slot] = requests.items[:, slot]
            continue
        p = _known(policy, policy.distribution(requests, items[:, :slot]))
        at = base.draw(p if order is None else pick(p, order) * (order >= 0), uniforms[:, [slot]])
        item = at if order is None else np.where(at < 0, -1, pick(order, at))
        items[:, slot] = np.where(ended, -1, item[:, 0])
    return items


def _known(policy: Policy, probabilities: Array | None) -> Array:
    if probabilities is None:
        raise InputError(
            f"This {type(policy).__name__} does not say what a slot shows given the items above, "
            "so no slate can be drawn from it"
        )
    return probabilities


def _ends_above_a_pin(slot: int) -> InputError:
    return InputError(
        f"No item is left for position {slot}, so the slate ends above a pinned one. "
        "Draw fewer slots, or pin nothing below it"
    )
