"""Lists and their interleaving, against every slate that they can show."""

from collections import Counter, defaultdict
from itertools import product

import numpy as np
import pytest

from ope_core import (
    Greedy,
    InputError,
    Interleave,
    Listed,
    Metric,
    Mixture,
    Slates,
    Softmax,
    draw,
    evaluate,
    plan,
)
from ope_core.policies.exposures import exposures
from ope_core.policies.padding import padded
from ope_core.policies.pairs import PseudoInverse
from ope_core.policies.weights import importance_weights, recompute_propensities

THETA = np.array([1, 0.6, 0.45, 0.4, 0.3, 0.25, 0.2])


def table(lists, slots=None):
    slots = slots or max(map(len, lists))
    return np.array([[*own, *[-1] * (slots - len(own))] for own in lists])


def team_draft(a, b, slots):
    """The chance of each slate, from every sequence of coins."""
    chances, rounds = defaultdict(float), (slots + 1) // 2
    for coins in product([(a, b), (b, a)], repeat=rounds):
        slate = []
        for first, second in coins:
            for team in (first + second, second + first):
                slate += [item for item in team if item not in slate][:1]
        chances[tuple(slate[:slots])] += 0.5**rounds
    return chances


def weights_on(chances, logging, policy):
    """The policy's weights on every slate of one request, and the chances of those slates."""
    slates = Slates(table(list(chances)), {}, weights=list(chances.values()), n_candidates=9)
    log = padded(slates, {"new": policy}, logging)
    slates, possible = recompute_propensities(log.slates, log.logging)
    assert possible.all()
    return importance_weights(slates, log.policies["new"], log.logging), slates


@pytest.mark.parametrize("slots", [1, 2, 5, 7])
def test_interleaving_has_the_chances_and_exposures_of_its_coins(slots):
    rng, requests, slates = np.random.default_rng(slots), [], []
    pairs = [
        ([0, 1, 2], [0, 1, 2]),
        ([0, 1], [0, 1, 2, 3]),
        ([], [3, 1]),
        ([2, 2, 1], [1, 2, 1, 0]),
    ]
    pairs += [
        tuple(rng.permutation(9)[: rng.integers(2, 9)].tolist() for _ in "ab") for _ in range(40)
    ]
    for a, b in pairs:
        chances = team_draft(a, b, slots)
        requests += [(a, b, chances)] * len(chances)
        slates += list(chances)
    policy = Interleave([Listed(table([request[k] for request in requests])) for k in (0, 1)])
    log = Slates(table(slates, slots), {}, n_candidates=9)

    prefixes, marginals = np.ones((2, len(slates), slots))
    exposure = np.zeros((len(slates), 9))
    for row, (slate, (_, _, chances)) in enumerate(zip(slates, requests, strict=True)):
        for slot, item in enumerate(slate):
            tops = (p for other, p in chances.items() if other[: slot + 1] == slate[: slot + 1])
            prefixes[row, slot:] = sum(tops)
            marginals[row, slot] = sum(p for other, p in chances.items() if other[slot] == item)
        for other, p in chances.items():
            exposure[row, list(other)] += p * THETA[: len(other)]
    assert policy.conditionals(log).cumprod(axis=1) == pytest.approx(prefixes)
    assert policy.marginals(log) == pytest.approx(marginals)
    assert exposures(log, policy, THETA[:slots]) == pytest.approx(exposure)


def test_draw_serves_lists_and_interleavings_as_often_as_they_are_declared():
    a, b, n = [0, 1, 2], [1, 3], 20_000
    logger = Mixture([Listed(b), Interleave([Listed(a), Listed(b)])], [0.3, 0.7])
    items, chances = draw(logger, 3, seed=1, request_id=range(n))
    expected = {slate: 0.7 * p for slate, p in team_draft(a, b, 3).items()} | {(1, 3, -1): 0.3}
    counts = Counter(map(tuple, items.tolist()))
    assert {slate: count / n for slate, count in counts.items()} == pytest.approx(
        expected, abs=0.01
    )
    assert chances.prod(axis=1) == pytest.approx([expected[tuple(row)] for row in items])
    assert draw(logger, 3, seed=1, request_id=7)[0].tolist() == items[7].tolist()
    with pytest.raises(InputError, match="longer than the 2 slots"):
        draw(Listed(a), 2)


