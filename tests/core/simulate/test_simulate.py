"""Each world's stated truth is what its own users do."""

import gzip

import numpy as np
import pytest

from ope_core import InputError, Metric, Softmax
from ope_core.simulate import paper
from ope_core.simulate.accuracy import count_verdicts, summarise
from ope_core.simulate.feed import Feed
from ope_core.simulate.ltr import Judgements
from ope_core.simulate.shop import Shop
from ope_core.simulate.study import Row, Setting, replicate


def assert_mean(samples, expected):
    assert abs(samples.mean() - expected) < 4 * samples.std() / len(samples) ** 0.5


def assert_truthful(trial):
    slates = trial.slates
    rewards = slates.rewards["reward"].sum(axis=1)
    w = (trial.target.conditionals(slates) / slates.propensities).prod(axis=1)
    target, logger = trial.population()
    assert_mean(rewards, logger)
    assert_mean(w * (rewards - trial.value), 0)
    assert trial.value == pytest.approx(target, rel=0.03)


@pytest.mark.parametrize("generator", [paper.text_world, paper.code_world])
@pytest.mark.parametrize("interaction", paper.INTERACTIONS)
def test_the_papers_worlds(generator, interaction):
    rng = np.random.default_rng(0)
    assert_truthful(generator(3, "standard", interaction, rng).trial(20_000, 0.2, rng))


def test_the_texts_decay_by_hand():
    world = paper.text_world(3, "cascade", "decay", np.random.default_rng(1))
    rates = world._click_rates(np.array([[1.0, 2.0, 3.0, 0, 0]]), np.array([[0, 1, 2]]))
    assert np.log(rates / (1 - rates))[0] == pytest.approx([1, 2 - 1 / 2, 3 - 2 / 2 - 1 / 3])


def test_the_feed():
    rng = np.random.default_rng(2)
    trial = Feed(rng).trial(15_000, 5, rng)
    clicks = trial.slates.rewards["reward"]
    assert_truthful(trial)
    assert 0.02 < clicks.mean() < 0.04
    assert clicks.sum(axis=1).max() == 1  # users leave after a click
    assert (np.diff(trial.slates.item_ids, axis=1) > 0).all()


def test_the_shop():
    rng, shop = np.random.default_rng(3), Shop(3)
    requests = shop.requests(20_000, rng)
    values = {}
    for name, scores in requests.scores.items():
        values[name] = shop.true_value(requests, Softmax(scores), Metric("revenue"))
        served = shop.serve(requests, Softmax(scores), rng)
        assert_mean(served.rewards["revenue"].sum(axis=1), values[name])
    assert values["worse"] < values["live"] < values["better"]


def test_real_features_from_either_kind_of_svmlight_file(tmp_path):
    rng = np.random.default_rng(4)
    x = rng.random((240, 3))
    rows = [(int(4 * a), f"1:{a} 2:{b} 3:{c}") for a, b, c in x]
    (tmp_path / "a").write_text("".join(f"{y} qid:{i // 8} {f}\n" for i, (y, f) in enumerate(rows)))
    (tmp_path / "b.gz").write_bytes(gzip.compress("".join(f"{y} {f}\n" for y, f in rows).encode()))
    with pytest.raises(InputError, match=r"b\.query"):
        Judgements.read(tmp_path / "b.gz")
    (tmp_path / "b.query").write_text("8\n" * 30)
    a, b = (Judgements.read(tmp_path / name) for name in ("a", "b.gz"))
    assert np.array_equal(a.documents, b.documents)
    assert_truthful(a.trial(20_000, 3, rng))


def test_a_seed_repeats_and_another_differs():
    setting = Setting("code", n=250, slots=None, recommended=False)
    (first,), (again,), (other,) = (replicate(setting, seed) for seed in (0, 0, 1))
    assert first == again and first.truth != other.truth


def test_the_summary_by_hand():
    def run(error, lift, verdict):
        estimates = {"cdr": [2 * error, -9, 9], "recommended": [error, error - 2, error + 2]}
        return Row("world", 0, "target", 0, estimates, verdict, 0, -lift, [1, 0.5, 2], "cascade")

    runs = [run(1, 0, "better"), run(-1, -1, "worse"), run(5, 1, "better")]
    runs[0].estimates["snrips"] = [0, -1, 1]  # undefined in the other runs
    summary = summarise(runs)
    assert list(summary["estimators"]) == ["cdr", "recommended"]
    figures = {
        name: f["value"]
        for name, f in summary["estimators"]["recommended"].items()
        if name != "mse"
    }
    assert figures == pytest.approx(
        {"relative_mse": 0.25, "coverage": 2 / 3, "width": 2 / 1.959964 / 3}
    )
    assert (summary["false_better"]["value"], summary["false_better"]["of"]) == (0.5, 2)
    assert summary["lift_coverage"]["value"] == pytest.approx(1 / 3)


def test_the_counts_of_verdicts_by_hand():
    def row(policy, value, lift, verdict):
        interval = [lift, lift - 1, lift + 1]
        return Row("world", 0, policy, value, {}, verdict, value, 10, interval, ab_test=4)

    rows = [
        row("better", 12, 2.5, "better"),
        row("worse", 9, 1.5, "better"),
        row("reordered", 11, 9, "unsupported"),
        row("baited", 5, 0, "inconclusive"),
    ]
    counts = {"candidates": 4, "clear": 3, "called": 1, "wrong": 1, "judged": 3, "covered": 1}
    assert count_verdicts(rows) == pytest.approx(counts | {"width": 0.25, "error": 0.15})
