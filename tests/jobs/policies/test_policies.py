"""Every kind of policy in one night, each against a plain loop."""

from datetime import timedelta
from operator import itemgetter

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeRegressor

from ope_jobs.store.tracking import connect
from tests.jobs.logs import (
    DAY,
    NOON,
    configure,
    looped_rips,
    row,
    softmax_log,
    softmax_of,
    stored_result,
    value,
    write,
    write_softmax,
)
from tests.jobs.policies.models import register, save

CLASSES = """
from ope_core import Policy

class Cheap(Policy):
    def __init__(self, price, power):
        self.masses = price ** -power

    def next_item(self, slates, prefix, allowed):
        return self.masses

class Broken(Policy):
    def next_item(self, slates, prefix, allowed):
        raise RuntimeError("out of order")
"""


@pytest.mark.usefixtures("in_workers")
def test_every_kind_matches_a_loop_and_a_failing_one_stops_no_other(ope, tmp_path):
    shown, listed = softmax_log(150)
    shown["theirs"] = shown["propensity"] / 2
    listed["gappy"] = listed["new"].where(listed["slate_id"] != "r0-0")
    items = sorted(set(listed["item"]))
    shares = np.arange(1, 21) / 210
    table = pd.concat(
        pd.DataFrame({"item": items, "position": at, "probability": shares}) for at in (1, 2, 3)
    )
    table.to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "mine.py").write_text(CLASSES)
    version = register(tmp_path / "v1", 0.3)
    connect().set_registered_model_alias("ranker", "champion", version)
    pickled = register(tmp_path / "v2", 0.3, "cloudpickle")
    new, mine = {"kind": "softmax", "score": "new"}, {"kind": "python", "file": "mine.py"}
    policies = {
        "grid": new | {"temperature": [0.5, 2]},
        "top": new | {"top_k": 4},
        "mix": {"kind": "mixture", "of": [new | {"weight": 3}, {"kind": "uniform"}]},
        "model": {"kind": "softmax", "model": "models:/ranker@champion"},
        "table": {"kind": "table", "probabilities": {"path": "table.csv"}},
        "logged": {"kind": "logged", "conditional": "theirs"},
        "class": mine | {"class": "mine:Cheap", "inputs": ["price"], "args": {"power": 2}},
        "gappy": {"kind": "softmax", "score": "gappy"},
        "broken": mine | {"class": "mine:Broken"},
        "absent": {"kind": "softmax", "model": "models:/ranker@nobody"},
        "trusted": {"kind": "softmax", "model": f"models:/ranker/{pickled}", "allow_code": True},
        "pickled": {"kind": "softmax", "model": f"models:/ranker/{pickled}"},
    }
    run = ope(
        "run", write_softmax(tmp_path, shown, listed, policies=policies), "--date", DAY, "--json"
    )
    assert run.status == 0, run.err
    result = run.json

    def rips(chance, slots=shown):
        return looped_rips(slots, listed, chance)

    def top(left, item):
        dropped = listed[listed["slate_id"] == left["slate_id"].iloc[0]].nsmallest(1, "new")["item"]
        return softmax_of(lambda c: c["new"].mask(c.index.isin(dropped), -np.inf))(left, item)

    by_new = softmax_of(lambda c: c["new"])
    expected = {
        "grid temperature=0.5": rips(softmax_of(lambda c: c["new"], 0.5)),
        "grid temperature=2.0": rips(softmax_of(lambda c: c["new"], 2)),
        "top": rips(top),
        "mix": 0.75 * rips(by_new) + 0.25 * rips(lambda left, _: 1 / len(left)),
        "model": rips(softmax_of(lambda c: 0.3 * c["price"])),
        "logged": (shown["click"] * 0.5 ** shown["position"]).sum() / 150,
        "class": rips(softmax_of(lambda c: -2 * np.log(c["price"]))),
        "gappy": rips(by_new, shown[shown["slate_id"] != "r0-0"]),
    }
    expected["trusted"] = expected["model"]
    assert {name: value(result, policy=name) for name in expected} == pytest.approx(expected)
    first = shown[shown["position"] == 1].merge(listed)
    mass = listed.assign(share=listed["item"].map(dict(zip(items, shares, strict=True))))
    mass["share"] /= mass.groupby("slate_id")["share"].transform("sum")
    first = first.merge(mass)
    mean_weight = row(result, "policies", policy="table")["support"][0]["mean_weight"]
    assert mean_weight == pytest.approx((first["share"] / first["propensity"]).mean(), rel=1e-5)
    assert row(result, "omitted", policy="table", estimator="rips")
    assert row(result, "policies", policy="model")["sources"][0]["uri"] == "models:/ranker/1"
    assert not row(result, "checks", policy="gappy", name="missing_scores_warning")["passed"]
    for name, says in {
        "broken": "out of order",
        "absent": "nobody",
        "pickled": "allow_code",
    }.items():
        verdict = row(result, "verdicts", policy=name)
        assert verdict["verdict"] == "unsupported"
        assert says in verdict["reasons"][0]


