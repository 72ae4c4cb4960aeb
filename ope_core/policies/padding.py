"""Lists of different lengths, as slates of one length.

Where a slate ends is a choice like any other once lists differ in length: [a, b] is not the top of
[a, b, c]. So one more candidate stands for an empty slot, and each request's slate is padded with
it to the length of its longest list. Weights, exposures and tests then need no rule of their own.
The reward model knows that candidate as `Slates.empty_item`, and predicts nothing for it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ope_core.data.arrays import Array, pick, require
from ope_core.data.slates import Rows, Slates
from ope_core.errors import InputError
from ope_core.policies.base import Policy, sized
from ope_core.policies.lists import lists_in, own_length, widened
from ope_core.policies.mixture import Mixture, leaves


class Padded(Policy):
    """`policy` on the first `lengths` (n,) slots of `requests`, which lack the empty item."""

    repeats = True

    def __init__(self, policy: Policy, requests: Slates, lengths: Array) -> None:
        self.policy, self.requests, self.lengths = policy, requests, lengths
        self.empty = requests.n_candidates or 0

    @property
    def is_fixed(self) -> bool:
        return self.policy.is_fixed

    def take(self, rows: Rows) -> Policy:
        requests = self.requests.take(rows).remembering()
        return Padded(self.policy.take(rows), requests, self.lengths[rows])

    def distribution(self, slates: Slates, prefix: Array) -> Array | None:
        own = self.policy.distribution(self.requests, self._real(prefix))
        if own is None:
            return None
        goes_on = (prefix.shape[1] < self.lengths)[:, None]
        return np.hstack([own * goes_on, ~goes_on])

    def _conditionals(self, slates: Slates, items: Array) -> Array | None:
        own = self.policy.conditionals(self.requests, self._real(items))
        return self._or_empty(own, items, np.arange(items.shape[1]))

    def _marginals(self, slates: Slates, items: Array, positions: Array) -> Array | None:
        own = self.policy._marginals(self.requests, self._real(items), positions)
        return self._or_empty(own, items, positions)

    def _sample(self, slates: Slates, uniforms: Array) -> Array | None:
        if (own := self.policy.sample(self.requests, uniforms)) is None:
            return None
        filled = (own >= 0) & (slates.slot_positions < self.lengths[:, None])
        return np.where(filled, own, self.empty)

    def _real(self, items: Array) -> Array:
        return np.where(items == self.empty, -1, items)

    def _or_empty(self, own: Array | None, items: Array, positions: Array) -> Array | None:
        if own is None:
            return None
        is_empty = items == self.empty
        return np.where(positions < self.lengths[:, None], own * ~is_empty, is_empty)


@dataclass(frozen=True)
class PaddedLog:
    """rows: for each of `slates`, the given one that it comes from."""

    slates: Slates
    policies: dict[str, Policy]
    logging: Policy | None
    rows: Array


def padded(slates: Slates, policies: Mapping[str, Policy], logging: Policy | None) -> PaddedLog:
    """The log and its policies with empty slots, if any of them is a list.

    A policy of another kind fills as many slots as the logger does. Where that varies with the
    list that is served, it is a mixture too, or its weights would count each length in full.
    """
    everyone = [*policies.values(), *([logging] if logging else [])]
    slates, rows = with_candidates(slates, *everyone), np.arange(len(slates))
    own = {id(part): own_length(part, slates) for policy in everyone for _, part in leaves(policy)}
    known = {part: length for part, length in own.items() if length is not None}
    if slates.viewed_only and any((length < slates.n_slots).any() for length in known.values()):
        raise InputError(
            "With viewed_only every list must fill the slots, or a slate that ends cannot be told "
            "from a user who stops. Log every slot that was served"
        )
    if not (known and len(slates)) or slates.viewed_only:
        return PaddedLog(slates, dict(policies), logging, rows)

    # A short list may have been served on a longer page, which the logger's other parts would fill.
    parts, page = leaves(logging) if logging else [], slates.lengths
    if varies := any(id(part) in known for _, part in parts):
        for length in (own_length(found, slates) for _, part in parts for found in lists_in(part)):
            page = np.maximum(page, np.minimum(np.asarray(length), slates.n_slots))
    served = [(share, known.get(id(part), page)) for share, part in parts]
    requests = _lengthened(slates, np.max([page, *known.values()], axis=0)).remembering()

    def as_long_as_the_page(part: Policy) -> Policy:
        return Padded(part, requests, known.get(id(part), page))

    def as_long_as_the_logger(part: Policy) -> Policy:
        if id(part) in known or not varies:
            return as_long_as_the_page(part)
        return Mixture([Padded(part, requests, n) for _, n in served], [s for s, _ in served])

    logging = logging and _each_leaf(logging, as_long_as_the_page)
    policies = {name: _each_leaf(p, as_long_as_the_logger) for name, p in policies.items()}
    log = PaddedLog(_with_empty_item(slates, requests), policies, logging, rows)
    if logging is None:
        return log
    return _completed(log, logging, np.sum([s * (n == 0) for s, n in served], axis=0))


def chance_filled(slates: Slates, policy: Policy) -> Array:
    """(n, L) the chance that a padded policy puts an item in each slot."""
    parts = [(share, part) for share, part in leaves(policy) if isinstance(part, Padded)]
    return np.sum([s * (slates.slot_positions < p.lengths[:, None]) for s, p in parts], axis=0)


def _each_leaf(policy: Policy, change: Callable[[Policy], Policy]) -> Policy:
    if isinstance(policy, Mixture):
        return Mixture([_each_leaf(part, change) for part in policy.policies], policy.weights)
    return change(policy)


def with_candidates(slates: Slates, *policies: Policy) -> Slates:
    """`slates` with a number of candidates, among which all the lists' items must be."""
    slates = sized(slates, *policies)
    tables = [part.table(slates) for policy in policies for part in lists_in(policy)]
    if tables and slates.positions is not None:
        raise InputError("Lists need a log of whole slates, but this one has single slots")
    if tables and slates.n_candidates is None:
        highest = max(items.max(initial=0) for items in (slates.items, *tables))
        slates = slates.replace(n_candidates=highest + 1)
    for items in tables:
        require("items", items, items < slates.n_candidates, "below the number of candidates")
        if slates.candidates is not None:
            exempt = (items < 0) | np.isin(np.arange(items.shape[1]), slates.pinned)
            require("items", items, pick(slates.candidates, items) | exempt, "candidates")
    return slates


