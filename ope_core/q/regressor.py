"""A link made of any scikit-learn regressor, cross-fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.encoding import Encoder, pick_rows
from ope_core.data.slates import Slates
from ope_core.policies import Policy
from ope_core.policies.base import draw
from ope_core.policies.sampling import FOLDS, folds, uniforms
from ope_core.q.chain import next_items

DRAWS = 8  # items over which the mean of Q̂ is taken: all if so few are possible, else a sample
ONE_HOT = 32  # the commonest item ids and categories get a column each
FEWEST_ROWS = 10  # with fewer to learn from, Q̂ is 0


@dataclass(frozen=True)
class RegressorLink:
    encoder: Encoder
    models: list[Any]  # by fold; None where there was too little to fit
    seed: int

    def fit(
        self, regressor: Any, slates: Slates, slot: int, targets: Array, weights: Array
    ) -> "RegressorLink":
        """A link with this encoder and seed."""
        features = _Features(self.encoder, slates, slot)
        x = features(slates.items[:, slot])
        models = []
        for fold in range(FOLDS):
            rows = (folds(slates) != fold) & (weights > 0)
            enough = rows.sum() >= FEWEST_ROWS
            data = x[rows], targets[rows], weights[rows]
            models.append(_fit(regressor, self.seed, *data) if enough else None)
        return replace(self, models=models)

    def values(self, slates: Slates, policy: Policy, slot: int) -> tuple[Array, Array]:
        shares = next_items(slates, policy, slot)
        assert shares is not None
        start = uniforms(slates, self.seed)[:, slot : slot + 1]
        items, shares = _representatives(shares, start)
        features, fold = _Features(self.encoder, slates, slot), folds(slates)
        expected = np.zeros(len(slates))
        for item, share in zip(items.T, shares.T, strict=True):
            expected += share * self._predict(features(item), np.where(share > 0, fold, -1))
        return self._predict(features(slates.items[:, slot]), fold), expected

    def _predict(self, x: Array, fold: Array) -> Array:
        values = np.zeros(len(x))
        for k, model in enumerate(self.models):
            if model is not None and (rows := fold == k).any():
                values[rows] = model.predict(x[rows])
        return values


class _Features:
    """The context, the position, the sum of the items above, the last of them, and the item."""

    def __init__(self, encoder: Encoder, slates: Slates, slot: int) -> None:
        self._numbers, self._levels = encoder.items(slates)
        self._hot = min(len(encoder.item_levels), ONE_HOT)
        above = [self._item(column) for column in slates.items.T[:slot]]
        prefix = [sum(above), above[-1]] if above else []
        position = slates.slot_positions[:, slot : slot + 1]
        self._fixed = np.hstack([*encoder.context(slates), position, *prefix])

    def __call__(self, items: Array) -> Array:
        return np.hstack([self._fixed, self._item(items)])

    def _item(self, items: Array) -> Array:
        levels = pick_rows(self._levels, items[:, None])[:, 0]
        hot = (levels[:, :, None] == np.arange(self._hot)).sum(axis=1)
        return np.hstack([pick_rows(self._numbers, items[:, None])[:, 0], hot])


def _representatives(shares: Array, start: Array) -> tuple[Array, Array]:
    """Up to DRAWS items a row, with weights under which a mean is exact or else unbiased."""
    shares = np.pad(shares, [(0, 0), (0, max(DRAWS - shares.shape[1], 0))])
    possible = np.argsort(shares == 0, axis=1, kind="stable")[:, :DRAWS]
    exact = np.take_along_axis(shares, possible, axis=1)
    few = np.count_nonzero(shares, axis=1, keepdims=True) <= DRAWS
    sampled = draw(shares, (start + np.arange(DRAWS)) / DRAWS)
    return np.where(few, possible * (exact > 0), sampled), np.where(few, exact, 1 / DRAWS)


def _fit(regressor: Any, seed: int, x: Array, targets: Array, weights: Array) -> Any:
    from sklearn.base import clone
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    model = clone(regressor)
    unseeded = [
        k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
    ]
    model.set_params(**dict.fromkeys(unseeded, seed))
    last, argument = model, "sample_weight"
    while isinstance(last, Pipeline):
        step, last = last.steps[-1]
        argument = argument.replace("sample_weight", f"{step}__sample_weight")
    weighted = has_fit_parameter(last, "sample_weight")
    return model.fit(x, targets, **({argument: weights / weights.mean()} if weighted else {}))
