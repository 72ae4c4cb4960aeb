"""Requests, rankers and the plainest people, which every other world builds on."""

import numpy as np
from scipy.special import expit, ndtr

from ope_core import Greedy, Metric, Mixture, Policy, Slates, Softmax, draw

Array = np.ndarray

LOGGERS = ("softmax", "bucket", "served")
CATALOGUE = 2400


def shown(table: Array, items: Array) -> Array:
    """(n, L) the entries of `table` (n, A) for the candidates `items`."""
    return np.take_along_axis(table, items, axis=1)


def places(scores: Array) -> Array:
    """(n, A) each candidate's place by `scores`, from 0."""
    return (-scores).argsort(axis=1).argsort(axis=1)


class World:
    """One night's requests, from people who look by position alone and click independently.

    Nights of one seed share their catalogue. The log holds the context, and each item's id, price,
    category and whether it is a video. It does not hold `quality`, which rankers see with errors.
    A subclass changes `rates`, or both `rewards` and `values` where clicks depend on each other.
    """

    slots = 8
    width = 24  # candidates of a request
    categories = 6
    base = -2.6  # the log odds that an average item is clicked, once it is seen
    queries: int | None = None  # so many distinct requests recur; by default each is new
    metric = Metric()
    users: Array | None = None

    def __init__(self, n: int, seed: int = 0, night: int = 0) -> None:
        self.n, self.keys = n, night * n + np.arange(n)
        self.lasting = np.random.default_rng([seed, 0])
        self.rng = np.random.default_rng([seed, 1, night])
        self._query = self.rng.integers(self.queries, size=n) if self.queries else None

        # One candidate from each shelf of the catalogue, so that none is listed twice.
        shelf = CATALOGUE // self.width
        within = (shelf * ndtr(self.per_request(self.width))).astype(int)
        self.ids = shelf * np.arange(self.width) + within
        self.context = self.per_request(3)
        self.price = self.per_item()
        self.category = self.lasting.integers(self.categories, size=CATALOGUE)[self.ids]
        self.video = self.per_item() > 0.8

        taste = sum(column[:, None] * self.per_item() for column in self.context.T)
        liking = shown(self.per_request(self.categories), self.category)
        self.quality = 0.55 * self.per_item() + 0.2 * taste + 0.35 * liking
        self.odds = self.base + self.quality + 0.3 * self.per_request(1)
        self.settle()

        error = self.error()
        self.live = self.quality + error
        self.better = self.quality + 0.6 * error + 0.35 * self.error()
        self.worse = self.live + 0.7 * self.error()
        common = {"live": self.live, "better": self.better, "worse": self.worse}
        self.scores = common | self.candidates()
        self.policies: dict[str, Policy] = {k: Greedy(s) for k, s in self.scores.items()}
        self.metrics = {"reward": self.metric}

    def per_item(self) -> Array:
        """(n, A) a standard normal that an item keeps on every night."""
        return self.lasting.normal(size=CATALOGUE)[self.ids]

    def per_request(self, columns: int) -> Array:
        """(n, columns) standard normals, which a recurring query keeps on every night."""
        if self.queries:
            return self.lasting.normal(size=(self.queries, columns))[self._query]
        return self.rng.normal(size=(self.n, columns))

    def error(self) -> Array:
        return 0.45 * self.per_item() + 0.45 * self.per_request(self.width)

    def settle(self) -> None:
        """Draw what else the world needs, before any ranker scores it."""

    def candidates(self) -> dict[str, Array]:
        """The scores of the rankers that this world adds to `better` and `worse`."""
        return {"reordered": self.reordered(self.better)}

    def reordered(self, scores: Array) -> Array:
        """The live ranker's own items, in the order of `scores`."""
        return scores - 20 * (places(self.live) >= self.slots)

    def capped(self, most: int) -> Array:
        """The live ranker, but with at most `most` of a category while others are left."""
        place, ahead = places(self.live), np.zeros(self.live.shape)
        for other in range(self.width):
            ahead += (self.category == self.category[:, [other]]) & (place[:, [other]] < place)
        return self.live - 20 * (ahead >= most)

    def looks(self) -> Array:
        """(L,) the chance that each slot is seen."""
        return 1 / np.arange(1, self.slots + 1) ** 0.8

    def appeal(self, items: Array) -> Array:
        return expit(shown(self.odds, items))

    def rates(self, items: Array) -> Array:
        """(n, L) the chance of a click on each slot."""
        return self.looks() * self.appeal(items)

    def rewards(self, items: Array) -> Array:
        """A draw of what is logged: (n, L), or (n,) for the whole slate."""
        return 1.0 * (self.rng.random(items.shape) < self.rates(items))

    def values(self, items: Array) -> Array:
        """(n,) the exact mean of the metric on each slate."""
        return self.rates(items).sum(axis=1)

    def value(self, ranker: str) -> float:
        """The exact value of one of `policies` on these requests."""
        items = (-self.scores[ranker]).argsort(axis=1)[:, : self.slots]
        return float(self.values(items).mean())

    def logger(self, name: str) -> Policy:
        """One of LOGGERS."""
        live, *others = self.policies.values()
        if name == "softmax":
            return Softmax(self.live, temperature=0.4)
        if name == "bucket":
            return Mixture([live, Softmax(self.live)], [0.95, 0.05])
        shares = [0.85 - 0.1 * len(others), *[0.1] * len(others), 0.15]
        return Mixture([live, *others, Softmax(self.live, temperature=0.5)], shares)

    def serve(self, policy: Policy) -> tuple[Array, Array]:
        """A fresh draw of the policy's slates, with their propensities."""
        return draw(policy, self.slots, seed=int(self.rng.integers(2**31)))

    def log(self, logger: Policy) -> Slates:
        items, propensities = self.serve(logger)
        return Slates(
            items,
            self.rewards(items),
            propensities,
            self.context,
            item_ids=self.ids,
            item_features=np.stack([self.price, self.category, self.video], axis=2),
            categorical_features=[1, 2],
            users=self.users,
            keys=self.keys,
        )
