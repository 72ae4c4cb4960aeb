"""What serving a mixture of the parts in place of the baseline would give up."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array, divide, dot
from ope_core.data.first_reward import linearised
from ope_core.data.metrics import Metric
from ope_core.explore.predictions import Fitted, Predictor, Setting
from ope_core.exposure.poisson import Posterior
from ope_core.inference.jackknife import Z

BATCH, BATCHES = 20_000, 3  # the slots on which each part is priced
# The sd of a change that only a model vouches for, as a share of it: alike for all, and its own.
SCALE, FORM = 0.15, 0.05


@dataclass(frozen=True)
class Cost:
    """A share of the baseline's value. Below 0 it is a gain.

    low, high: with the model's error at 95%, and with unseen items at their best and at their
        cautious price. worst: the same, if they earn nothing.
    """

    expected: float
    low: float
    high: float
    worst: float


@dataclass(frozen=True)
class Prices:
    """On one metric, for each part served to all requests.

    table: (parts, 4) as in `Cost`, but without the model's error.
    errors: (k, parts) that error, as independent terms.
    strange: (parts,) how much more it costs if the strange items earn nothing.
    """

    value: float  # the baseline's
    table: Array
    errors: Array
    strange: Array

    def of(self, shares: Array) -> Cost:
        margin = Z * np.linalg.norm(self.errors @ shares)
        return Cost(*(shares @ self.table + margin * np.array([0, -1, 1, 1])).tolist())

    def high(self, shares: Array) -> Array:
        """(parts,) the slopes of `Cost.high` at `shares`, which times `shares` give it exactly."""
        error = self.errors @ shares
        return self.table[:, 2] + Z * divide(error @ self.errors, np.linalg.norm(error))


def price(
    setting: Setting, fitted: Fitted, metrics: Mapping[str, Metric]
) -> dict[str, tuple[Array, Array]]:
    """By metric, the first two arguments of `prices_from`."""
    rewards = list(dict.fromkeys(metric.reward for metric in metrics.values()))
    earned: dict[str, list[list[Array]]] = {
        name: [[] for _ in setting.policies] for name in metrics
    }
    gradients: dict[str, list[Array | int]] = {
        name: [0] * len(setting.policies) for name in metrics
    }
    size = max(BATCH // setting.requests.n_slots, 1)
    for start in range(0, min(len(setting.requests), BATCHES * size), size):
        predictor = Predictor(setting.take(slice(start, start + size)), fitted)
        requests = predictor.requests
        for at, found in enumerate(predictor.predict(rewards)):
            for name, metric in metrics.items():
                p, first = found[metric.reward], fitted.of(metric.reward).size
                slopes, offset, _ = linearised(metric.alpha(requests), p.expected, first)
                alpha, terms = (
                    slopes * requests.weights[:, None],
                    (p.expected, p.seen, p.ordinary, p.high),
                )
                offsets = np.outer([1, 1, 0, 1], requests.weights * offset)
                earned[name][at].append(np.array([dot(alpha, q) for q in terms]) + offsets)
                gradients[name][at] += p.x.sums((alpha * p.seen)[None])[0]
    weight = float(setting.requests.weights[: BATCHES * size].sum())
    return {
        name: (
            np.array([np.hstack(batches) for batches in earned[name]]) / weight,
            _of_fit(np.array(gradients[name]) / weight, fitted.of(metric.reward).posterior),
        )
        for name, metric in metrics.items()
    }


def _of_fit(gradients: Array, fit: Posterior) -> Array:
    """From the gradients (parts, p) of what the seen items earn."""
    # The baseline's value is in the denominator too, so an error in the level cancels.
    gradients = gradients - np.outer(divide(gradients[:, 0], gradients[0, 0]), gradients[0])
    return np.vstack([fit.noise, fit.doubt]) @ gradients.T


def prices_from(earned: Array, of_fit: Array, sign: int, worth: float) -> Prices:
    """earned: (parts, 4, n) each request's share of the value: expected, on the seen items, on the
    ordinary unseen ones, and at most. of_fit: (k, parts) the fit's error, as independent terms."""
    expected, seen, ordinary, most = earned.sum(axis=2).T
    value = float(expected[0])
    cases = [expected, most, seen + worth * ordinary, seen]
    if sign < 0:  # more is worse, so the caution is mirrored
        cases = [expected, seen, most + (1 - worth) * (most - seen), 2 * most - seen]
    table = sign * (1 - divide(np.column_stack(cases), value))
    table[0] = 0.0
    changes = earned[:, 0] - earned[0, 0]
    chance = np.linalg.qr((changes - changes.mean(axis=1, keepdims=True)).T, mode="r")
    of_fit = np.vstack([of_fit, chance])
    errors = np.vstack([divide(of_fit, value), SCALE * table[:, 0], FORM * np.diag(table[:, 0])])
    return Prices(value, table, errors, sign * divide(expected - seen - ordinary, value))
