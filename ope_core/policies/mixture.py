"""A mixture of policies, as when traffic is split between rankers."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ope_core.data.arrays import Array, floats, log, require
from ope_core.data.slates import Rows, Slates
from ope_core.errors import InputError
from ope_core.policies.base import Policy, sized


class Mixture(Policy):
    """One of `policies`, drawn in proportion to `weights`, fills the whole slate."""

    def __init__(self, policies: Sequence[Policy], weights: ArrayLike) -> None:
        shares = floats("weights", weights, (len(policies),))
        require("weights", shares, np.isfinite(shares) & (shares >= 0), "finite and not negative")
        if not shares.any():
            raise InputError("A mixture needs at least one policy with a weight above 0")
        self.policies = tuple(p for p, share in zip(policies, shares, strict=True) if share > 0)
        self.weights = shares[shares > 0] / shares.sum()
        self.repeats = any(policy.repeats for policy in self.policies)

    @property
    def n_candidates(self) -> int | None:
        return next((p.n_candidates for p in self.policies if p.n_candidates is not None), None)

    def take(self, rows: Rows) -> Policy:
        return Mixture([policy.take(rows) for policy in self.policies], self.weights)

    def distribution(self, slates: Slates, prefix: Array) -> Array | None:
        parts = self._each(slates, lambda policy, s: policy.distribution(s, prefix))
        above = self._each(slates, lambda policy, s: policy.conditionals(s, prefix))
        if parts is None or above is None:
            return None
        return (self._posterior(above)[:, :, -1:] * parts).sum(axis=0)

    def covers(self, slates: Slates, repeats: bool) -> bool:
        return any(policy.covers(sized(slates, self), repeats) for policy in self.policies)

    def _conditionals(self, slates: Slates, items: Array) -> Array | None:
        parts = self._each(slates, lambda policy, s: policy.conditionals(s, items))
        return None if parts is None else (self._posterior(parts)[:, :, :-1] * parts).sum(axis=0)

    def _marginals(self, slates: Slates, items: Array, positions: Array) -> Array | None:
        parts = self._each(slates, lambda policy, s: policy._marginals(s, items, positions))
        return None if parts is None else np.tensordot(self.weights, parts, axes=1)

    def _sample(self, slates: Slates, uniforms: Array) -> Array | None:
        # The first uniform picks the component, and its place within that share is uniform again.
        edges = np.cumsum(self.weights) - self.weights
        chosen = np.searchsorted(edges, uniforms[:, 0], side="right") - 1
        reused = np.array(uniforms, dtype=np.float64)
        within = (uniforms[:, 0] - edges[chosen]) / self.weights[chosen]
        reused[:, 0] = np.minimum(within, np.nextafter(1, 0))
        parts = self._each(slates, lambda policy, s: policy.sample(s, reused))
        return None if parts is None else parts[chosen, np.arange(len(slates))]

    def _posterior(self, conditionals: Array) -> Array:
        """(components, n, l + 1) P(component | the first 0 to l items).

        After a prefix that no component would show, it is the prior.
        """
        evidence = np.pad(log(conditionals).cumsum(axis=2), [(0, 0), (0, 0), (1, 0)])
        evidence = np.where(np.isneginf(evidence).all(axis=0), 0.0, evidence)
        posterior = self.weights[:, None, None] * np.exp(evidence - evidence.max(axis=0))
        return posterior / posterior.sum(axis=0)

    def _each(self, slates: Slates, ask: Callable[[Policy, Slates], Array | None]) -> Array | None:
        """Every component's answer, stacked, or None if one has none."""
        slates = sized(slates, self)
        answers = [answer for p in self.policies if (answer := ask(p, slates)) is not None]
        return np.stack(answers) if len(answers) == len(self.policies) else None


def leaves(policy: Policy) -> list[tuple[float, Policy]]:
    """Each policy that may fill the slate, with its share."""
    if type(policy) is not Mixture:
        return [(1.0, policy)]
    pairs = zip(policy.weights.tolist(), policy.policies, strict=True)
    return [(share * within, leaf) for share, part in pairs for within, leaf in leaves(part)]
