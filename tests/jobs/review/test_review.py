import csv
import json
import re
import subprocess
import sys

import numpy as np
import pytest
from markdown_it import MarkdownIt

from ope_core.inference.sequential import Look
from ope_core.inference.tally import Tally
from ope_core.report import report
from ope_jobs.cli.table import result_table
from ope_jobs.results.document import range_result
from ope_jobs.results.history import History
from ope_jobs.results.nightly import night_points
from ope_jobs.results.pool import Pool
from ope_jobs.store.tallies import dump_tallies
from tests.jobs.review.nights import (
    FORMULA,
    METRIC,
    METRICS,
    POLICIES,
    SCRIPT,
    SEGMENTS,
    configure,
    day,
    hostile,
    one,
    store_night,
)

ONLY_NEW = {"new": POLICIES["new"]}


def week(folder, nights=3, **sections):
    config = configure(folder, **sections)
    return config, [store_night(config, number) for number in range(nights)]


def pooled_mean(records, key, name):
    tallies = [record.tallies()[key] for record in records]
    return sum(t.total(name).sum() for t in tallies) / sum(t.total("weight") for t in tallies)


def test_a_review_ranks_the_candidates_and_writes_four_files(review, tmp_path):
    week(tmp_path)
    done = review("--out", tmp_path / "out/page.html", "--json")
    found = done.json
    assert (done.status, found["from"], found["to"]) == (0, str(day(0)), str(day(2)))
    advice = [(row["policy"], row["advice"]) for row in found["decisions"]]
    assert advice == [("new", "test"), ("retrained", "wait"), ("bargains", "guardrail_broken")]
    assert json.loads((tmp_path / "out/page.json").read_text()) == found
    assert {p.suffix for p in (tmp_path / "out").iterdir()} == {".html", ".md", ".json", ".csv"}
    assert not found["warnings"]
    assert one(found["track_record"], metric="clicks", estimator="cdr")["comparisons"] == 3

    waiting = one(found["decisions"], policy="retrained")
    estimate = one(found["estimates"], policy="retrained", metric="clicks", estimator="recommended")
    se = (estimate["lift_high"] - estimate["lift_low"]) / 3.92 / waiting["estimate"]["baseline"]
    least = waiting["to_settle"]["smallest"]
    assert (least["nights"], least["more_nights"]) == (28, 25)
    bound = Look((1.0,) * 28, horizon=3).critical_value(0.05 / 3)
    assert least["lift"] == pytest.approx((bound + 0.842) * se * (3 / 28) ** 0.5, rel=0.01)
    promised = waiting["to_settle"]["lifts"]
    assert [row["lift"] for row in promised] == [x for x in (0.01, 0.02, 0.05) if x > least["lift"]]
    assert all(row["more_nights"] == row["nights"] - 3 <= 25 for row in promised)
    assert "at best, after 25 more nights" in (tmp_path / "out/page.md").read_text()


def test_an_assumption_stands_once_above_the_sections_with_its_policies(review, tmp_path):
    week(tmp_path, 1)
    found = review("--out", tmp_path, "--json").json
    (assumed,) = {row["assumed"] for row in found["verdicts"] if row["metric"] == "clicks"}
    first_screen = (tmp_path / "review.md").read_text().partition("\n## ")[0]
    (line,) = [line for line in first_screen.splitlines() if assumed in line]
    assert all(policy in line for policy in POLICIES)