def _lengthened(slates: Slates, lengths: Array) -> Slates:
    """Slates of those `lengths`, in whose new slots item 0 stands and earns nothing."""
    slots = max(lengths.max(initial=0), slates.n_slots)
    changes: dict[str, Any] = {
        name: widened(p, slots, 1.0)
        for name in ("propensities", "marginal_propensities")
        if (p := getattr(slates, name)) is not None
    }
    items = np.maximum(widened(slates.items, slots, 0), 0)
    return slates.replace(
        items=np.where(np.arange(slots) < lengths[:, None], items, -1),
        rewards={k: widened(r, slots, 0.0) if r.ndim > 1 else r for k, r in slates.rewards.items()},
        eligible=None if slates.eligible is None else widened(slates.eligible, slots, True),
        **changes,
    )


def _with_empty_item(slates: Slates, requests: Slates) -> Slates:
    """It is the last on the candidates axis, and is marked as absent so that no model rates it."""
    empty = slates.n_candidates or 0
    exists = np.ones((1, empty), dtype=bool) if slates.candidates is None else slates.candidates
    changes: dict[str, Any] = {
        name: widened(values, empty + 1, fill)
        for name, fill in (("item_ids", -1), ("item_features", np.nan))
        if (values := getattr(slates, name)) is not None
    }
    if requests.eligible is not None:
        changes["eligible"] = np.pad(requests.eligible, [(0, 0), (0, 0), (0, 1)])
    is_new = requests.shown & ~widened(slates.shown, requests.n_slots, False)
    return requests.replace(
        items=np.where(is_new, empty, requests.items),
        candidates=np.broadcast_to(widened(exists, empty + 1, False), (len(slates), empty + 1)),
        n_candidates=empty + 1,
        empty_item=empty,
        **changes,
    )


def _completed(log: PaddedLog, logging: Policy, nothing: Array) -> PaddedLog:
    """With what a log of filled slots leaves out: the chances of the empty ones, and the requests
    that got an empty list, which is served with the chance `nothing` (n,).

    For each logged request, nothing / (1 − nothing) like it were served an empty list. A slate of
    empty slots with that weight stands for them.
    """
    unlogged = np.flatnonzero((nothing > 0) & (nothing < 1 - 1e-9))
    rows, slates, policies = np.append(log.rows, unlogged), log.slates, log.policies
    changes: dict[str, Any] = {}
    if len(unlogged):
        slates, logging = slates.take(rows), logging.take(rows)
        policies = {name: policy.take(rows) for name, policy in policies.items()}
        added, chance = np.arange(len(rows)) >= len(log.rows), nothing[rows]
        if slates.slate_propensities is not None:
            changes["slate_propensities"] = np.where(added, chance, slates.slate_propensities)
        slates = slates.replace(
            items=np.where(added[:, None] & slates.free, slates.empty_item or 0, slates.items),
            rewards={name: (r.T * ~added).T for name, r in slates.rewards.items()},
            weights=slates.weights * np.append(np.ones(len(log.rows)), 1 / (1 / chance[added] - 1)),
            **changes,
        )
    known = {"propensities": logging.conditionals, "marginal_propensities": logging.marginals}
    for name, declared in known.items():
        if (logged := getattr(slates, name)) is not None and (p := declared(slates)) is not None:
            is_known = (slates.items == slates.empty_item) & (p > 0)
            slates = slates.replace(**{name: np.where(is_known, p, logged)})
    return PaddedLog(slates, policies, logging, rows)