def test_a_lift_over_the_baseline_is_taken_on_the_slates_that_both_can_score(ope, tmp_path):
    shown, listed = softmax_log(300)
    listed["base"] = (listed["live"] / 2).where(listed["slate_id"] != "r0-0")
    listed["gappy"] = listed["new"].where(listed["slate_id"] != "r0-1")
    policies = {name: {"kind": "softmax", "score": name} for name in ("new", "gappy", "base")}
    path = write_softmax(tmp_path, shown, listed, policies=policies, baseline="base")
    result = ope("run", path, "--date", DAY, "--json").json
    for name, lost in (("new", ["r0-0"]), ("gappy", ["r0-0", "r0-1"])):
        kept = shown[~shown["slate_id"].isin(lost)]
        own, base = (looped_rips(kept, listed, softmax_of(itemgetter(c))) for c in (name, "base"))
        found = row(result, "estimates", policy=name, estimator="rips")
        assert (found["value"], found["lift"]) == pytest.approx((own, own - base))


def test_a_logged_policy_needs_no_candidates(ope, tmp_path):
    shown, _ = softmax_log(600)
    policies = {"same": {"kind": "logged", "conditional": "theirs"}}
    write(tmp_path, shown.assign(theirs=shown["propensity"]), policies=policies)
    result = ope("run", configure(tmp_path, pool=None), "--date", DAY, "--json").json
    assert result["status"] == "ok"
    assert value(result, policy="same") == pytest.approx(shown["click"].sum() / 600)


def test_a_moved_alias_starts_a_new_series_unless_it_has_one_by_name(ope, tmp_path):
    nights = [softmax_log(60, seed, NOON + pd.Timedelta(days=seed)) for seed in (0, 1)]
    shown, listed = (pd.concat(tables) for tables in zip(*nights, strict=True))
    shown.loc[shown["slate_id"].str.startswith("r1"), "device"] = "a category of its own"
    policies = {
        "model": {"kind": "softmax", "model": "models:/ranker@champion"},
        "flat": {"kind": "uniform"},
        "daily": {"kind": "softmax", "model": "models:/ranker@champion", "series": "daily"},
    }
    path = write_softmax(tmp_path, shown, listed, policies=policies)
    days = [DAY, DAY + timedelta(days=1)]
    for day, slope in zip(days, (0.3, -0.2), strict=True):
        version = register(tmp_path / str(day), slope)
        connect().set_registered_model_alias("ranker", "champion", version)
        assert ope("run", path, "--date", day).status == 0
    result = stored_result(path, *days)
    assert [len(policy["nights"]) for policy in result["policies"]] == [1, 2, 2]
    latest = looped_rips(nights[1][0], listed, softmax_of(lambda c: -0.2 * c["price"]))
    assert value(result, policy="model") == pytest.approx(latest)

    def outdated(policy):
        review = ope("review", path, "--date", days[1], "--require", policy, "--json").json
        return row(review, "decisions", policy=policy)["outdated"]

    assert outdated("model") is None
    connect().set_registered_model_alias("ranker", "champion", register(tmp_path / "third", 1))
    assert "its model, table or file changed" in outdated("model")
    assert outdated("daily") is None


def test_a_classifier_ranks_by_its_probabilities_and_a_null_costs_only_its_slate(ope, tmp_path):
    shown, listed = softmax_log(150)
    listed["stock"] = (listed["new"] * 3).round().astype("Int64")
    listed["fresh"] = (listed["price"] > 5).astype("boolean")
    inputs = listed[["stock", "fresh", "price"]].astype({"stock": int, "fresh": bool})
    classifier = LogisticRegression().fit(inputs, listed["new"] + listed["live"] / 4 > 0)
    listed["p"] = classifier.predict_proba(inputs)[:, 1]
    for slate, column in enumerate(inputs):
        listed.loc[5 * slate, column] = None
    labels = DecisionTreeRegressor(max_depth=1).fit(inputs, inputs["fresh"].astype(int))
    models = {
        "plain": save(tmp_path / "a", classifier, inputs),
        "pickled": save(tmp_path / "b", classifier, inputs, "cloudpickle"),
        "labels": save(tmp_path / "c", labels, inputs),
    }
    policies = {
        name: {"kind": "softmax", "temperature": 0.5, "model": f"models:/ranker/{version}"}
        | {"allow_code": name == "pickled"}
        for name, version in models.items()
    }
    path = write_softmax(tmp_path, shown, listed, policies=policies, pool={"features": [*inputs]})
    result = ope("run", path, "--date", DAY, "--json").json
    complete = shown[~shown["slate_id"].isin(["r0-0", "r0-1", "r0-2"])]
    expected = looped_rips(complete, listed, softmax_of(lambda c: c["p"], 0.5))
    for name in ("plain", "pickled"):
        assert value(result, policy=name) == pytest.approx(expected)
        assert row(result, "checks", policy=name, name="missing_scores")["observed"] == 3 / 150
        verdict = row(result, "verdicts", policy=name)  # 2% is past the limit on missing scores
        assert (verdict["verdict"], "lack" in verdict["reasons"][0]) == ("unsupported", True)
    assert "cannot rank" in row(result, "policies", policy="labels")["failure"]