def test_a_review_starts_neither_spark_nor_mlflow(home, tmp_path):
    week(tmp_path, 1)
    code = (
        "import sys; from ope_jobs.cli import main; status = main(['review', sys.argv[1]]);"
        "sys.exit(status or sorted({'pyspark', 'mlflow', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "ope.yaml"], check=True)
    assert (home / "reviews/shop/2026-03-02_2026-03-02.html").exists()


def test_windows_show_lost_nights_and_pool_only_the_others(review, tmp_path):
    config = configure(tmp_path, review={"windows": [3, 28]})
    records = {n: store_night(config, n, blocked=n == 3) for n in (0, 1, 3, 4)}
    found = review("--date", day(4), "--out", tmp_path, "--json").json
    assert [night["status"] for night in found["nights"]] == [
        "ok",
        "ok",
        "missing",
        "blocked",
        "ok",
    ]
    short, long = found["windows"]
    assert (short["from"], long["from"]) == (str(day(2)), str(day(0)))
    assert (short["missing"], short["blocked"]) == ([str(day(2))], [str(day(3))])
    for window, used in ((short, [4]), (long, [0, 1, 4])):
        row = one(window["results"], policy="new", metric="clicks")
        logged = pooled_mean([records[n] for n in used], ("arm", "control", "clicks"), "logged")
        assert (row["nights"], row["estimate"]["baseline"]) == (len(used), pytest.approx(logged))
    page = (tmp_path / "review.html").read_text()
    assert "1 night missing" in page and "1 night blocked" in page

    table = result_table(range_result(History(config), day(4), day(4)))
    assert "clicks over the last 28 days (2 Mar to 6 Mar 2026, 1 missing, 1 blocked)" in table


def test_a_changed_policy_starts_a_series_and_an_arm_counts_only_where_it_ran(review, tmp_path):
    hotter = {"new": POLICIES["new"] | {"temperature": 1.1}}
    store_night(configure(tmp_path, policies=hotter), 0)
    config = configure(tmp_path, policies=ONLY_NEW)
    records = [store_night(config, 1), store_night(config, 2, arm_runs=None)]
    found = review("--json").json
    key = ("policy", "new", "clicks")
    rips = one(found["estimates"], metric="clicks", estimator="rips")
    assert rips["value"] == pytest.approx(pooled_mean(records, key, "prefix/reward"))
    assert rips["error"] is None
    series = [point["series"] for point in found["trend"] if point["metric"] == "clicks"]
    assert series[0] != series[1] == series[2]

    test = one(found["against_arm"], metric="clicks")
    arm = pooled_mean(records[:1], ("arm", "treatment", "clicks"), "logged")
    compared = one(test["estimators"], estimator="rips")
    gap = pooled_mean(records[:1], key, "prefix/reward") - arm
    assert (test["nights"], compared["difference"]["value"]) == ([str(day(1))], pytest.approx(gap))
    assert len(compared["squared_errors"]) == 20
    assert 0.4 < np.mean(compared["squared_errors"]) / (gap**2 + compared["se"] ** 2) < 2.5


def test_an_arm_that_runs_another_policy_raises_the_warning(review, tmp_path):
    config = configure(tmp_path, policies=ONLY_NEW)
    for number in range(4):
        store_night(config, number, arm_runs="score_live")
    done = review("--json")
    warning = one(done.json["warnings"], metric="clicks", name="persistent_disagreement")
    assert "above its A/B arm" in warning["message"]
    assert warning["message"] in done.err


def test_a_guardrail_is_judged_on_the_value_less_the_tolerated_share_of_todays(review, tmp_path):
    _, records = week(tmp_path)
    row = one(review("--json").json["guardrails"], policy="bargains")
    estimate, room = row["estimate"], row["room"]
    assert room["value"] == pytest.approx(estimate["value"] - 0.98 * estimate["baseline"])

    loss = -estimate["relative_lift"]
    for tolerated, status in ((0.0, "broken"), (loss, "unproven"), (0.5, "held")):
        revenue = {"reward": "revenue", "tolerated_loss": tolerated}
        configure(tmp_path, metrics=METRICS | {"revenue": revenue})
        done = review("--date", day(2), "--require", "bargains", "--json")
        row = one(done.json["guardrails"], policy="bargains")
        assert (row["status"], done.status) == (status, 0 if status == "held" else 4)

    # At a tolerance of a half, today's noise matters. By hand from the buckets:
    result = report(sum((r.tallies()["policy", "bargains", "revenue"] for r in records), Tally()))
    sampling = result.influence["recommended"] - 0.5 * result.influence["on_policy"]
    assert np.linalg.norm(sampling) <= row["room"]["se"] < 1.5 * np.linalg.norm(sampling)


@pytest.mark.parametrize(
    ("policy", "change", "status", "says"),
    [
        ("new", {}, 0, "Requirement met"),
        ("new", {"policies": {"new": POLICIES["new"] | {"arm": None}}}, 0, "Requirement met"),
        (
            "new",
            {"policies": {"new": POLICIES["new"] | {"allow_code": True}}},
            0,
            "Requirement met",
        ),
        ("retrained", {}, 4, "inconclusive"),
        ("bargains", {}, 4, "loses more revenue"),
        ("new", {"policies": {"new": POLICIES["new"] | {"top_k": 5}}}, 4, "its settings changed"),
        ("new", {"metrics": METRICS | {"x": {"tolerated_loss": 0.1}}}, 4, "guardrail x is new"),
        ("new", {"metrics": {"x": {"reward": "x"}} | METRICS}, 4, "metric x is new"),
        ("later", {"policies": {"later": POLICIES["new"]}}, 4, "No night"),
        ("nwe", {}, 2, "Did you mean 'new'?"),
    ],
)
def test_require_passes_only_what_was_shown(review, tmp_path, policy, change, status, says):
    week(tmp_path)
    configure(tmp_path, **change)
    done = review("--date", day(2), "--require", policy)
    assert done.status == status
    assert says in done.out + done.err


def test_blocked_nights_alone_give_a_page_without_a_verdict(review, tmp_path):
    store_night(configure(tmp_path), 0, blocked=True)
    done = review("--require", "new", "--out", tmp_path / "page.html")
    assert (done.status, "no verdict" in done.out) == (4, True)
    assert "contradict what was shown" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("slates", "worth"), [(300, 0), (300, -1), (300, 1e13), (300, 1e-11), (3, 2)]
)
def test_odd_rewards_and_tiny_nights_still_make_a_page(review, tmp_path, slates, worth):
    same = {"same": {"kind": "softmax", "score": "score_live", "arm": "control"}}
    store_night(configure(tmp_path, policies=ONLY_NEW | same), 0, slates, worth=worth)
    done = review("--out", tmp_path, "--json")
    assert done.status == 0, done.err
    row = one(done.json["decisions"], policy="same")
    assert row["advice"] == "wait"
    assert (row["estimate"]["relative_lift"] is None) == (worth <= 0)
    assert not one(done.json["against_arm"], policy="same", metric="clicks")["off_policy"]
    assert not re.search(r"\b(nan|inf|None)\b", (tmp_path / "review.html").read_text())


