"""The estimate that rests on exposure, for slates too long or loggers too sharp for prefix weights.

    V(c) = E_n[E_π[Σ_l α_l q̂_l] + Σ_l min(e(a_l) / e₀(a_l), c) (r_l − q̂_l)]

The lift takes the baseline's V(c) under the same model, so items that did not move cancel. Its
variance adds to the sampling error all that the model could be wrong by:

    noise     the fit's own sampling error, carried to the estimate by its gradient
    doubt     what the log cannot tell between models of looking, by the same gradient
    items     each item beyond the cap earning more or less than its features say
    form      a share of the lift, and of what is left to the model, for what no column describes
    misfit    any gap beyond chance to a higher cap, or to prefix weights at the top of the slate

Only the first shrinks when nights are pooled. Items unlike any shown get bounds instead of a model.
"""

from dataclasses import dataclass, replace

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.estimators.recommended.capped import AtCap, Choice, Chosen
from ope_core.exposure.scorer import CAPS, UNKNOWN
from ope_core.inference.jackknife import Formula, Jackknife, Spread, Sums, Uncertain, Z, mean
from ope_core.inference.tally import Tally

FORM = 0.06  # the sd of the model's form, as a share of the lift
FORM_LEFT = 0.02  # and as a share of what it credits to the exposure beyond the cap
CHANCE = 2.8  # the z up to which a gap between two estimates is chance
CONTRADICTED = 0.15  # the gap in log θ past which the log contradicts a declared curve

VALUE, LIFT, BASELINE = range(3)


@dataclass(frozen=True)
class Curve:
    """How much each position is looked at, as a share of the first, with a 95% interval.

    Over several nights it is their mean. A `declared` one is `position_bias`, and has no interval.
    """

    values: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    declared: bool


@dataclass(frozen=True)
class ByExposure(Chosen):
    """Its lift is against the baseline already, whose value `baseline` gives."""

    baseline: Spread
    baseline_formula: Formula


def curve_of(tally: Tally) -> Curve | None:
    if "exposure/declared" not in tally:
        return None
    weight, *columns = tally.common["exposure/curve"][:, : len(tally.total("alpha"))]
    theta, sd, _ = divide(columns, weight)
    declared = bool(tally.total("exposure/declared") == tally.total("slates"))
    low, high = (theta * np.exp(z * sd * (not declared)) for z in (-Z, Z))
    return Curve(tuple(theta.tolist()), tuple(low.tolist()), tuple(high.tolist()), declared)


def by_exposure(s: Jackknife) -> ByExposure:
    """At the cap with the least error in the lift. Raises `Unavailable` without the sums."""
    values = _values(s)  # (replicates, caps, 3)
    # Heavy slots that happened to earn nothing must not make a cap look sharp.
    expected = np.sqrt(s.tally.total("exposure/variance")) / s.weight
    sampling = np.maximum(s.se(values), np.pad(expected, [(0, 0), (0, 1)]))
    top, notes = _misfit_at_top(s)
    standing = _standing_variance(s, values[0]) + _revealed(s, values, sampling)
    standing += np.array([top**2, top**2, 0.0])
    allowance = _fit_variance(s, sampling, expected) + standing
    se = np.sqrt(sampling**2 + allowance)
    k = int(se[:, LIFT].argmin())

    steps = (s.step(square) for square in s.tally.total("exposure/square")[k])
    step = max(next(steps), s.step(s.tally.total("square")))
    shape = s.uncertain(values[:, k, VALUE], step, min(step, next(steps)))
    stakes = UNKNOWN * s.tally.total("exposure/unknown_stake") / s.weight

    def spread(quantity: int, like: Spread, stake: float) -> Spread:
        found = Spread(float(values[0, k, quantity]), float(se[k, quantity]), like.steps)
        high = replace(found, centre=found.centre + stake)
        return replace(found, alternative=Spread(found.centre - stake, found.se, like.steps, high))

    lift = spread(LIFT, shape.lift, stakes[LIFT])
    uncertain = Uncertain(spread(VALUE, shape.value, stakes[VALUE]), lift, notes + _declared(s))
    left = float(divide(s.tally.total("exposure/left")[k, VALUE] / s.weight, values[0, k, VALUE]))
    choice = Choice(
        assumes="exposure",
        estimator="capped_pbm_dr",
        cap=CAPS[k],
        model="looking × appeal",
        modelled_mass=left,
        allowance=float(allowance[k, LIFT] ** 0.5),
        standing_error=float(standing[k, LIFT] ** 0.5),
        ladder=[
            AtCap(cap=cap, value=float(value), rmse=float(error))
            for cap, value, error in zip(CAPS, values[0, :, VALUE], se[:, VALUE], strict=True)
        ],
        reason=f"Doubly robust with exposure weights capped at {CAPS[k]:g}, which has the least "
        f"estimated error and leaves {left:.0%} of the policy's value to the model.",
    )
    return ByExposure(
        lambda sums: _values(sums)[:, k, VALUE],
        uncertain,
        choice,
        spread(BASELINE, shape.value, abs(stakes[LIFT] - stakes[VALUE])),
        lambda sums: _values(sums)[:, k, BASELINE],
    )