@pytest.mark.parametrize(
    "lists",
    [
        [(0, 1, 2), (0, 1), (2, 1, 0)],
        [(0, 1, 2), (0, 1, 2), (0, 2)],
        [(0, 0, 1), (0, 1, 0), (0,)],
        [(0, 1), (), (1,)],
    ],
    ids=["a prefix", "equal", "repeats", "empty"],
)
def test_the_weights_give_each_list_its_own_reward_whatever_people_do(lists):
    shares, chances = [0.5, 0.3, 0.2], defaultdict(float)
    for own, share in zip(lists, shares, strict=True):
        chances[own] += share
    chances.pop((), None)  # an empty list leaves no row in a log
    policies = [Listed(np.array(own, dtype=int)) for own in lists]
    reward = {own: at + 1.0 for at, own in enumerate(chances)} | {(): 0.0}
    for own, policy in zip(lists, policies, strict=True):
        w, slates = weights_on(chances, Mixture(policies, shares), policy)
        shown = [
            tuple(row[filled]) for row, filled in zip(slates.items, slates.filled, strict=True)
        ]
        assert slates.weights @ (w.slate * [reward[x] for x in shown]) == pytest.approx(reward[own])
        for family in (w.prefix, w.marginal):
            assert slates.weights @ family == pytest.approx(1)


def test_another_kind_of_policy_is_as_long_as_the_logged_slate_and_counts_once():
    logger = Mixture([Listed([0, 1, 2]), Listed([0, 1])], [0.6, 0.4])
    w, _ = weights_on({(0, 1, 2): 0.6, (0, 1): 0.4}, logger, Greedy(-np.arange(9)))
    assert w.slate == pytest.approx([1, 1])


def test_an_interleaving_beside_a_short_list_fills_its_own_slots():
    a, b = Listed([0, 1]), Listed([1, 2])
    chances = {(0, 1): 0.5} | {s: p / 2 for s, p in team_draft([0, 1], [1, 2], 3).items()}
    w, slates = weights_on(chances, Mixture([a, Interleave([a, b], slots=3)], [1, 1]), a)
    assert slates.propensities.prod(axis=1) == pytest.approx(list(chances.values()))
    assert w.slate == pytest.approx([2, 0, 0])


class Shop:
    """`strict` is the top of `live`, down to nothing at all, and `v2` is a better ranking."""

    def __init__(self, n, shares=(0.5, 0.2, 0.3)):
        rng = np.random.default_rng(0)
        self.appeal = 0.5 * rng.random((n, 8))
        live, v2 = (np.argsort(-rng.normal(self.appeal, sd))[:, :4] for sd in (0.3, 0.1))
        strict = np.where(np.arange(4) < rng.integers(5, size=(n, 1)), live, -1)
        self.lists = {"live": live, "v2": v2, "strict": strict}
        shown = np.stack([live, v2, strict])[rng.choice(3, n, p=shares), np.arange(n)]
        self.logged = shown[:, 0] >= 0
        clicks = rng.random(shown.shape) < self.rates(shown)
        self.slates = Slates(shown[self.logged], clicks[self.logged])
        self.policies = {name: Listed(own[self.logged]) for name, own in self.lists.items()}
        self.logger = Mixture(list(self.policies.values()), shares)

    def rates(self, items):
        return np.take_along_axis(self.appeal, items, axis=1) * THETA[:4] * (items >= 0)

    def value(self, name):
        return self.rates(self.lists[name]).sum(axis=1).mean()


@pytest.mark.parametrize("q_model", ["default", "paper"])
def test_every_estimator_finds_what_shorter_and_empty_lists_earn(q_model):
    shop = Shop(6000)
    found = evaluate(shop.slates, shop.policies, shop.logger, q_model, baseline="live")
    assert [result.verdict for result in found.values()] == ["inconclusive", "better", "worse"]
    assert (found["strict"].check.by, found["strict"].check.status) == ("served", "confirmed")
    for name, result in found.items():
        assert {"ips", "iips", "rips", "snips", "cdr", "dm", "pbm", "pbm_dr"} <= set(result)
        for estimator in set(result) - ({"dm", "cdr"} if q_model == "paper" else set()):
            own = result[estimator]
            assert abs(own.value - shop.value(name)) < min(3 * own.se, 0.07), (name, estimator)


def test_a_reward_of_the_whole_slate_is_estimated_too():
    shop = Shop(6000)
    metrics = {"total": Metric(level="slate")}
    slates = shop.slates.replace(rewards=shop.slates.rewards["reward"].sum(axis=1))
    found = evaluate(slates, shop.policies, shop.logger, metrics=metrics, baseline="live")
    for name, estimator in product(found, ["recommended", "ips", "pi"]):
        own = found[name][estimator]
        assert abs(own.value - shop.value(name)) < min(3 * own.se, 0.07), (name, estimator)


def test_a_list_longer_than_any_slate_is_unsupported():
    shop = Shop(2000)
    live = shop.policies["live"].items
    deep = Listed(np.hstack([live, live[:, :2]]))
    policies = {"live": shop.policies["live"], "deep": deep}
    found = evaluate(shop.slates, policies, shop.logger, baseline="live", accept="model")["deep"]
    assert found.verdict == "unsupported"
    assert "below position 4" in " ".join(found.reasons)


