"""Worlds for working on the estimator."""

import numpy as np

from benchmarks.people.world import Array, World, shown


class OneChoice(World):
    """People weigh the whole slate and nearly always take one item. Its order is nothing."""

    slots = 5
    base = -0.6

    def rates(self, items: Array) -> Array:
        pull = np.exp(shown(self.odds, items))
        return pull / (1 + pull.sum(axis=1, keepdims=True))

    def rewards(self, items: Array) -> Array:
        rates = self.rates(items)
        upper, chance = rates.cumsum(axis=1), self.rng.random((self.n, 1))
        return 1.0 * ((upper - rates <= chance) & (chance < upper))

    def candidates(self) -> dict[str, Array]:
        return {"reordered": self.reordered(self.better), "reversed": self.reordered(-self.live)}


class Queries(World):
    """Plain people, and few queries: a term in the other items can learn which query it is."""

    slots = 10
    base = -1.6
    queries = 136


class Crowded(World):
    """A slate with four or more of one category loses a quarter of its clicks."""

    def rates(self, items: Array) -> Array:
        category = shown(self.category, items)
        most = np.max([(category == k).sum(axis=1) for k in range(self.categories)], axis=0)
        return super().rates(items) * np.where(most >= 4, 0.75, 1)[:, None]

    def candidates(self) -> dict[str, Array]:
        return {"capped": self.capped(3)}


class Noticed(World):
    """A video is seen wherever it stands, so to move one up only pushes other items down."""

    def rates(self, items: Array) -> Array:
        return np.where(shown(self.video, items), 0.9, self.looks()) * self.appeal(items)

    def candidates(self) -> dict[str, Array]:
        lifted = self.live + self.video
        return {"more-videos": lifted, "videos-first": self.reordered(lifted)}


DEVELOPMENT: dict[str, type[World]] = {
    "one-choice": OneChoice,
    "queries": Queries,
    "crowded": Crowded,
    "noticed": Noticed,
}
