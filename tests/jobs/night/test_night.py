"""Whole nights through the command, against hand-computed values and plain loops."""

import json

import numpy as np
import pandas as pd
import pytest

from ope_jobs.store.tracking import connect
from tests.jobs.logs import (
    DAY,
    NOON,
    base_log,
    catalogue,
    configure,
    looped_rips,
    row,
    softmax_log,
    softmax_of,
    value,
    write,
    write_softmax,
)


def live_runs():
    client = connect()
    return client.search_runs([client.get_experiment_by_name("test").experiment_id])


def tokens(home):
    manifests = (home / "store/test" / str(DAY)).glob("*.json")
    return {path.stem: json.loads(path.read_text())["folder"] for path in manifests}


def test_the_base_log_gives_the_hand_computed_values(ope, tmp_path):
    policies = {
        "new": {"kind": "softmax", "score": "score"},
        "top": {"kind": "greedy", "score": "score"},
    }
    path = write(tmp_path / "in", base_log().iloc[[3, 0, 2, 1]], policies=policies)
    before = sorted(path.parent.iterdir())
    result = ope("run", path, "--date", DAY, "--json").json
    assert [value(result, name) for name in ("rips", "ips")] == pytest.approx([1.35, 1.35])
    assert value(result, policy="top") == pytest.approx(1.5)
    assert "marginal" in row(result, "omitted", policy="new", estimator="iips")["reason"]
    assert sorted(path.parent.iterdir()) == before
    table = ope("run", path, "--date", DAY)
    assert table.status == 0
    assert "1.350" in table.out


def test_a_short_slate_counts_and_a_nan_propensity_is_kept_out(ope, tmp_path):
    lost = base_log()[:2].assign(slate_id="s3", propensity=[np.nan, 0.5])
    path = write(tmp_path, pd.concat([base_log()[:3], lost]), gate={"unusable_propensities": 0.5})
    result = ope("run", path, "--date", DAY, "--json").json
    assert value(result) == pytest.approx(0.9)
    assert (result["status"], result["counts"]["unusable_propensities"]) == ("warning", 1)
    assert not row(result, "checks", name="propensity_present")["passed"]


@pytest.mark.parametrize(
    ("log", "propensity", "identified"),
    [
        ({"propensity": "prefix", "inverse": True}, [3, 6, 3, 6], {"ips": 1.35, "rips": 1.35}),
        ({"propensity": "slate"}, 1 / 6, {"ips": 1.35}),
        ({"propensity": "marginal"}, 1 / 3, {"iips": 1.35}),
        ({"propensity": "recomputed"}, None, {"ips": 1.35, "rips": 1.35, "iips": 1.35}),
    ],
    ids=["inverse prefix", "slate", "marginal", "recomputed"],
)
def test_each_kind_of_propensity_gives_what_it_identifies(
    ope, tmp_path, log, propensity, identified
):
    logging = {} if propensity else {"policy": {"kind": "uniform"}}
    path = write(tmp_path, base_log().assign(propensity=propensity), log=log, logging=logging)
    result = ope("run", path, "--date", DAY, "--json").json
    found = {e["estimator"]: e["value"] for e in result["estimates"]}
    assert {name: found[name] for name in found.keys() & {"ips", "rips", "iips"}} == pytest.approx(
        identified
    )


@pytest.mark.usefixtures("in_workers")
def test_two_logging_arms_a_pinned_slot_and_sampling_weights(ope, tmp_path):
    advert = base_log()[::2].assign(position=0, item="ad", propensity=None, click=0)
    shown = pd.concat([advert, base_log()])
    second = shown["slate_id"] == "s2"
    shown = shown.assign(arm=np.where(second, "b", "a"), keep_probability=np.where(second, 0.25, 1))
    pools = pd.concat(catalogue().assign(slate_id=name) for name in ("s1", "s2"))
    loggers = {"a": {"kind": "uniform"}, "b": {"kind": "softmax", "score": "score"}}
    path = write(
        tmp_path,
        shown,
        pools,
        log={"first_position": 0, "pinned": [0], "propensity": "recomputed"},
        logging={"arm": ["a", "b"], "policies": loggers},
    )
    result = ope("run", path, "--date", DAY, "--json").json
    assert value(result) == pytest.approx((1.8 * 1 + 1.0 * 4) / 5)


