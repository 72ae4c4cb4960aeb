"""The shares of the requests that give the narrowest intervals within a budget.

A part with share w and worth d adds w d to a variance. Were its share x times as large, the same
contribution would have the variance w d / x. Each step minimises the sum of those within the
limits, which is the multiplicative algorithm of optimal design, with constraints.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array
from ope_core.explore.costs import Prices
from ope_core.explore.precision import Foreseen

STEPS = 24
LEAN = 6  # the power of the mean of the candidates' widths
POWER = 0.3  # of 1 / x. At 1 each step is sure to gain, but is shorter
SPENT, MINOR = 1e-3, 0.2  # shares of the exploring requests: to drop, and to try without
NEGLIGIBLE = 0.003  # of the width
DECIMALS = 4


@dataclass(frozen=True)
class Limits:
    """The most that each metric's cautious cost may be, then that of all shares but the first."""

    prices: Sequence[Prices]
    most: Array

    def slopes(self, shares: Array) -> Array:
        """(limits, parts) which times `shares` give what is spent. The baseline's are 0."""
        return np.array([*(p.high(shares) for p in self.prices), np.arange(len(shares)) > 0])

    def fitted(self, shares: Array) -> Array:
        """`shares`, with as much of the others' given to the baseline as the limits ask."""
        spent = self.slopes(shares) @ shares
        over = spent > self.most
        others = shares[1:] * (self.most[over] / spent[over]).min(initial=1.0)
        return np.append(1 - others.sum(), others)


def merit(half_widths: Array) -> tuple[int, float]:
    """Less is better: the candidates left unsupported, then a mean that leans to the widest."""
    judged = half_widths[np.isfinite(half_widths)]
    mean = float(np.mean(judged**LEAN) ** (1 / LEAN)) if len(judged) else 0.0
    return len(half_widths) - len(judged), mean


def best_shares(precision: Foreseen, lifts: Array, limits: Limits, among: Array) -> Array:
    """(parts,) for those marked `among`, the baseline with them. `lifts` are the expected ones."""

    def improved(shares: Array, steps: int) -> tuple[tuple[int, float], Array]:
        tried = []
        for _ in range(steps + 1):
            errors = precision(shares := limits.fitted(shares))
            widths = errors.half_width(lifts)
            tried.append((merit(np.where(errors.supported, widths, np.inf)), shares))
            shares = _step(
                shares, errors.worth @ (widths / (widths.max() or 1)) ** (LEAN - 2), limits
            )
            shares[1:] *= shares[1:] > SPENT * shares[1:].sum()
            if np.allclose(tried[-1][1], shares, rtol=0.01, atol=0):
                break
        return min(reversed(tried), key=lambda found: found[0])

    alone = np.array([limits.slopes(whole) @ whole for whole in np.eye(len(among))])
    among = among & (alone[:, limits.most == 0] <= 0).all(axis=1)
    (unsupported, width), shares = improved(among / among.sum(), STEPS)
    for at in np.argsort(shares):  # a part that does next to nothing is not worth serving
        if at and 0 < shares[at] < MINOR * shares[1:].sum():
            found, without = improved(shares * (np.arange(len(shares)) != at), 1)
            shares = without if found <= (unsupported, width * (1 + NEGLIGIBLE)) else shares
    return _rounded(shares, limits)


def _step(shares: Array, worth: Array, limits: Limits) -> Array:
    from scipy.optimize import LinearConstraint, minimize

    used = np.flatnonzero(shares)
    own, stakes = shares[used], shares[used] * worth[used]
    if not stakes.any():
        return shares.copy()
    stakes, scale = stakes / stakes.sum(), np.maximum(limits.most, 1e-4)
    found = minimize(
        lambda x: (stakes @ x**-POWER / POWER, -stakes * x ** (-POWER - 1)),
        np.ones(len(used)),
        jac=True,
        method="SLSQP",
        bounds=[(0.25, 4.0)] * len(used),
        constraints=[
            LinearConstraint(own, 1, 1),
            LinearConstraint(
                limits.slopes(shares)[:, used] * own / scale[:, None], ub=limits.most / scale
            ),
        ],
        options={"ftol": 1e-9},
    )
    moved = np.zeros(len(shares))
    moved[used] = own * found.x
    return moved / moved.sum()


def _rounded(shares: Array, limits: Limits) -> Array:
    """To figures that a config can hold, and still within the limits."""
    for shrink in np.linspace(1, 0, 201):
        others = np.round(shares[1:] * shrink, DECIMALS)
        found = np.append(round(1 - others.sum(), DECIMALS), others)
        if (limits.slopes(found) @ found <= limits.most).all():
            break
    return found
