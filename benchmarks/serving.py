"""Hold lists and interleaving to the truth, on a stack with rules after its scores.

python benchmarks/serving.py FOLDER [--seed 0] [--slates 20000] [--user NAME]

FOLDER holds the acceptance worlds' people.py and worlds.py, which are kept outside the repository.

A ranker scores by relevance and price, takes its best items with a cap for each seller, drops those
that turn out to be sold out, and blends an advert in. So lists differ in length. Candidates come in
pairs. With lists, each is served on 10% of the requests. With interleaving, each is interleaved
with the live list on half of them. An A/B test would give all the requests to one candidate's test.
"""

import argparse
import importlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ope_core import Interleave, Listed, Mixture, Slates, draw, evaluate

Array = np.ndarray

SLOTS, SELLERS, ADVERT_SLOT = 10, 12, 2
DESIGNS = "lists", "interleaving"


@dataclass(frozen=True)
class Stack:
    relevance: str = "live"
    price_weight: float = 0.1
    cap: int = 3
    dropped: float = 0.04  # the share of the items that the filter after the draw removes
    advert_slot: int = ADVERT_SLOT


CANDIDATES = {
    "better model": Stack("gain"),
    "worse model": Stack("loss"),
    "cheaper": Stack(price_weight=-0.25),
    "more videos": Stack("videos"),
    "fewer near-duplicates": Stack("diverse"),
    "one a seller": Stack(cap=1),
    "stricter filter": Stack(dropped=0.15),
    "no filter": Stack(dropped=0.0),
    "advert on top": Stack(advert_slot=0),
    "better and stricter": Stack("gain", dropped=0.2),
}


@dataclass(frozen=True)
class Lift:
    design: str
    user: str
    candidate: str
    truth: float  # as a share of the live value
    verdict: str
    covers: bool
    misleads: bool  # the whole interval has the wrong sign, whatever the verdict
    width: float  # over that of a 50/50 A/B test
    check_width: float

    @property
    def is_wrong(self) -> bool:
        return self.verdict == ("worse" if self.truth > 0 else "better")


class Night:
    """One kind of user's requests, with every ranker's final list for each."""

    def __init__(self, people: Any, user: str, slates: int, seed: int) -> None:
        self.user = people.USERS[user]
        self.shop = shop = people.Shop(n=slates, seed=seed, keen=self.user.keen)
        self.seller, self.stock = shop.ids % SELLERS, shop.rng.random(shop.ids.shape)
        self.advert = shop.rng.integers(shop.width, size=(slates, 1))

    def final_list(self, stack: Stack) -> Array:
        scores = self.shop.scores[stack.relevance] + stack.price_weight * self.shop.price
        np.put_along_axis(scores, self.advert, -np.inf, axis=1)
        ranked = np.argsort(-scores, axis=1)[:, :-1]
        seller = np.take_along_axis(self.seller, ranked, axis=1)
        of_seller_above = np.tril(seller[:, :, None] == seller[:, None, :], -1).sum(axis=2)
        drawn = _kept(ranked, of_seller_above < stack.cap)[:, : SLOTS - 1]
        in_stock = _kept(drawn, np.take_along_axis(self.stock, drawn, axis=1) >= stack.dropped)
        blended = np.insert(in_stock, stack.advert_slot, self.advert[:, 0], axis=1)
        return _kept(blended, blended >= 0)

    def by_length(self, behaviour: Any, items: Array) -> Array:
        """(n, L) the users' `rates` or `clicks`, which know only of slates with no empty slot."""
        found, lengths = np.zeros(items.shape), (items >= 0).sum(axis=1)
        for length in np.unique(lengths):
            rows = lengths == length
            found[rows, :length] = behaviour(self.shop, np.maximum(items[:, :length], 0))[rows]
        return found

    def value(self, items: Array) -> float:
        return float(self.by_length(self.user.rates, items).sum(axis=1).mean())

    def log(self, logger: Mixture) -> Slates:
        shop = self.shop
        items, _ = draw(logger, SLOTS, int(shop.rng.integers(2**31)), candidates=shop.width)
        return Slates(
            items,
            self.by_length(self.user.clicks, items),
            context=shop.context,
            item_ids=shop.ids,
            item_features=np.stack([shop.price, shop.kinds, shop.video], axis=2),
            categorical_features=[1, 2],
        )


