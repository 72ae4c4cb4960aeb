"""The slot model on a log of viewed slots only, where a policy also changes how far people read.

Beside r̂_l, the reward of a slot that is viewed, it learns ĉ_l, the chance that the next one is.
A slate is then worth Σ_l ĉ_1 … ĉ_l-1 α_l r̂_l. With G_l that sum from slot l down, under the policy
and below the logged items, Cascade-DR is

    V̂(x) + Σ_viewed l w_1:l [α_l (r_l − r̂_l) + (c_l − ĉ_l) G_l+1]

where c_l is 1 if slot l + 1 was viewed. The second term is booked as part of slot l's residual.

The plain estimators stop their weights at the last viewed slot, which keeps them unbiased, and
those with marginal weights are left out, as the items above decide whether a slot is viewed. Slates
of which nothing was viewed are not in the log. No policy changes their number, so relative lifts
are unaffected.
"""

from collections.abc import Mapping

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.data.metrics import Metric
from ope_core.data.slates import Slates
from ope_core.policies import Policy
from ope_core.policies.base import draw
from ope_core.policies.sampling import rollouts, uniforms
from ope_core.q.slot_model import SlotModel

GOES_ON = "(goes on)"  # c_l, which the slot model fits like a reward

Predicted = dict[str, Array]  # r̂ (n, L) by reward, and ĉ


def with_scrolling(slates: Slates) -> Slates:
    return slates.replace(rewards={**slates.rewards, GOES_ON: _next(slates.shown)})


def predictions(
    model: SlotModel,
    slates: Slates,
    policy: Policy,
    metrics: Mapping[str, Metric],
    draws: int,
    seed: int,
) -> dict[str, tuple[Array, Array]]:
    """By metric, (n, L) what each logged reward is held against, and the policy's mean reward.

    It leaves out what this model cannot serve: a policy that cannot be sampled, a pinned item that
    may have gone unlogged, and a metric that skips a slot, which leaves no residual to book to.
    """
    served, inputs = slates.as_served(), model.design.inputs(slates)
    if any(slates.pinned) or (drawn := rollouts(served, policy, draws, seed)) is None:
        return {}

    def predict(rows: Array | slice, items: Array) -> Predicted:
        own = tuple(x if len(x) < len(slates) else x[rows] for x in inputs)
        return model.predict(served.take(rows), own, (items[:, None], np.ones((len(items), 1))))

    alphas = {label: metric.alpha(slates) for label, metric in metrics.items()}
    below = {label: np.zeros(slates.items.shape) for label in metrics}  # G_l+1
    for slot in range(1, slates.lengths.max().clip(max=slates.n_slots - 1) + 1):
        rows = np.flatnonzero(slates.shown[:, slot - 1])
        q = predict(rows, _completed(served.take(rows), policy.take(rows), slot, seed))
        for label, metric in metrics.items():
            gains = alphas[label][rows] * q[metric.reward]
            below[label][rows, slot - 1] = _from_here_down(gains, q[GOES_ON])[:, slot]

    shown = model.predict(slates, inputs)
    surprise = _next(slates.shown) - shown[GOES_ON]
    targets = [predict(slice(None), items) for items in drawn[0].swapaxes(0, 1)]
    return {
        label: (
            shown[metric.reward] - divide(surprise * below[label], alphas[label]),
            sum(_viewed(q[GOES_ON]) * q[metric.reward] for q in targets) / np.array(draws),
        )
        for label, metric in metrics.items()
        if not np.any((alphas[label] == 0) & (_next(alphas[label]) > 0))
    }


def constants(model: SlotModel, slates: Slates) -> Predicted:
    """For each reward, the mean (n, L) of each position that was served, viewed or not."""
    means = model.constant(slates.as_served())
    return {name: values * _viewed(means[GOES_ON]) for name, values in means.items()}


def sensitivities(
    q: Predicted, reward: str, alpha: Array, viewed: Array
) -> dict[str, tuple[Array, Array]]:
    """How a lift moves with each r̂ and ĉ: (n, L) in the rollout behind `q`, and in the log."""
    below, reached = _next(_from_here_down(alpha * q[reward], q[GOES_ON])), _viewed(q[GOES_ON])
    return {reward: (alpha * reached, alpha * viewed), GOES_ON: (below * reached, below * viewed)}


def _completed(slates: Slates, policy: Policy, kept: int, seed: int) -> Array:
    """(n, L) the first `kept` logged items, and the policy's draws below them."""
    items, chance = slates.items.copy(), uniforms(slates, seed + kept)
    for slot in range(kept, slates.n_slots):
        shares = policy.distribution(slates, items[:, :slot])
        assert shares is not None
        items[:, slot : slot + 1] = draw(shares, chance[:, slot : slot + 1])
    return items


def _from_here_down(gains: Array, goes_on: Array) -> Array:
    """(n, L) G_l = gain_l + ĉ_l G_l+1."""
    values = gains.copy()
    for slot in reversed(range(gains.shape[1] - 1)):
        values[:, slot] += goes_on[:, slot] * values[:, slot + 1]
    return values


def _viewed(goes_on: Array) -> Array:
    return np.hstack([np.ones((len(goes_on), 1)), goes_on[:, :-1]]).cumprod(axis=1)


def _next(values: Array) -> Array:
    """Each slot's successor's value, and 0 at the last."""
    return np.pad(values[:, 1:], [(0, 0), (0, 1)])
