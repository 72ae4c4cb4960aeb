"""What a design may mix: the policies that a share of the requests could be given to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ope_core.data.slates import Slates
from ope_core.policies import Greedy, Listed, Policy, Softmax, Swap
from ope_core.policies.exposures import has_exposures
from ope_core.policies.sampling import uniforms

Kind = Literal["baseline", "candidate", "logger", "swap", "shuffle", "epsilon"]

DESIGNS: dict[str, tuple[Kind, ...]] = {
    "serve candidates": ("candidate",),
    "swap neighbours": ("swap",),
    "shuffle the top": ("shuffle",),
    "random slots": ("epsilon",),
    "today's logger": ("logger",),
    "live scores only": ("swap", "shuffle", "epsilon"),
    "combined": ("candidate", "swap", "shuffle", "epsilon", "logger"),
}
"""What each design mixes with the baseline."""

SWAP, EPSILON = 0.5, 0.1  # a design has less of either by giving it fewer requests
SHUFFLED = 4  # the slots at the top of a list that its exploring twin shuffles
STREAM = 0x5AF1


@dataclass(frozen=True)
class Part:
    kind: Kind
    policy: Policy
    candidate: str | None = None  # the name of the one that it serves


def parts_on_offer(
    requests: Slates, baseline: Policy, candidates: Mapping[str, Policy], logger: Policy | None
) -> list[Part]:
    """The baseline, each candidate in order, then the rest. `logger` is today's, if it explores."""
    others = [] if logger is None else [Part("logger", logger)]
    if isinstance(baseline, Greedy | Softmax) and baseline.n_candidates and not baseline.repeats:
        live, depth = baseline.scores, max(int(np.median(requests.free.sum(axis=1))), 2)
        others += [Part("swap", Swap(live, SWAP)), Part("epsilon", Greedy(live, EPSILON))]
        others += [Part("shuffle", Greedy(live, 1.0, top_k=depth))]
    elif isinstance(baseline, Listed):
        others.append(Part("shuffle", _top_shuffled(requests, baseline)))
    return [
        Part("baseline", baseline),
        *(Part("candidate", policy, name) for name, policy in candidates.items()),
        *(part for part in others if can_be_planned(requests, part.policy)),
    ]


def _top_shuffled(requests: Slates, live: Listed) -> Listed:
    """A list that the server would draw for each request, and log as any other."""
    items = live.table(requests, requests.n_slots).copy()
    draws = uniforms(requests, STREAM)[:, :SHUFFLED]
    top = items[:, : draws.shape[1]]
    movable = (top >= 0) & ~np.isin(np.arange(top.shape[1]), requests.pinned)
    order = np.argsort(np.where(movable, draws, np.inf), axis=1)
    top[movable] = np.take_along_axis(top, order, axis=1)[np.sort(~movable, axis=1) == 0]
    return Listed(items)


def can_be_planned(requests: Slates, policy: Policy) -> bool:
    """Whether it can be served, and has exposures."""
    first, policy = requests.take(slice(1)), policy.take(slice(1))
    drawn = policy.sample(first, np.zeros(first.items.shape))
    return drawn is not None and has_exposures(first, policy)