@pytest.mark.parametrize("declared", [(1, 1, 1), (0.6, 0.1, 0.3), (0.4, 0.3, 0.3)])
def test_wrong_shares_give_no_verdict(declared):
    shop = Shop(6000)
    logger = Mixture(list(shop.policies.values()), declared)
    found = evaluate(shop.slates, shop.policies, logger, baseline="live")
    assert {result.verdict for result in found.values()} == {"unsupported"}


def test_a_slate_that_is_only_the_top_of_a_list_is_none_of_the_lists():
    slates = Slates([[0, 1, 2], [0, 1, -1]] * 50, np.ones((100, 3)))
    found = evaluate(slates, {"a": Listed([0, 1, 2])}, Listed([0, 1, 2]), estimators=["ips"])["a"]
    assert "50 slates (50.0%) were left out" in " ".join(found.reasons)


def test_a_plan_prices_serving_a_list_and_shuffling_the_live_one():
    shop = Shop(3000, shares=(1, 0, 0))
    designs = {d.name: d for d in plan(shop.slates, shop.policies, baseline="live", budget=0.05)}
    assert designs["serve candidates"].half_width["v2"] < 0.3
    assert designs["serve candidates"].lifts["strict"] == pytest.approx(-0.4, abs=0.1)
    (live, _), (shuffled, share) = designs["shuffle the top"].parts
    assert (np.sort(shuffled.policy.items) == np.sort(live.policy.items)).all()
    items, _ = draw(designs["shuffle the top"].policy, 4, seed=0)
    changed = (items != live.policy.items).any(axis=1).mean()
    assert changed == pytest.approx(share * 23 / 24, abs=0.03)


@pytest.mark.parametrize(
    ("make", "says"),
    [
        (lambda: Listed([[0, -1, 1]]), "no gap"),
        (lambda: Listed([[0], [1]]), "2 lists for 1 slates"),
        (lambda: Listed([0, 5]), "below the number of candidates"),
        (lambda: Listed([0, 2]), "must be candidates"),
        (lambda: Interleave([Listed([0]), Softmax([1, 2, 3])]), "do not draw at random"),
        (lambda: Interleave([Listed([0])]), "takes two"),
    ],
)
def test_bad_lists_are_refused(make, says):
    slates = Slates([[0, 1]], [[1, 0]], [[1, 1]], candidates=[True, True, False])
    with pytest.raises(InputError, match=says):
        evaluate(slates, {"new": make()})


def test_the_pseudo_inverse_of_a_few_lists_is_that_of_the_full_matrix():
    lists, shares = [(0, 1, 2), (0, 1), (2, 1, 0), (0, 1, 2)], [0.4, 0.3, 0.2, 0.1]
    logger = Mixture([Listed(own) for own in lists], shares)
    log = padded(Slates(table(lists), {}), {"new": Listed([2, 1])}, logger)
    pairs = np.eye(4)[table([*lists, (2, 1)])].reshape(5, -1)  # -1 reads the empty item
    expected = pairs[4] @ np.linalg.pinv(pairs[:4].T * shares @ pairs[:4]) @ pairs[:4].T
    found = PseudoInverse(log.slates, log.logging).weights(log.policies["new"])
    assert found == pytest.approx(expected, abs=1e-6)


def test_logged_propensities_get_the_chance_of_an_ending_from_the_logger():
    logger = Mixture([Listed([0, 1, 2]), Listed([0, 1])], [0.6, 0.4])
    items, propensities = draw(logger, 3, seed=0, request_id=range(20))
    log = padded(Slates(items, {}, propensities), {}, logger)
    assert log.slates.propensities[:, 2] == pytest.approx(np.where(items[:, 2] < 0, 0.4, 0.6))


def test_a_log_of_viewed_slots_takes_only_lists_that_fill_them():
    slates = Slates([[0, 1, 2], [0, -1, -1]], np.ones((2, 3)), viewed_only=True)
    full = Listed([0, 1, 2])
    assert evaluate(slates, {"a": full}, full, estimators=["ips"])["a"]["ips"].value == 2
    with pytest.raises(InputError, match="every list must fill the slots"):
        evaluate(slates, {"a": Listed([0, 1])}, full)


def test_a_new_source_of_items_has_no_verdict_until_its_list_is_served():
    rng, n = np.random.default_rng(0), 4000
    live, explored = (np.argsort(rng.random((n, 5)))[:, :3] for _ in range(2))
    added = np.column_stack([np.full(n, 5), live[:, :2]])
    lists = {"live": Listed(live), "explored": Listed(explored), "added": Listed(added)}
    for shares, verdict in (([0.8, 0.2, 0], "unsupported"), ([0.8, 0.1, 0.1], "better")):
        logger = Mixture(list(lists.values()), shares)
        items, _ = draw(logger, 3, seed=0)
        clicks = rng.random(items.shape) < THETA[:3] * np.where(items == 5, 0.5, 0.2)
        found = evaluate(Slates(items, clicks), lists, logger, baseline="live")
        assert found["added"].verdict == verdict
