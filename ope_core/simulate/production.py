"""Worlds shaped like production: long slates, a sharp logger, and greedy candidates.

Each candidate is judged against the live ranker without its exploration. All of them are greedy,
so their values on the logged requests are exact. Some worlds break what exposure assumes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ope_core.data.arrays import Array, pick, sigmoid
from ope_core.data.slates import Slates
from ope_core.policies import Greedy, Mixture, Policy, Softmax
from ope_core.simulate.world import Browsing, blank, serve

TOPICS = 6
TASTES = 3  # the log records the first two
CLEAR = ("better", "reordered", "worse")  # the candidates whose change an A/B test should find


@dataclass(frozen=True)
class Page:
    """What a user is shown, and who they are."""

    appeal: Array  # (n, L) P(click | the slot is looked at)
    topics: Array  # (n, L)
    intent: Array  # (n, 1) hidden from the log; 0 in most worlds

    @property
    def place(self) -> Array:
        return np.arange(self.appeal.shape[1])


User = Callable[[Page], Array]  # (n, L) click rates
LEAVING = Browsing(stay_after_skip=0.9, stay_after_click=0.35)


def scanning(page: Page) -> Array:
    """Looks less at each further slot, whatever is shown. A user with intent looks further."""
    return page.appeal / (1 + page.place * 0.45 * np.exp(-0.5 * page.intent))


def grid(page: Page) -> Array:
    """Rows of four: looks most at a row's start and end, and less at each row."""
    return page.appeal * 0.62 ** (page.place // 4) * np.array([1, 0.7, 0.5, 0.75])[page.place % 4]


def trusting(page: Page) -> Array:
    """Also clicks the top slots just for being there."""
    return scanning(replace(page, appeal=page.appeal + 0.1 * (1 - page.appeal) * 0.6**page.place))


def leaving(page: Page) -> Array:
    """Reads downwards, and mostly leaves after a click."""
    return LEAVING.click_rates(page.appeal)


def tiring(page: Page) -> Array:
    """Skips an item more often the nearer above it another of its topic stands."""
    alike = page.topics[:, :, None] == page.topics[:, None, :]
    nearness = np.tril(0.7 ** np.abs(np.subtract.outer(page.place, page.place) - 1), -1)
    return scanning(page) * np.exp(-0.8 * (alike * nearness).sum(axis=2))


def choosing(page: Page) -> Array:
    """Weighs the whole page and takes at most one item, so those below compete too."""
    pull = 1.5 * scanning(page)
    return pull / (1 + pull.sum(axis=1, keepdims=True))


def _draw_clicks(user: User, page: Page, rng: np.random.Generator) -> Array:
    if user is leaving:
        return LEAVING.clicks(page.appeal, rng)
    rates = user(page)
    if user is choosing:
        point, ends = rng.random((len(rates), 1)), rates.cumsum(axis=1)
        return 1.0 * ((ends - rates <= point) & (point < ends))
    return 1.0 * (rng.random(rates.shape) < rates)


LOGGERS: dict[str, Callable[[Array], Policy]] = {
    "softmax": lambda scores: Softmax(scores, 0.25 * scores.std(axis=1).mean()),
    "epsilon": lambda scores: Greedy(scores, epsilon=0.04),
    "bucket": lambda scores: Mixture(
        [Greedy(scores), Softmax(scores, scores.std(axis=1).mean())], [0.94, 0.06]
    ),
    "fixed": Greedy,
}


@dataclass(frozen=True)
class Log:
    slates: Slates
    logging: Policy
    policies: dict[str, Policy]  # the baseline is "live"
    values: dict[str, float]


@dataclass(frozen=True)
class Production:
    """Appeal is σ(quality + taste · item + noise), which each ranker knows up to its own errors.

    intent: the sd of a hidden context that raises and spreads the scores and the appeal alike.
    probabilities: the rankers' scores are click probabilities, not log odds.
    reranked: after the draw, the server lifts the first item of one topic to the top.
    topics_logged: whether the model can see the topics, of which `tiring` users tire.
    revenue: a click pays the item's price, and cheap items are clicked more.
    """

    user: User = scanning
    logger: str = "softmax"
    n: int = 50_000
    slots: int = 10
    candidates: int = 30
    catalogue: int = 1009  # prime, so that any stride through it gives distinct candidates
    base: float = -2.8
    intent: float = 0.0
    probabilities: bool = False
    reranked: bool = False
    topics_logged: bool = True
    revenue: bool = False

    def log(self, rng: np.random.Generator) -> Log:
        first, stride = rng.integers(1, self.catalogue, size=(2, self.n, 1))
        ids = np.sort((first + stride * np.arange(self.candidates)) % self.catalogue, axis=1)
        taste = rng.standard_normal((self.n, TASTES))
        intent = self.intent * rng.standard_normal((self.n, 1))
        topics = rng.integers(TOPICS, size=self.catalogue)[ids]
        quality = 0.4 * (rng.gumbel(size=self.catalogue) - 0.58)[ids]
        fit = pick(taste @ rng.normal(0, 0.28, (TASTES, self.catalogue)), ids)
        merit = quality + fit + 0.25 * rng.standard_normal(ids.shape)
        prices = np.ones(ids.shape)
        if self.revenue:
            prices = rng.lognormal(0, 0.6, self.catalogue)[ids]
            merit -= 0.6 * np.log(prices)
        bait = (rng.random(self.catalogue) < 0.04)[ids]
        appeal = sigmoid(self.base + intent + np.exp(0.3 * intent) * (merit - 1.5 * bait))
        scores = self._rankers(merit, bait, ids, topics, rng)
        scores = {name: intent + np.exp(0.3 * intent) * table for name, table in scores.items()}
        if self.probabilities:
            scores = {name: sigmoid(self.base + table) for name, table in scores.items()}

        popularity = quality + 0.6 * rng.standard_normal(self.catalogue)[ids]
        features = [popularity, topics] if self.topics_logged else [popularity]
        features += [prices] if self.revenue else []
        requests = blank(
            np.full(self.n, self.slots),
            context=taste[:, :-1],
            item_ids=ids,
            item_features=np.stack(features, axis=2),
            categorical_features=[1] if self.topics_logged else [],
        )
        logging = LOGGERS[self.logger](scores["live"])
        slates = serve(requests, logging, rng)
        if self.reranked:
            slates = _lift_first(slates, pick(topics, slates.items) == 0)

        def page(items: Array) -> Page:
            return Page(pick(appeal, items), pick(topics, items), intent)

        def value(table: Array) -> float:
            top = np.argsort(-table, axis=1)[:, : self.slots]
            return float((self.user(page(top)) * pick(prices, top)).sum(axis=1).mean())

        clicks = _draw_clicks(self.user, page(slates.items), rng)
        return Log(
            slates.replace(rewards=clicks * pick(prices, slates.items)),
            logging,
            {name: Greedy(table) for name, table in scores.items()},
            {name: value(table) for name, table in scores.items()},
        )

    def _rankers(
        self, merit: Array, bait: Array, ids: Array, topics: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        def error() -> Array:
            by_item = 0.4 * rng.standard_normal(self.catalogue)[ids]
            by_topic = 0.2 * rng.standard_normal(TOPICS)[topics]
            return by_item + by_topic + 0.4 * rng.standard_t(6, ids.shape)

        known, old = merit - 3.5 * bait, error()
        live, better = known + old, known + 0.65 * old + 0.3 * error()
        shown = live >= np.sort(live, axis=1)[:, [-self.slots]]
        return {
            "live": live,
            "better": better,
            "reordered": np.where(shown, better, live - 6),  # the live ranker's own items
            "retrained": known + 0.92 * old + 0.39 * error(),
            "worse": live + 0.7 * error(),
            "baited": better + 5 * bait,  # surfaces poor items that the others bury
        }


def _lift_first(slates: Slates, wanted: Array) -> Slates:
    """Each item keeps the propensity with which it was drawn, as a careless server would log."""
    assert slates.propensities is not None
    lifted = wanted & (wanted.cumsum(axis=1) == 1)
    order = np.argsort(~lifted, axis=1, kind="stable")
    return slates.replace(
        items=pick(slates.items, order), propensities=pick(slates.propensities, order)
    )


WORLDS = {
    "list": Production(),
    "grid": Production(grid, "epsilon", slots=12),
    "trust": Production(trusting, "bucket"),
    "cascade": Production(leaving, slots=20, candidates=60, base=-3.3),
    "variety": Production(tiring, "epsilon"),
    "small-catalogue": Production(leaving, "bucket", slots=8, candidates=24, catalogue=53),
    "revenue": Production(leaving, "epsilon", base=-2.2, revenue=True),
    "rare-clicks": Production(base=-5.0),
    "fixed-cascade": Production(leaving, "fixed"),
    "fixed-grid": Production(grid, "fixed", slots=12),
    "hidden-context": Production(intent=0.7),
    "fixed-hidden-context": Production(logger="fixed", intent=0.7),
    "probabilities": Production(leaving, "bucket", probabilities=True),
    "fixed-probabilities": Production(logger="fixed", probabilities=True),
    "one-choice": Production(choosing),
    "hidden-variety": Production(tiring, topics_logged=False),
    "re-ranker": Production(reranked=True),
}