def test_a_week_pools_its_nights_and_shows_the_ones_it_lacks(ope, tmp_path):
    nights = [softmax_log(150, seed, NOON + pd.Timedelta(days=seed)) for seed in (0, 1, 3)]
    nights[2][0]["propensity"] *= 100
    shown, listed = (pd.concat(tables) for tables in zip(*nights, strict=True))
    path = write_softmax(tmp_path, shown, listed, segments=["device"])
    run = ope("run", path, "--from", DAY, "--to", "2026-03-05", "--json")
    assert run.status == 3
    assert "percentages" in run.err
    assert [night["pooled"] for night in run.json["nights"]] == [True, True, False, False]
    assert [night["status"] for night in run.json["nights"][2:]] == ["missing", "blocked"]
    good = pd.concat(tables[0] for tables in nights[:2])
    assert value(run.json) == pytest.approx(
        looped_rips(good, listed, softmax_of(lambda c: c["new"]))
    )
    assert run.json["counts"]["slates"] == 300


def test_a_change_recomputes_what_it_affects_and_replaces_the_night_in_mlflow(ope, tmp_path, home):
    shown, listed = softmax_log(200)
    shown["arm"] = np.where(shown["x"] > 1, "test", "control")
    policies = {
        "new@10'": {"kind": "softmax", "score": "new", "arm": "test"},
        "flat": {"kind": "uniform"},
    }
    secret = {"settings": {"spark.hadoop.fs.s3a.secret.key": "hush-hush"}}
    path = write_softmax(tmp_path, shown, listed, policies=policies, spark=secret)
    configure(tmp_path, logging={"arm": "control"})

    def recomputed(*arguments):
        before = tokens(home)
        result = ope("run", path, "--date", DAY, "--json", *arguments).json
        return result, {step for step, token in tokens(home).items() if before.get(step) != token}

    first, _ = recomputed()
    assert recomputed() == (first, set())
    configure(tmp_path, gate={"volume_change": 3})
    assert recomputed()[1] == {"validation", "record"}

    shown.assign(click=1 - shown["click"]).to_parquet(tmp_path / "impressions.parquet", index=False)
    result, steps = recomputed()
    assert steps == {"slates", "validation", "model", "estimates", "record"}
    assert value(result, policy="flat") != value(first, policy="flat")

    (tmp_path / "impressions.parquet").unlink()
    configure(tmp_path, policies=policies | {"later": {"kind": "greedy", "score": "new"}})
    filled, steps = recomputed("--stored", "--policy", "later")
    assert "slates" not in steps
    assert value(filled, "cdr", "flat") == value(result, "cdr", "flat")

    runs = [run for run in live_runs() if "trend" not in run.data.tags]
    children = {run.data.tags["policy"]: run.data for run in runs if "policy" in run.data.tags}
    assert (len(runs), set(children)) == (4, {"new@10'", "flat", "later"})
    logged, arm = children["new@10'"].metrics, row(filled, "on_policy", arm="test")["value"]
    assert logged["clicks/rips"] == value(filled, policy="new@10'")
    assert logged["clicks/on_policy"] == arm
    assert logged["clicks/rips_error"] == pytest.approx(logged["clicks/rips"] - arm)
    assert not any(b"hush-hush" in file.read_bytes() for file in home.rglob("*") if file.is_file())


@pytest.mark.usefixtures("in_workers")
def test_the_paper_chain_and_a_regressor_run_on_spark(ope, tmp_path):
    from ope_core import Slates, Softmax, evaluate

    shown, listed = softmax_log(120, width=20)
    path = write_softmax(tmp_path, shown, listed, q_model="paper", log={"context": ["x"]})
    shown["index"] = shown["item"].str[1:].astype(int)
    wide = shown.pivot(
        index="slate_id", columns="position", values=["index", "click", "propensity", "x"]
    )
    scores = listed.pivot(index="slate_id", columns="item", values="new").to_numpy()
    slates = Slates(
        wide["index"].fillna(-1).astype(int), wide["click"], wide["propensity"], wide["x"][[1]]
    )
    expected = evaluate(slates, {"new": Softmax(scores)}, q_model="paper")["new"]["cdr"].value
    assert value(ope("run", path, "--date", DAY, "--json").json, "cdr") == pytest.approx(expected)

    configure(
        tmp_path,
        q_model={
            "class": "sklearn.dummy.DummyRegressor",
            "params": {"strategy": "constant", "constant": 0},
        },
    )
    result = ope("run", path, "--date", DAY, "--json").json
    assert value(result, "cdr") == pytest.approx(value(result, "rips"))


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ([], "either --date"),
        (["--from", DAY, "--to", "2026-03-01"], "after --from"),
        (["--date", DAY, "--policy", "neu"], "Did you mean 'new'"),
        (["--date", DAY, "--stored"], "No slates of 2026-03-02 are stored"),
    ],
)
def test_wrong_arguments_exit_with_2_and_one_json_document(ope, tmp_path, arguments, says):
    run = ope("run", write(tmp_path), *arguments, "--json")
    assert (run.status, run.json["status"]) == (2, "error")
    assert says in run.err