def _values(s: Sums) -> Array:
    return _with_baseline(divide(s("exposure/capped"), s("weight")[:, None, None]))


def _with_baseline(sums: Array) -> Array:
    """From the value and the lift on the last axis, those and the baseline's value."""
    return np.concatenate([sums, sums[..., :1] - sums[..., 1:]], axis=-1)


def _error(s: Jackknife, name: str) -> Array:
    return _with_baseline(s.tally.common[f"exposure/{name}"]) / s.weight


def _fit_variance(s: Jackknife, sampling: Array, expected: Array) -> Array:
    """(caps, 3) the fit's noise, with its covariance with the residuals that it was fitted to."""
    noise, overlap = _error(s, "noise"), _error(s, "overlap")
    # The fit takes slots to be independent. The jackknife shows how far users make them less so.
    noise = noise * np.maximum(divide(sampling[:, LIFT], expected[:, LIFT]), 1.0)[:, None]
    # A fit on a sample of the log shares at most the estimate's own sampling error.
    size = np.hypot.reduce(overlap, axis=0)
    shared = (noise * overlap).sum(axis=0) * divide(np.minimum(size, sampling), size)
    return (noise**2).sum(axis=0) + 2 * np.maximum(shared, 0)


def _standing_variance(s: Jackknife, values: Array) -> Array:
    """(caps, 3) what no number of nights would lessen."""
    doubt, items = ((_error(s, name) ** 2).sum(axis=0) for name in ("doubt", "items"))
    left = _with_baseline(s.tally.total("exposure/left")) / s.weight
    moved = values - s.logged[0] * np.array([1, 0, 1])
    return doubt + items + (FORM * moved) ** 2 + (FORM_LEFT * left) ** 2


def _revealed(s: Jackknife, values: Array, sampling: Array) -> Array:
    """(caps, 3) the squared gap to the highest cap, beyond chance."""
    gaps = values - values[:, -1:]
    chance = np.maximum(s.se(gaps) ** 2, sampling[-1] ** 2 - sampling**2)
    return np.maximum(gaps[0] ** 2 - CHANCE**2 * chance, 0)


def _misfit_at_top(s: Jackknife) -> tuple[float, list[str]]:
    """An sd for the whole slate, if it errs as the top slots do against prefix weights."""
    if "exposure/top_gap" not in s.tally:
        return 0.0, []
    gap = mean("exposure/top_gap", s)
    excess = abs(gap[0]) - CHANCE * s.se(gap)
    if excess <= 1e-9 * abs(s.logged[0]):
        return 0.0, []
    share = divide(s.tally.total("exposure/top_attention"), s.tally.total("exposure/attention"))
    note = (
        f"In the top slots, prefix weights put the lift {gap[0]:+.3g} from where the model of "
        "looking does, which is beyond chance. The interval is widened for that. Log the item "
        "features by which slots bear on each other, such as their category."
    )
    return float(divide(excess, share)), [note]


def _declared(s: Jackknife) -> list[str]:
    weight, *columns = s.tally.common["exposure/curve"]
    theta, sd, measured = divide(columns, weight)
    gaps = np.abs(np.log(measured / theta)) - CHANCE * sd
    if gaps.max() <= CONTRADICTED:
        return []
    at = int(gaps.argmax())
    return [
        f"The log contradicts `position_bias`: position {at + 1} is looked at {measured[at]:.2g} "
        f"times as often as the first, not {theta[at]:.2g}. The model follows the log, and `pbm` "
        "the declared curve. Correct it, or leave it out."
    ]