def test_a_policy_that_failed_is_shown_with_the_cause(review, tmp_path):
    store_night(configure(tmp_path), 0, failing=["new"])
    done = review("--out", tmp_path, "--require", "new")
    assert (done.status, "the model needs 'price'" in done.out) == (4, True)
    assert "The log cannot judge it" in (tmp_path / "review.html").read_text()


def test_a_segment_is_marked_where_only_it_lacks_support(review, tmp_path):
    sharp = {"kind": "softmax", "score": "score_bargains", "temperature": 0.001}
    config = configure(tmp_path, policies=ONLY_NEW | {"sharp": sharp}, segments=["device"])
    record = store_night(config, 0, slates=1000)
    thin = record.segments()["device", "tablet", "support", "sharp"]
    mixed = record.segments() | {("device", "tablet", "support", "new"): thin}
    record.output.folder.write("segments.zip", dump_tallies(mixed))
    found = review("--out", tmp_path, "--json").json
    rows = [row for row in found["segments"] if (row["policy"], row["metric"]) == ("new", "clicks")]
    assert [row["value"] for row in rows if row["verdict"] == "unsupported"] == ["tablet"]
    assert sum(row["slates"] for row in rows) == record.arms["control"]["used"]
    assert one(found["decisions"], policy="new")["verdict"] == "better"
    assert one(found["decisions"], policy="sharp")["advice"] == "unknown"
    assert "Do not trust its numbers" in (tmp_path / "review.html").read_text()


def test_a_kept_summary_equals_a_fresh_one_and_a_damaged_one_is_ignored(home, tmp_path):
    config, (record,) = week(tmp_path, 1)
    fresh = night_points(Pool(config, {record.day: record}), keep=True)
    assert len(fresh) == 6
    tallies = record.output.folder.read("tallies.zip")
    record.output.folder.write("tallies.zip", b"")  # so only the summary can answer
    assert night_points(Pool(config, {record.day: record})) == fresh
    record.output.folder.write("tallies.zip", tallies)
    record.output.folder.write("summary.json", b"[")
    assert night_points(Pool(config, {record.day: record})) == fresh


def test_mistakes_are_named_and_cost_no_file(review, tmp_path):
    configure(tmp_path)
    assert "holds no finished night" in review().err
    week(tmp_path, 1)
    assert "It has nights from 2026-03-02" in review("--date", "2025-01-01").err
    assert "both --from and --to" in review("--from", day(0)).err
    (tmp_path / "clicks.csv").write_text("slate_id,item\n")
    done = review("--out", tmp_path / "clicks.html")
    assert (done.status, (tmp_path / "clicks.csv").read_text()) == (2, "slate_id,item\n")
    assert review("--out", tmp_path / "clicks.csv/page.html").status == 2
    assert [review("--out", tmp_path / "again.md").status for _ in range(2)] == [0, 0]


def test_names_stay_text_in_markdown_and_csv(review, tmp_path):
    hostile(tmp_path)
    assert review("--out", tmp_path).status == 0
    blocks = MarkdownIt("commonmark").enable("table").parse((tmp_path / "review.md").read_text())
    inline = [token for block in blocks for token in block.children or []]
    assert {token.type for token in inline} == {"text", "strong_open", "strong_close"}
    assert not [block for block in blocks if block.type in ("html_block", "fence", "code_block")]
    assert {SCRIPT.replace("\n", "\\n"), FORMULA, SEGMENTS[2]} <= {t.content for t in inline}

    with (tmp_path / "review.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["policy"] for row in rows} == {SCRIPT, f"'{FORMULA}", ""}
    assert {row["metric"] for row in rows} == {METRIC}
    assert {"'-2+3", "'@sum(1)"} <= {
        row[key] for row in rows for key in ("segment", "segment_value")
    }
    assert min(float(row["lift_low"] or 0) for row in rows) < 0  # numbers stay numbers