def _kept(items: Array, keep: Array) -> Array:
    """The items to `keep`, moved up, and then -1."""
    order = np.argsort(~keep, axis=1, kind="stable")
    return np.take_along_axis(np.where(keep, items, -1), order, axis=1)


def lifts(people: Any, user: str, slates: int, seed: int) -> Iterator[Lift]:
    names = list(CANDIDATES)
    for at, pair in enumerate(zip(names[:5], names[5:], strict=True)):
        night = Night(people, user, slates, 100 * seed + 10 * list(people.USERS).index(user) + at)
        lists = {name: night.final_list(CANDIDATES.get(name, Stack())) for name in ("live", *pair)}
        values = {name: night.value(items) for name, items in lists.items()}
        policies = {name: Listed(items) for name, items in lists.items()}
        listed = np.zeros(night.stock.shape, dtype=bool)
        for items in lists.values():
            np.put_along_axis(listed, np.where(items < 0, night.advert, items), True, axis=1)
        live, *others = policies.values()
        interleaved = [Interleave([live, other], SLOTS) for other in others]
        loggers = Mixture([live, *others], [0.8, 0.1, 0.1]), Mixture(interleaved, [0.5, 0.5])
        for design, logger in zip(DESIGNS, loggers, strict=True):
            log = night.log(logger).replace(candidates=listed)
            found = evaluate(log, policies, logger, estimators=["recommended"], baseline="live")
            ab_width = 2 * 1.96 * 2 * log.rewards["reward"].sum(axis=1).std() / slates**0.5
            for name in pair:
                result, truth = found[name], values[name] - values["live"]
                own, check = result["recommended"], result.check
                yield Lift(
                    design,
                    user,
                    name,
                    truth / values["live"],
                    result.verdict,
                    covers=own.lift_low <= truth <= own.lift_high,
                    misleads=own.lift_high < 0 if truth > 0 else own.lift_low > 0,
                    width=(own.lift_high - own.lift_low) / ab_width,
                    check_width=(check.lift_high - check.lift_low) / ab_width if check else np.inf,
                )


def summary(found: list[Lift]) -> str:
    judged = [lift for lift in found if lift.verdict != "unsupported"]
    clear = [lift for lift in found if abs(lift.truth) > 0.03]
    called = sum(lift.verdict in ("better", "worse") and not lift.is_wrong for lift in clear)
    return (
        f"{len(found)} lifts, {sum(lift.covers for lift in found)} covered, "
        f"{sum(lift.is_wrong for lift in found)} wrong, {len(found) - len(judged)} unsupported, "
        f"{sum(lift.misleads for lift in found)} intervals of the wrong sign, "
        f"{called} of {len(clear)} changes over 3% called; median width over an A/B test's "
        f"{np.median([lift.width for lift in found]):.2f}, and of the check alone "
        f"{np.median([lift.check_width for lift in found]):.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--slates", type=int, default=20_000)
    parser.add_argument("--user", action="append")
    args = parser.parse_args()
    sys.path.insert(0, args.folder)
    people, found = importlib.import_module("people"), []
    for user in args.user or people.USERS:
        for lift in lifts(people, user, args.slates, args.seed):
            found.append(lift)
            print(
                f"{lift.design:13}{user:10}{lift.candidate:22}{lift.truth:+7.1%} {lift.verdict:13}"
                f"width {lift.width:.2f}{'' if lift.covers else '  missed'}",
                flush=True,
            )
    for design in DESIGNS:
        print(f"{design}: {summary([lift for lift in found if lift.design == design])}")


if __name__ == "__main__":
    main()
