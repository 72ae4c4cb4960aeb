"""Worlds for scoring finished work. Leave them unread while you work on the estimator."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from benchmarks.people.world import Array, World, shown
from ope_core import Metric


class TimeBudget(World):
    """People have a few minutes, and open nothing that they cannot finish. Minutes are the reward.

    What the log calls the price is an item's length.
    """

    base = -1.5
    longest_visit = 10

    def settle(self) -> None:
        self.minutes = np.clip(np.rint(3 + 1.5 * self.price), 1, 7).astype(int)
        self.budget = self.rng.integers(2, self.longest_visit + 1, size=self.n)

    def _openings(self, items: Array) -> Iterator[tuple[Array, Array]]:
        """For each slot, its length and the chance that it is opened if there is time."""
        chance = self.looks() ** 0.4 * self.appeal(items)
        return zip(shown(self.minutes, items).T, chance.T, strict=True)

    def rewards(self, items: Array) -> Array:
        left, watched = self.budget, []
        for minutes, chance in self._openings(items):
            watched.append(minutes * ((self.rng.random(self.n) < chance) & (minutes <= left)))
            left = left - watched[-1]
        return 1.0 * np.column_stack(watched)

    def values(self, items: Array) -> Array:
        # Up from the last slot: what is still to be watched, for each number of minutes left.
        left = np.arange(self.longest_visit + 1)
        ahead = np.zeros((self.n, len(left)))
        for minutes, chance in reversed(list(self._openings(items))):
            after = left - minutes[:, None]
            opened = minutes[:, None] + shown(ahead, np.maximum(after, 0))
            ahead += chance[:, None] * (after >= 0) * (opened - ahead)
        return ahead[np.arange(self.n), self.budget]

    def candidates(self) -> dict[str, Array]:
        return {"long": self.live + 0.5 * self.price, "short": self.live - 0.3 * self.price}


class Complements(World):
    """Categories come in pairs, as phones and cases do. An item sells better with its partner."""

    slots = 6
    categories = 10

    def rates(self, items: Array) -> Array:
        category = shown(self.category, items)
        partnered = (category[:, :, None] == (category ^ 1)[:, None, :]).any(axis=2)
        return self.looks() * expit(shown(self.odds, items) + 0.6 * partnered)

    def candidates(self) -> dict[str, Array]:
        first = shown(self.category, self.live.argmax(axis=1)[:, None])
        bundled = self.live + 0.9 * (self.category == first ^ 1)
        return {"bundled": bundled, "one-of-each": self.capped(1)}


class Decoys(World):
    """An item looks like a bargain beside a neighbour that is both dearer and poorer."""

    slots = 4
    base = -2.2

    def rates(self, items: Array) -> Array:
        dearer = np.diff(shown(self.price, items), axis=1)
        finer = np.diff(shown(self.quality, items), axis=1)
        flattered = np.zeros(items.shape, dtype=bool)
        flattered[:, :-1] |= (dearer > 0.3) & (finer < 0)
        flattered[:, 1:] |= (dearer < -0.3) & (finer > 0)
        return self.looks() ** 0.5 * expit(shown(self.odds, items) + 0.7 * flattered)

    def candidates(self) -> dict[str, Array]:
        return {"by-price": self.reordered(-self.price), "dear": self.live + 0.4 * self.price}


class Grid(World):
    """Five rows of four, with hot spots. A video draws the eye to its row, and from the others."""

    slots = 20
    width = 40
    base = -3.0

    def looks(self) -> Array:
        rows, columns = [1, 0.8, 0.35, 0.25, 0.4], [0.7, 1, 0.85, 0.45]
        return np.outer(rows, columns).ravel()

    def rates(self, items: Array) -> Array:
        lit = shown(self.video, items).reshape(self.n, 5, 4).any(axis=2).repeat(4, axis=1)
        pull = self.looks() * (1 + lit)
        return 0.6 * self.looks().sum() * pull / pull.sum(axis=1)[:, None] * self.appeal(items)

    def candidates(self) -> dict[str, Array]:
        return {"more-videos": self.live + self.video, "reordered": self.reordered(self.better)}


class Returning(World):
    """A few people make many of the visits. Each has a zeal, a depth and a purse of their own."""

    def settle(self) -> None:
        people = max(self.n // 6, 1)
        visits = self.lasting.lognormal(sigma=1.3, size=people)
        self.users = self.rng.choice(people, size=self.n, p=visits / visits.sum())
        zeal, depth, thrift = self.lasting.normal(size=(3, people))[:, self.users, None]
        self.decay = np.exp(0.6 * depth - 0.3 * zeal)
        self.odds = self.odds + 0.8 * zeal - (0.15 + 0.4 * thrift) * self.price
        self.thrift = thrift

    def rates(self, items: Array) -> Array:
        return self.looks() ** self.decay * self.appeal(items)

    def candidates(self) -> dict[str, Array]:
        personal = self.live - 0.4 * self.thrift * self.price
        return {"personal": personal, "cheap": self.live - 0.5 * self.price}


class HiddenIntent(World):
    """People want one category, which no ranker knows. A visit succeeds on its first click."""

    slots = 4
    base = -0.2
    metric = Metric(first_only=True)

    def settle(self) -> None:
        wanted = self.rng.integers(self.categories, size=(self.n, 1))
        self.odds = self.odds + np.where(self.category == wanted, 1.0, -3.5)

    def looks(self) -> Array:
        return 0.9 ** np.arange(self.slots)

    def values(self, items: Array) -> Array:
        return 1 - (1 - self.rates(items)).prod(axis=1)

    def candidates(self) -> dict[str, Array]:
        first = shown(self.category, self.live.argmax(axis=1)[:, None])
        return {"one-of-each": self.capped(1), "themed": self.live + (self.category == first)}


class Satiation(World):
    """Each click leaves less appetite for the next, so better items gain less than they seem to."""

    slots = 12
    width = 30
    base = -1.0
    appetite = 0.45  # what a click leaves of it

    def looks(self) -> Array:
        return 0.95 ** np.arange(self.slots)

    def rewards(self, items: Array) -> Array:
        clicks = np.zeros(items.shape)
        for slot, fresh in enumerate(self.rates(items).T):
            chance = fresh * self.appetite ** clicks.sum(axis=1)
            clicks[:, slot] = self.rng.random(self.n) < chance
        return clicks

    def values(self, items: Array) -> Array:
        counts = np.arange(self.slots + 1)
        chances = np.tile(1.0 * (counts == 0), (self.n, 1))  # of each number of clicks so far
        for fresh in self.rates(items).T:
            moving = chances * fresh[:, None] * self.appetite**counts
            chances += np.roll(moving, 1, axis=1) - moving
        return chances @ counts

    def candidates(self) -> dict[str, Array]:
        return {"best-last": self.reordered(-self.live)}


class Revenue(World):
    """Takings have a heavy tail. Videos sell, but are often sent back, which costs the postage."""

    slots = 10
    base = -3.0
    spread = 0.9  # of the log of an order's size
    postage = 6.0

    def settle(self) -> None:
        self.quality = self.quality + 0.5 * self.video
        self.odds = self.odds + 0.5 * self.video - 0.45 * self.price
        self.takings = 20 * np.exp(0.7 * self.price)
        self.returned = np.where(self.video, 0.5, 0.06)

    def rates(self, items: Array) -> Array:
        # A dear item at the top makes the whole shop seem dear.
        return super().rates(items) * 2 * expit(-0.35 * shown(self.price, items[:, :1]))

    def rewards(self, items: Array) -> Array:
        size = self.rng.lognormal(-(self.spread**2) / 2, self.spread, items.shape)
        returned = self.rng.random(items.shape) < shown(self.returned, items)
        paid = np.where(returned, -self.postage, size * shown(self.takings, items))
        return super().rewards(items) * paid

    def values(self, items: Array) -> Array:
        paid = (1 - self.returned) * self.takings - self.returned * self.postage
        return (self.rates(items) * shown(paid, items)).sum(axis=1)

    def candidates(self) -> dict[str, Array]:
        return {"dear": self.live + 0.5 * self.price, "fewer-videos": self.live - self.video}


class WholeSlate(World):
    """People come back or not, by the best item, the worst and the last. No slot is credited."""

    slots = 6
    metric = Metric(level="slate")

    def values(self, items: Array) -> Array:
        quality = shown(self.quality, items)
        memory = 0.5 * quality.max(axis=1) + 0.6 * quality.min(axis=1) + 0.3 * quality[:, -1]
        return expit(memory - 1.5 + 0.3 * self.context[:, 0])

    def rewards(self, items: Array) -> Array:
        return 1.0 * (self.rng.random(self.n) < self.values(items))

    def candidates(self) -> dict[str, Array]:
        return {"best-last": self.reordered(-self.live)}


class FirstImpression(World):
    """People leave at once unless the top two items look good. Bait is clicked, but puts off."""

    slots = 20
    width = 40
    base = -3.0

    def settle(self) -> None:
        self.bait = self.per_item() > 1.3
        self.odds = self.odds + 0.8 * self.bait

    def _stay(self, items: Array) -> Array:
        impression = shown(self.quality - 1.5 * self.bait, items[:, :2]).mean(axis=1)
        return expit(0.3 + 1.2 * impression)

    def _rates_if(self, stay: Array, items: Array) -> Array:
        reached = np.where(np.arange(self.slots) < 2, 1, stay[:, None])
        return reached * self.looks() ** 0.5 * self.appeal(items)

    def rates(self, items: Array) -> Array:
        return self._rates_if(self._stay(items), items)

    def rewards(self, items: Array) -> Array:
        stayed = self.rng.random(self.n) < self._stay(items)
        return 1.0 * (self.rng.random(items.shape) < self._rates_if(stayed, items))

    def candidates(self) -> dict[str, Array]:
        return {"baited": self.live + 1.2 * self.bait, "reordered": self.reordered(self.better)}


ASIDE: dict[str, type[World]] = {
    "time-budget": TimeBudget,
    "complements": Complements,
    "decoys": Decoys,
    "grid": Grid,
    "returning": Returning,
    "hidden-intent": HiddenIntent,
    "satiation": Satiation,
    "revenue": Revenue,
    "whole-slate": WholeSlate,
    "first-impression": FirstImpression,
}
