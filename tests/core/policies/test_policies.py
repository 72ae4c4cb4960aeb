"""Policies against a plain enumeration of every slate."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ope_core.data.slates import Slates
from ope_core.errors import InputError
from ope_core.policies import Greedy, Logged, Mixture, Policy, PositionTable, Softmax, Uniform


def logged(items, **options):
    return Slates(items, np.zeros(np.shape(items)), **options)


def reference(case, prefix):
    """{item: probability} for the next slot, from the definitions."""
    scores, slot = case["scores"], len(prefix)
    if slot in case["pins"]:
        return {case["pins"][slot]: 1.0}
    pool = [a for a in range(len(scores)) if case["exists"][a]]
    if not case["repeats"]:
        pool = [a for a in pool if a not in case["pins"].values()]
    pool.sort(key=lambda a: (-scores[a], a))
    left = [a for a in pool if case["repeats"] or a not in prefix]
    left = [a for a in left if case["eligible"] is None or case["eligible"][slot][a]]
    left = [a for a in left if a in pool[: case["top_k"]]] or left[:1]
    if case["epsilon"] is not None:
        return {
            a: case["epsilon"] / len(left) + (1 - case["epsilon"]) * (a == left[0]) for a in left
        }
    masses = {a: math.exp((scores[a] - scores[left[0]]) / 0.7) for a in left}
    return {a: mass / sum(masses.values()) for a, mass in masses.items()}


@st.composite
def cases(draw):
    width, slots = draw(st.integers(2, 5)), draw(st.integers(1, 4))
    score = st.sampled_from([0.0, 0.0, 1.0, -0.4, 2.5, 30.0, 1e4, 1e4 + 1, -1e4])
    mostly = st.lists(st.sampled_from([True, True, True, False]), min_size=width, max_size=width)
    return {
        "slots": slots,
        "scores": draw(st.lists(score, min_size=width, max_size=width)),
        "exists": draw(mostly),
        "eligible": draw(st.none() | st.none() | st.lists(mostly, min_size=slots, max_size=slots)),
        "epsilon": draw(st.none() | st.sampled_from([0.0, 0.3, 1.0])),
        "repeats": draw(st.booleans()),
        "top_k": draw(st.none() | st.integers(1, 4)),
        "pins": draw(st.dictionaries(st.integers(0, slots - 1), st.just(1), max_size=1)),
    }


def build(case):
    """The policy, every slate (also impossible ones), and their conditionals by the reference."""
    choices = [
        [case["pins"][slot]] if slot in case["pins"] else range(len(case["scores"]))
        for slot in range(case["slots"])
    ]
    items = np.array(list(itertools.product(*choices)))
    eligible = None if case["eligible"] is None else [case["eligible"]] * len(items)
    slates = logged(items, candidates=case["exists"], eligible=eligible, pinned=case["pins"])
    scores = np.where(case["exists"], case["scores"], np.nan)
    options = {"repeats": case["repeats"], "top_k": case["top_k"]}
    if case["epsilon"] is None:
        policy = Softmax(scores, 0.7, **options)
    else:
        policy = Greedy(scores, case["epsilon"], **options)
    p = [
        [reference(case, row[:i]).get(a, 0.0) for i, a in enumerate(row)] for row in items.tolist()
    ]
    return policy, slates, np.array(p)


def enumerated_marginals(case):
    table, prefixes = np.zeros((case["slots"], len(case["scores"]))), {(): 1.0}
    for slot in range(case["slots"]):
        prefixes = {
            (*prefix, a): chance * p
            for prefix, chance in prefixes.items()
            for a, p in (reference(case, prefix) or {-1: 1.0}).items()
        }
        for prefix, chance in prefixes.items():
            table[slot, prefix[-1]] += chance * (prefix[-1] >= 0)
    return table


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(cases())
def test_scored_policies_agree_with_enumeration(case):
    policy, slates, expected = build(case)
    np.testing.assert_allclose(policy.conditionals(slates), expected, atol=1e-9)
    last = policy.distribution(slates, slates.items[:, :-1])
    shown = last[np.arange(len(slates)), slates.items[:, -1]]
    np.testing.assert_allclose(shown, expected[:, -1], atol=1e-9)
    if case["eligible"] is not None and not case["repeats"]:
        assert policy.marginals(slates) is None
        return
    table = enumerated_marginals(case)
    marginals = table[np.arange(case["slots"]), slates.items]
    np.testing.assert_allclose(policy.marginals(slates), marginals, atol=1e-7)
    everything = policy.position_distribution(slates.take([0]), case["slots"] - 1)
    np.testing.assert_allclose(everything[0], table[-1], atol=1e-7)


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(cases())
def test_rollouts_follow_the_conditionals(case):
    policy, slates, conditionals = build(case)
    n = 4000
    uniforms = np.random.default_rng(0).random((n, case["slots"]))
    drawn = policy.sample(slates.take(np.zeros(n, dtype=int)), uniforms)
    seen = (drawn[:, None] == slates.items).all(axis=2).mean(axis=0)
    p = conditionals.prod(axis=1)
    assert (np.abs(seen - p) <= 5 * np.sqrt(p / n) + 1e-9 + (p > 0) / n).all()


POLICIES = [
    Softmax,
    lambda s: Softmax(s, 0.02),
    lambda s: Softmax(s, top_k=4),
    lambda s: Greedy(s, 0.3),
    lambda s: Greedy(s, 0.3, repeats=True),
    lambda s: Uniform(),
    lambda s: Mixture([Softmax(s), Greedy(-s)], [1, 2]),
]


@pytest.mark.parametrize("make", POLICIES)
def test_a_slates_numbers_do_not_depend_on_its_batch_or_padding(make):
    rng = np.random.default_rng(1)
    scores, uniforms = rng.normal(size=(20, 9)), rng.random((20, 5))
    widths, lengths = rng.integers(5, 10, 20), rng.integers(1, 6, 20)
    order = rng.permuted(np.tile(np.arange(5), (20, 1)), axis=1)
    items = np.where(np.arange(5) < lengths[:, None], order, -1)
    batch = logged(items, candidates=np.arange(9) < widths[:, None], pinned=[1])

    def numbers(policy, slates, u):
        return np.stack(
            [policy.conditionals(slates), policy.marginals(slates), policy.sample(slates, u)]
        )

    together = numbers(make(scores), batch, uniforms)
    for i, (width, length) in enumerate(zip(widths, lengths, strict=True)):
        alone = logged(items[[i], :length], n_candidates=width, pinned=[1])
        own = numbers(make(scores[[i], :width]), alone, uniforms[[i], :length])
        np.testing.assert_allclose(own[:, 0], together[:, i, :length], rtol=1e-10, atol=1e-15)
        assert (together[:2, i, length:] == 1).all() and (together[2, i, length:] == -1).all()


@pytest.mark.parametrize("make", POLICIES)
def test_slot_level_rows_get_the_marginals_of_whole_slates(make):
    policy = make(np.random.default_rng(2).normal(size=6))
    whole = logged([[3, 0, 5, 1]], n_candidates=6)
    slots = logged(whole.items.T, positions=range(4), n_candidates=6)
    np.testing.assert_allclose(policy.marginals(slots).T, policy.marginals(whole), atol=1e-7)
    np.testing.assert_allclose(policy.position_distribution(slots).sum(axis=1), 1, atol=1e-7)
    assert policy.conditionals(slots) is None


def test_a_policy_can_be_used_again_on_other_candidates():
    policy = Softmax(np.zeros((2, 4)), repeats=True)
    for exists, expected in (([1, 1, 1, 1], 1 / 4), ([1, 1, 0, 0], 1 / 2)):
        slates = logged([[0], [1]], candidates=exists)
        np.testing.assert_allclose(policy.take([1]).conditionals(slates.take([1])), expected)
        np.testing.assert_allclose(policy.conditionals(slates), expected)


def test_uniform_marginal_is_a_third_for_three_items_and_two_slots():
    np.testing.assert_allclose(Uniform().marginals(logged([[0, 1]], n_candidates=3)), 1 / 3)


@pytest.mark.parametrize(("width", "slots"), [(50, 5), (50, 50), (2000, 40)])
def test_marginals_of_slates_too_many_to_enumerate(width, slots):
    """Two tiers of equal items have a closed recursion on how many of the upper tier are gone."""
    upper, mass = width // 5, math.exp(2.0)
    gone, expected = {0: 1.0}, []
    for slot in range(slots):
        after, chance = {}, 0.0
        for k, p in gone.items():
            up = (upper - k) * mass / ((upper - k) * mass + width - upper - (slot - k))
            chance += p * up
            for count, q in ((k + 1, up), (k, 1 - up)):
                if q > 0:
                    after[count] = after.get(count, 0.0) + p * q
        gone = after
        expected.append(chance / upper)
    policy = Softmax(np.where(np.arange(width) < upper, 2.0, 0.0))
    marginals = policy.marginals(logged(np.zeros((1, slots))))
    np.testing.assert_allclose(marginals[0], expected, atol=1e-7)


def test_forty_slots_of_far_apart_scores_neither_overflow_nor_underflow():
    scores = np.repeat(np.linspace(1e4, -1e4, 20), 2)
    slates, policy = logged([np.arange(40)]), Softmax(scores)
    np.testing.assert_allclose(policy.conditionals(slates)[0], [0.5, 1] * 20)
    np.testing.assert_allclose(policy.marginals(slates), 0.5, atol=1e-7)
    drawn = policy.sample(slates, np.full((1, 40), 0.7))
    assert (drawn[0] // 2).tolist() == (np.arange(40) // 2).tolist()


def test_a_mixture_draws_one_component_for_the_whole_slate():
    parts = [Softmax([1.0, 0.0, -1.0, 0.5]), Greedy([0, 1, 2, 3]), Uniform()]
    shares, mixture = np.array([0.5, 0.3, 0.2]), Mixture(parts, [5, 3, 2])
    slates = logged(list(itertools.permutations(range(4), 3)), n_candidates=4)
    p = shares @ [part.conditionals(slates).prod(axis=1) for part in parts]
    conditionals = mixture.conditionals(slates)
    np.testing.assert_allclose(conditionals.prod(axis=1), p)
    last = mixture.distribution(slates, slates.items[:, :2])
    np.testing.assert_allclose(last[np.arange(24), slates.items[:, 2]], conditionals[:, 2])
    same_item = slates.items[:, None] == slates.items
    np.testing.assert_allclose(mixture.marginals(slates), np.einsum("ijl,j->il", same_item, p))
    uniforms = np.random.default_rng(0).random((20_000, 3))
    drawn = mixture.sample(slates.take(np.zeros(20_000, dtype=int)), uniforms)
    np.testing.assert_allclose((drawn[:, None] == slates.items).all(2).mean(0), p, atol=0.01)


def test_a_mixture_is_defined_after_a_prefix_that_it_would_never_show():
    mixture = Mixture([Greedy([3, 2, 1]), Greedy([2, 3, 1])], [1, 3])
    np.testing.assert_allclose(mixture.conditionals(logged([[2, 0]])), [[0, 0.25]])


def test_a_position_table_gives_conditionals_only_for_independent_slots():
    table, slates = [[0.5, 0.3, 0.2], [0.1, 0.1, 0.8]], logged([[0, 2], [1, -1]])
    expected = [[0.5, 0.8], [0.3, 1]]
    np.testing.assert_allclose(PositionTable(table).marginals(slates), expected)
    np.testing.assert_allclose(PositionTable([table] * 2, True).conditionals(slates), expected)
    assert PositionTable(table).conditionals(slates) is None
    assert PositionTable(table).sample(slates, np.zeros((2, 2))) is None
    slots = logged([[2], [0]], positions=[1, 0], candidates=[1, 0, 1])
    np.testing.assert_allclose(PositionTable(table).marginals(slots), [[8 / 9], [5 / 7]])


def test_logged_probabilities_follow_their_rows_and_know_nothing_else():
    slates, policy = logged([[0, 2], [1, -1]]), Logged([[0.5, 0.0], [0.3, np.nan]])
    assert policy.take([1]).conditionals(slates.take([1])).tolist() == [[0.3, 1.0]]
    assert policy.marginals(slates) is None
    assert policy.distribution(slates, slates.items[:, :1]) is None
    assert policy.sample(slates, np.zeros((2, 2))) is None


def test_a_subclass_needs_one_method():
    class Neighbours(Policy):
        def next_item(self, slates, prefix, allowed):
            return np.where(np.abs(np.arange(4) - prefix[:, -1:].sum(1)[:, None]) == 1, 3.0, 1.0)

    slates = logged([[1, 2, 3]], n_candidates=4, pinned=[2])
    np.testing.assert_allclose(Neighbours().conditionals(slates), [[3 / 5, 1 / 2, 1]])
    assert Neighbours().sample(slates, np.array([[0.99, 0.99, 0.0]])).tolist() == [[2, 1, 3]]


@pytest.mark.parametrize(
    ("make", "says"),
    [
        (lambda: Softmax([0, 1, 2], 0), "temperature"),
        (lambda: Softmax([0, 1, 2], np.nan), "temperature"),
        (lambda: Greedy([0, 1, 2], np.nan), "epsilon"),
        (lambda: Greedy([0, 1, 2], top_k=0), "top_k"),
        (lambda: Softmax([0, np.nan, 2]), r"scores\[0, 1\] is nan"),
        (lambda: Softmax([0, 1]), "2 candidates"),
        (lambda: Softmax(np.zeros((2, 3))), "scores has shape"),
        (Uniform, "n_candidates"),
        (lambda: Mixture([Uniform()], [0]), "weight above 0"),
        (lambda: PositionTable([[0.5, 0.5, 0]]), "has 1 positions"),
        (lambda: PositionTable([[0.5, 0.2, 0]] * 2), "sum of a position"),
        (lambda: Logged(marginal=[[0.5, 2]]), "probabilities in"),
    ],
)
def test_bad_policies_are_named(make, says):
    with pytest.raises(InputError, match=says):
        make().marginals(logged([[0, 2]]))
