"""Verdicts that stay valid when they are read after every night.

Up to a horizon of H nights, the error is spent as α (k / H)² by night k, and each night's critical
value follows from the joint law of the running sums (Lan and DeMets, 1983). Past the horizon it is
that of a confidence sequence, which needs no end (Robbins's normal mixture).

A window that drops earlier nights has looks that are less alike, and so more chances to err. At
worst they are independent, and each may use only its own share of α (Bonferroni). The critical
value moves smoothly to that one as the window holds fewer of the horizon's nights. How fast it
must is not derived: benchmarks/looks.py measures the false alarms.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import log, sqrt
from statistics import NormalDist, fmean

import numpy as np

from ope_core.errors import InputError

IN_HORIZON = 0.9  # of α; the rest is a margin for standard errors that are estimated
_CELLS = 200
_FAR = 8.5  # standard deviations, past which a step has no chance to speak of
_NORMAL = NormalDist()


@dataclass(frozen=True)
class Look:
    """Which of a run of readings a verdict is. `Look()` is the only one that will be taken.

    sizes: the slates of each pooled night, in order.
    horizon: the nights over which the error is spent.
    earlier: nights of the same series that were read before, and are no longer in the pool.
    """

    sizes: tuple[float, ...] = (1.0,)
    horizon: int | None = None
    earlier: int = 0

    def __post_init__(self) -> None:
        horizon = self.horizon
        whole = isinstance(horizon, int | np.integer) and not isinstance(horizon, bool)
        if horizon is not None and not (whole and horizon >= 1):
            raise InputError(f"horizon must be a whole number of at least 1, not {horizon!r}")

    @property
    def number(self) -> int:
        return len(self.sizes) + self.earlier

    def critical_value(self, alpha: float) -> float:
        """The |z| past which a lift is called, for a two-sided error of `alpha` over all looks."""
        if self.horizon is None or self.number == self.horizon == 1:
            return -_NORMAL.inv_cdf(alpha / 2)
        k, horizon = self.number, self.horizon
        if k > horizon:
            whole, share = _confidence_sequence(k / horizon, alpha), horizon / k**2
        else:
            whole, share = self._spending_bound(horizon, alpha), (2 * k - 1) / horizon**2
        alone = max(-_NORMAL.inv_cdf(IN_HORIZON * alpha * share / 2), whole)
        held = min(len(self.sizes) / min(k, horizon), 1.0)
        return whole + (1 - held**2) * (alone - whole)

    def _spending_bound(self, horizon: int, alpha: float) -> float:
        """Nights that were dropped are taken to be of the usual size."""
        if len(set(self.sizes)) == 1:  # one run of bounds serves every look
            return spending_bounds((1.0,) * horizon, horizon, IN_HORIZON * alpha)[self.number - 1]
        sizes = (fmean(self.sizes),) * self.earlier + self.sizes
        return spending_bounds(sizes, horizon, IN_HORIZON * alpha)[-1]

    def level(self, alpha: float) -> float:
        """The level of the ordinary interval that gives this look's verdict."""
        if self.horizon is None:
            return 1 - alpha
        return 1 - max(2 * _NORMAL.cdf(-self.critical_value(alpha)), 1e-14)


ONCE = Look()


@lru_cache(maxsize=512)
def spending_bounds(sizes: tuple[float, ...], horizon: int, alpha: float) -> tuple[float, ...]:
    """Each look's critical value. The law of the sums that have not crossed is kept on a grid."""
    from scipy.optimize import brentq
    from scipy.special import ndtr, ndtri

    def excess(bound: float, step: float, allowed: float) -> float:
        """As a difference of z, which is nearly straight, so that its root is soon found."""
        crossing = max(float(mass @ ndtr((points - bound) / step)), 1e-300)
        return float(ndtri(crossing) - ndtri(allowed / 2))

    points, mass, variance, bounds = np.zeros(1), np.ones(1), 0.0, []
    for k, size in enumerate(sizes, 1):
        variance += size
        step, sd = sqrt(size), sqrt(variance)
        bound = brentq(excess, 0.0, 12 * sd, args=(step, alpha * (2 * k - 1) / horizon**2))
        bounds.append(bound / sd)
        if k < len(sizes):
            edges = np.linspace(-bound, bound, _CELLS + 1)
            # The law is symmetric, and its lower tail keeps its digits.
            z = (edges[: _CELLS // 2 + 1] - points[:, None]) / step
            near, below = z > -_FAR, np.zeros(z.shape)
            below[near] = ndtr(z[near])
            lower = np.diff(mass @ below)
            points, mass = (edges[1:] + edges[:-1]) / 2, np.concatenate([lower, lower[::-1]])
    return tuple(bounds)


def _confidence_sequence(share: float, alpha: float) -> float:
    """√((1 + 1/u) ln((1 + u) / α²)), tuned to be tightest where `share` of the horizon is 1."""
    u = share * (-2 * log(alpha) + log(1 - 2 * log(alpha)))
    return sqrt((1 + 1 / u) * log((1 + u) / alpha**2))
