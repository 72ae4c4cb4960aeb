"""How each estimate depends on the fit, so that the fit's error can be counted slate by slate.

Let g be the gradient of an estimate T in the coefficients β. With H the information of the night's
N slates, Λ the prior's precision and s_i the gradient of slate i's log likelihood, one more Newton
step on all of them would move T by

    gᵀ (H + Λ)⁻¹ (Σ_i s_i − Λ (β − the prior's mean))

That is a sum over slates, and is added to T. So T is as good as if the model had been fitted on the
whole night, and the jackknife sees the fit's noise, clustered by user, with no further term. What
the log cannot tell of β remains, with the sd ‖Λ^½ (H + Λ)⁻¹ g‖.
"""

from collections.abc import Mapping

import numpy as np

from ope_core.corrections.comparison import Comparison, NewtonStep
from ope_core.corrections.sides import Side
from ope_core.data.arrays import Array
from ope_core.model.blocks import REAL
from ope_core.model.solver import Fit


def newton_step(probe: Comparison, fits: Mapping[str, Fit], night: int, times: float) -> NewtonStep:
    """`probe` is on some of the `night`'s slates, which are so many `times` those of the fit."""
    slates, modelled, alpha = probe.log.slates, probe.modelled, probe.alpha
    u = (slates.weights / slates.weights.sum())[:, None]
    # By estimate, (caps, n, L) the weights W of the residuals. Without a baseline, the model alone
    # is held against the logged rewards, which weigh α.
    weights = {"model": alpha[None] * -float(probe.theirs is None)}
    weights |= {name: family.capped() for name, family in probe.families.items()}
    totals, unvaried = None, 1.0
    if probe.totals:
        theirs_drawn = probe.theirs.offered if probe.theirs else probe.log.view.rivals.usual
        totals, unvaried = probe.totals.slopes(probe.ours.offered, theirs_drawn, probe.differs)
        weights["totals"] = (probe.differs * probe.totals.weights(totals))[None, :, None] * alpha
    names = [name for name, by_cap in weights.items() for _ in by_cap]
    rows = {name: [k for k, own in enumerate(names) if own == name] for name in weights}

    def of_side(side: Side | None) -> dict[str, Array]:
        """By head, (p,) the gradient of the model's value."""
        total = dict.fromkeys(fits, np.zeros(1))
        for share, slate in modelled.offered(side):
            for head, slopes in slate.slopes(u * share[:, None] * alpha).items():
                total[head] = total[head] + slate.design.sums(slopes).sum(axis=1, dtype=float)
        return total

    ours, theirs, shown = of_side(probe.ours), of_side(probe.theirs), of_side(None)
    cells = modelled.logged.design.cells(*np.nonzero(slates.shown)).T
    corrections = [modelled.logged.slopes(u * w) for by_cap in weights.values() for w in by_cap]
    # Totals are a term on top of another estimate, which has the model's lift already.
    has_lift = np.array(names) != "totals"
    slopes, offset, variance, error = {}, np.zeros(len(names)), np.zeros(len(names)), 0.0
    for head, fit in fits.items():
        covariance = fit.covariance(times)
        of_logged = np.array([x[head][slates.shown] for x in corrections], REAL) @ cells
        own = (np.outer(has_lift, ours[head] - theirs[head]) - of_logged) @ covariance
        slopes[head] = (night * own).astype(REAL)
        offset += own @ fit.pull
        variance += own**2 @ fit.precision
        error += (ours[head] - shown[head]) @ covariance @ (ours[head] - shown[head])
    changed = max(float(u[:, 0] @ probe.differs), 1 / len(slates))
    error = float(max(error, 0) ** 0.5)
    return NewtonStep(rows, slopes, offset, variance**0.5, changed, error, totals, unvaried)
