"""A shop's carousel, for the demo and the tests: clicks, revenue and users who come back."""

from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array, pick, sigmoid
from ope_core.data.metrics import Metric
from ope_core.data.slates import Slates
from ope_core.policies import Policy
from ope_core.simulate.world import Browsing, blank, mean_reward, serve

USERS = 20_000
DEVICES = 3
_BROWSING = Browsing(stay_after_skip=0.9, stay_after_click=0.6)


@dataclass(frozen=True)
class Requests:
    context: Array  # (n, 3): two numbers, then the device as a code in [0, DEVICES)
    users: Array  # (n,) in [0, USERS)
    item_ids: Array  # (n, candidates) in [0, catalogue), rising along each row
    prices: Array  # (n, candidates)
    lengths: Array  # (n,)
    scores: dict[str, Array]  # "live", "better" and "worse", each (n, candidates)
    appeal: Array  # (n, candidates) P(click | read): the truth, which no log holds

    def __len__(self) -> int:
        return len(self.users)


class Shop:
    """Users read from the top and often leave after a click. A click earns the item's price."""

    def __init__(
        self, seed: int = 0, catalogue: int = 60, candidates: int = 10, slots: range = range(3, 6)
    ) -> None:
        rng, self._candidates, self._slots = np.random.default_rng(seed), candidates, slots
        self._prices = np.round(rng.lognormal(3.4, 0.5, catalogue))
        self._quality = 0.6 * rng.standard_normal(catalogue) - 0.3 * np.log(self._prices / 30)
        self._style = 0.45 * rng.standard_normal((2, catalogue))
        self._taste = rng.standard_normal((USERS, 2))
        self._device = rng.integers(DEVICES, size=USERS)
        self._eagerness = 0.4 * rng.standard_normal(USERS) + 0.2 * (self._device - 1)

    def requests(self, n: int, rng: np.random.Generator) -> Requests:
        users = rng.integers(USERS, size=n)
        order = rng.random((n, len(self._prices))).argsort(axis=1)
        ids = np.sort(order[:, : self._candidates], axis=1)
        fit = pick(self._quality + self._taste[users] @ self._style, ids)
        live = 0.4 * fit + 0.5 * rng.standard_normal(ids.shape)
        return Requests(
            context=np.column_stack([self._taste[users], self._device[users]]),
            users=users,
            item_ids=ids,
            prices=self._prices[ids],
            lengths=rng.integers(self._slots.start, self._slots.stop, size=n),
            scores={"live": live, "better": 0.7 * live + 0.6 * fit, "worse": live - 0.55 * fit},
            appeal=sigmoid(fit + self._eagerness[users, None] - 1.9),
        )

    def serve(self, requests: Requests, policy: Policy, rng: np.random.Generator) -> Slates:
        """What `policy` shows, with the rewards "click" and "revenue"."""
        slates = serve(_blank(requests), policy, rng)
        click = _BROWSING.clicks(pick(requests.appeal, slates.items), rng)
        revenue = click * pick(requests.prices, slates.items)
        return slates.replace(rewards={"click": click, "revenue": revenue})

    def true_value(self, requests: Requests, policy: Policy, metric: Metric) -> float:
        """The value on these requests, from exact click rates over some 100,000 rollouts."""
        slates = _blank(requests)
        ones = np.ones(requests.prices.shape)
        payoff = {"click": ones, "revenue": requests.prices}[metric.reward]
        alpha = metric.alpha(slates)

        def expected(items: Array) -> Array:
            return alpha * _BROWSING.click_rates(pick(requests.appeal, items)) * pick(payoff, items)

        draws = int(2 ** np.clip(round(np.log2(100_000 / len(requests))), 0, 6))
        return float(mean_reward(slates, policy, expected, draws, np.random.default_rng(0)).mean())


def _blank(requests: Requests) -> Slates:
    return blank(
        requests.lengths,
        context=requests.context,
        categorical=[2],
        item_ids=requests.item_ids,
        item_features=requests.prices[..., None],
        users=requests.users,
    )
