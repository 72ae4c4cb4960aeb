"""A feed: no repeats, 50 candidates a request, rare clicks, and users who leave after one."""

import numpy as np

from ope_core.data.arrays import Array, pick, sigmoid
from ope_core.data.slates import Slates
from ope_core.policies import Softmax
from ope_core.simulate.world import Browsing, Trial, blank, mean_reward, serve

_CATALOGUE = 307  # prime, so that any stride through it gives distinct candidates
_CANDIDATES = 50
_TOPICS = 6
_TASTES = 4  # the log records the first three
_BROWSING = Browsing(stay_after_skip=0.92, stay_after_click=0.0)
_POPULATION = 8_000


class Feed:
    """Appeal is σ(quality + taste · item). The two rankers know it up to errors of their own.

    The log holds what a team would have: part of the user's taste, each item's topic, a noisy
    measure of its quality, and the rankers' scores.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        topic = rng.integers(_TOPICS, size=_CATALOGUE)
        spread = np.array([0.6, *[0.25] * _TASTES])[:, None]

        def vectors() -> Array:
            by_topic = rng.standard_normal((1 + _TASTES, _TOPICS))[:, topic]
            return spread * (by_topic + rng.standard_normal((1 + _TASTES, _CATALOGUE))) / 2**0.5

        self._truth = vectors()
        self._live = 0.7 * self._truth + 0.7 * vectors()
        skill = rng.uniform(0.4, 0.95)  # the challenger may be the better ranker or the worse
        self._challenger = skill * self._truth + np.sqrt(1 - skill**2) * vectors()
        popularity = self._truth[0] + 0.6 * rng.standard_normal(_CATALOGUE)
        self._features = np.column_stack([topic, popularity])

    def trial(self, n: int, slots: int, rng: np.random.Generator) -> Trial:
        """n slates, and a target that moves a half to all of the way to the challenger."""
        step = rng.uniform(0.5, 1.0)
        ranker = (1 - step) * self._live + step * self._challenger
        requests, taste = self._requests(n, slots, rng)
        logging, target = (Softmax(_scores(requests, taste, v)) for v in (self._live, ranker))
        slates = serve(requests, logging, rng)
        clicks = _BROWSING.clicks(pick(self._appeal(requests, taste), slates.items), rng)
        assert requests.item_ids is not None
        features = self._features[requests.item_ids]
        slates = slates.replace(rewards=clicks, item_features=features, categorical_features=[0])
        value = self._value(requests, taste, ranker, 4, rng)

        def population() -> tuple[float, float]:
            everyone = self._requests(_POPULATION, slots, rng)
            target, logger = (self._value(*everyone, v, 1, rng) for v in (ranker, self._live))
            return target, logger

        return Trial(slates, target, logging, value, population)

    def _requests(self, n: int, slots: int, rng: np.random.Generator) -> tuple[Slates, Array]:
        first, stride = rng.integers(1, _CATALOGUE, size=(2, n, 1))
        ids = np.sort((first + stride * np.arange(_CANDIDATES)) % _CATALOGUE, axis=1)
        taste = np.column_stack([np.ones(n), rng.standard_normal((n, _TASTES))])
        return blank(np.full(n, slots), context=taste[:, 1:-1], item_ids=ids), taste

    def _appeal(self, requests: Slates, taste: Array) -> Array:
        return sigmoid(_scores(requests, taste, self._truth) - 3.85)

    def _value(
        self, requests: Slates, taste: Array, ranker: Array, draws: int, rng: np.random.Generator
    ) -> float:
        appeal, policy = self._appeal(requests, taste), Softmax(_scores(requests, taste, ranker))
        values = mean_reward(
            requests, policy, lambda items: _BROWSING.click_rates(pick(appeal, items)), draws, rng
        )
        return float(values.mean())


def _scores(requests: Slates, taste: Array, vectors: Array) -> Array:
    assert requests.item_ids is not None
    return pick(taste @ vectors, requests.item_ids)
