"""Drawing for one request on plain lists, which at this size are many times faster than arrays.

It follows docs/reference/drawing.md. Tests hold it against each policy's own `conditionals`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import exp, inf
from typing import Any

import numpy as np

from ope_core.data.arrays import Array, require
from ope_core.policies import Greedy, Softmax, Swap, Uniform
from ope_core.policies.scored import Scored

Masses = Callable[[list[int], list[int]], Sequence[float]]
"""From the items that a slot may take, best first, and those drawn so far: the relative
probabilities of the former. A list that stops short leaves the rest at 0."""

_BEST = (1.0,)


@dataclass(slots=True)
class Request:
    width: int
    exists: Array | None  # (A,)
    eligible: list[list[bool]] | None  # (slots, A)
    pinned: dict[int, int]

    def ranked(self, scores: Array, repeats: bool = False) -> list[int]:
        """The pool, best first."""
        negated = -scores
        if self.exists is not None:
            negated[~self.exists] = inf
        if self.pinned and not repeats:
            negated[list(self.pinned.values())] = inf
        order = negated.argsort(kind="stable").tolist()
        if order and not -inf < negated[order[0]] <= negated[order[-1]] < inf:  # NaN sorts last
            require("scores", -negated, negated > -inf, "numbers (or -inf to leave one out)")
            del order[np.count_nonzero(negated < inf) :]
        return order


def draw_one(
    parts: list[tuple[float, Scored]], request: Request, uniforms: list[float]
) -> tuple[list[int], list[float]]:
    """The slate and its conditional probabilities. They stop at a slot that no item can fill."""
    if len(parts) == 1:
        return _fill(parts[0][1], request, uniforms)
    chosen = _pick([share for share, _ in parts], 1.0, uniforms[0])
    items, own = _fill(parts[chosen][1], request, uniforms)
    # A part's share is held relative to the chosen part's, so that long slates do not underflow.
    before, after = [1.0] * len(items), own.copy()
    for at, (share, part) in enumerate(parts):
        if at != chosen:
            odds = share / parts[chosen][0]
            for slot, p in enumerate(_follow(part, request, items)):
                before[slot] += odds
                after[slot] += odds * p
                odds *= p / own[slot]
    return items, [a / b for a, b in zip(after, before, strict=True)]


def _fill(policy: Scored, request: Request, uniforms: list[float]) -> tuple[list[int], list[float]]:
    left, masses_of, allowed_at = _start(policy, request)
    items: list[int] = []
    chances, drawn, pinned = [], list(items), request.pinned
    for slot, u in enumerate(uniforms[1:]):
        if slot in pinned:
            items.append(pinned[slot])
            chances.append(1.0)
            continue
        allowed = allowed_at(slot) if allowed_at else left
        if not allowed:
            break
        masses = masses_of(allowed, drawn)
        if masses is _BEST:
            item, chance = allowed[0], 1.0
        else:
            at = _pick(masses, total := sum(masses), u)
            item, chance = allowed[at], masses[at] / total
        items.append(item)
        chances.append(chance)
        drawn.append(item)
        if not policy.repeats:
            left.remove(item)
    return items, chances


def _follow(policy: Scored, request: Request, items: list[int]) -> list[float]:
    """The policy's conditional probabilities of `items`, up to the first that is 0."""
    left, masses_of, allowed_at = _start(policy, request)
    chances: list[float] = []
    drawn: list[int] = []
    for slot, item in enumerate(items):
        if slot in request.pinned:
            chances.append(1.0)
            continue
        allowed = allowed_at(slot) if allowed_at else left
        if item not in allowed:
            return [*chances, 0.0]
        masses, at = masses_of(allowed, drawn), allowed.index(item)
        if at >= len(masses) or not masses[at]:
            return [*chances, 0.0]
        chances.append(masses[at] / sum(masses))
        drawn.append(item)
        if not policy.repeats:
            left.remove(item)
    return chances


def _start(
    policy: Scored, request: Request
) -> tuple[list[int], Masses, Callable[[int], list[int]] | None]:
    """The items left, their masses, and if not all of them, those that a slot may take."""
    scores = np.zeros(request.width) if type(policy) is Uniform else policy.scores
    left, eligible = request.ranked(scores, policy.repeats), request.eligible
    masses_of = KINDS[type(policy)](policy, request, left)
    if eligible is None and policy.top_k is None:
        return left, masses_of, None
    top = set(left[: policy.top_k])

    def allowed_at(slot: int) -> list[int]:
        fits = left if eligible is None else [item for item in left if eligible[slot][item]]
        if policy.top_k is None:
            return fits
        return [item for item in fits[: len(top)] if item in top] or fits[:1]

    return left, masses_of, allowed_at


def _pick(masses: Sequence[float], total: float, u: float) -> int:
    """The first whose running sum exceeds u × total."""
    running, point = 0.0, u * total
    for at, mass in enumerate(masses):
        running += mass
        if running > point:
            return at
    return max(at for at, mass in enumerate(masses) if mass)


def _best(allowed: list[int], drawn: list[int]) -> Sequence[float]:
    return _BEST


def _greedy(policy: Greedy, request: Request, pool: list[int]) -> Masses:
    def masses(allowed: list[int], drawn: list[int]) -> Sequence[float]:
        each = [policy.epsilon / len(allowed)] * len(allowed)
        each[0] += 1 - policy.epsilon
        return each

    return masses if policy.epsilon else _best


def _softmax(policy: Softmax, request: Request, pool: list[int]) -> Masses:
    scores, temperature = policy.scores.tolist(), policy.temperature
    kept = [0.0] * len(scores)

    def masses(allowed: list[int], drawn: list[int]) -> Sequence[float]:
        # The masses are kept from slot to slot, until those that are left might underflow.
        if kept[allowed[0]] < 1e-100 or request.eligible is not None:
            peak = scores[allowed[0]]
            for item in allowed:
                kept[item] = exp((scores[item] - peak) / temperature)
        return [kept[item] for item in allowed]

    return masses


def _swap(policy: Swap, request: Request, pool: list[int]) -> Masses:
    order, either = pool.copy(), (1 - policy.epsilon, policy.epsilon)

    def masses(allowed: list[int], drawn: list[int]) -> Sequence[float]:
        passed = drawn and order.index(allowed[0]) < order.index(drawn[-1])
        return _BEST if passed or len(allowed) == 1 else either

    return masses


KINDS: dict[type, Callable[[Any, Request, list[int]], Masses]] = {
    Greedy: _greedy,
    Uniform: _greedy,
    Softmax: _softmax,
    Swap: _swap,
}
"""By exact type: a subclass may draw in its own way, and takes the path of a batch."""
