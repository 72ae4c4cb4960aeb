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
from ope_core.policies.lists import Listed, widened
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
    slates, rows = sized(slates, *everyone), np.arange(len(slates))
    lists = [part for policy in everyone for _, part in leaves(policy) if isinstance(part, Listed)]
    if not lists or slates.empty_item is not None:
        return PaddedLog(slates, dict(policies), logging, rows)
    slates = _checked(slates, lists)
    if slates.viewed_only:
        return PaddedLog(slates, dict(policies), logging, rows)

    def length(part: Listed) -> Array:
        return np.count_nonzero(part.table(slates) >= 0, axis=1)

    parts = leaves(logging) if logging else [(1.0, Policy())]
    served = [length(part) for _, part in parts if isinstance(part, Listed)]
    page = np.max([slates.lengths, *served], axis=0)
    lengths = [(share, length(p) if isinstance(p, Listed) else page) for share, p in parts]
    longest = np.max([page, *map(length, lists)], axis=0)
    requests = _lengthened(slates, longest).remembering()

    def as_long_as_the_page(part: Policy) -> Policy:
        return Padded(part, requests, length(part) if isinstance(part, Listed) else page)

    def as_long_as_the_logger(part: Policy) -> Policy:
        if isinstance(part, Listed) or not served:
            return as_long_as_the_page(part)
        return Mixture([Padded(part, requests, own) for _, own in lengths], [s for s, _ in lengths])

    logging = logging and _each_leaf(logging, as_long_as_the_page)
    policies = {name: _each_leaf(p, as_long_as_the_logger) for name, p in policies.items()}
    log = PaddedLog(_with_empty_item(slates, requests), policies, logging, rows)
    if logging is None:
        return log
    return _completed(log, logging, sum(share * (own == 0) for share, own in lengths))


def chance_filled(slates: Slates, policy: Policy) -> Array:
    """(n, L) the chance that a padded policy puts an item in each slot."""
    parts = [(share, part) for share, part in leaves(policy) if isinstance(part, Padded)]
    return np.sum([s * (slates.slot_positions < p.lengths[:, None]) for s, p in parts], axis=0)


def _each_leaf(policy: Policy, change: Callable[[Policy], Policy]) -> Policy:
    if isinstance(policy, Mixture):
        return Mixture([_each_leaf(part, change) for part in policy.policies], policy.weights)
    return change(policy)


def _checked(slates: Slates, lists: list[Listed]) -> Slates:
    """`slates` with a number of candidates, among which all the lists' items must be."""
    if slates.positions is not None:
        raise InputError("Lists need a log of whole slates, but this one has single slots")
    tables = [part.table(slates, slates.n_slots) for part in lists]
    if slates.n_candidates is None:
        highest = max(items.max(initial=0) for items in (slates.items, *tables))
        slates = slates.replace(n_candidates=highest + 1)
    for items in tables:
        require("items", items, items < slates.n_candidates, "below the number of candidates")
        if slates.candidates is not None:
            exempt = (items < 0) | np.isin(np.arange(items.shape[1]), slates.pinned)
            require("items", items, pick(slates.candidates, items) | exempt, "candidates")
        if slates.viewed_only and (items[:, slates.n_slots - 1] < 0).any():
            raise InputError(
                "With viewed_only every list must fill the slots, or a slate that ends cannot be "
                "told from a user who stops. Log every slot that was served"
            )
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
            items=np.where(added[:, None] & slates.free, slates.empty_item, slates.items),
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
