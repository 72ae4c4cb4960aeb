"""What has tested an estimate: the logger's own randomisation, and A/B tests that were sharp."""

import csv
import re
from dataclasses import replace

import pytest

from ope_jobs.base.documents import as_json
from ope_jobs.cli.table import result_table
from ope_jobs.results.arms import is_decisive
from ope_jobs.results.document import range_result
from ope_jobs.results.history import History
from ope_jobs.results.intervals import Interval
from ope_jobs.review.page import review_markdown
from ope_jobs.review.page.answer import card, trust
from ope_jobs.review.page.sentences import UNCHECKED, check_in_brief
from ope_jobs.review.step import make_review
from tests.jobs.review.nights import POLICIES, configure, day, one, store_night

CLICKS = {"metrics": {"clicks": {}}}
FIELDS = ("by", "lift", "lift_low", "lift_high", "status")


def table_of(config):
    return result_table(range_result(History(config), day(0), day(0)))


def test_every_output_has_the_check_that_the_core_gave(review, tmp_path):
    store_night(config := configure(tmp_path), 0)
    found = review("--out", tmp_path, "--json").json
    with (tmp_path / "review.csv").open(encoding="utf-8-sig", newline="") as file:
        exported = list(csv.DictReader(file))
    results = History(config).pool(day(0), day(0)).results
    assert len(results) == 6 and all(result.check for result in results.values())
    for (policy, metric), result in results.items():
        check, key = as_json(result.check), {"policy": policy, "metric": metric}
        assert one(found["verdicts"], **key)["check"] == check
        row = one(exported, scope="range", estimator="recommended", **key)
        assert [row[f"check_{k}"] for k in FIELDS] == [
            str((check or {}).get(k, "")) for k in FIELDS
        ]
    for row in found["decisions"]:
        assert row["check"] == as_json(results[row["policy"], "clicks"].check)


def test_a_check_is_told_in_percent_and_a_contradiction_is_no_veto(review, checks, tmp_path):
    checks(new=("served", "contradicts"), retrained=("totals", "open"))
    store_night(config := configure(tmp_path, **CLICKS), 0)
    done = review("--out", tmp_path, "--date", day(0), "--require", "new", "--json")
    row = one(done.json["decisions"], policy="new")
    assert (done.status, row["check"]["status"]) == (0, "contradicts")
    assert row["check"]["lift"] == pytest.approx(0.04 * row["estimate"]["baseline"])
    assert one(done.json["decisions"], policy="bargains")["check"] is None
    assert "open: +4.0% (+1.0% to +7.0%) by the totals of randomised slates" in done.err
    assert '"totals",' in (tmp_path / "review.csv").read_text()

    text = (tmp_path / "review.md").read_text()
    assert "model.** Measured by serving it at random: +4.0%, 95% interval +1.0% to +7.0%." in text
    assert text.count(f"! {UNCHECKED}.**") == 1

    table = table_of(config)
    lift = re.escape(f"{row['estimate']['relative_lift']:+.1%}")
    assert re.search(rf"new +{lift} +\+4.0% +\+1.0% to \+7.0% +contradicts +serving it", table)
    assert f"{UNCHECKED} for bargains." in table and "already moved towards it" in table


def test_a_check_keeps_its_units_where_a_percentage_would_mislead(home, checks, tmp_path):
    checks(new=("served", "open"))
    store_night(config := configure(tmp_path, **CLICKS), 0, 300, worth=-1)
    (line,) = [line for line in table_of(config).splitlines() if "serving it" in line]
    assert "%" not in line


def test_a_baseline_needs_no_check_and_an_unsupported_one_confirms_nothing(home, checks, tmp_path):
    checks(new=("served", "confirmed"))
    store_night(config := configure(tmp_path, **CLICKS), 0)
    found = replace(make_review(config, None, None), baseline="retrained")
    rows = {row.policy: row for row in found.decisions}
    assert f"{UNCHECKED} for bargains." in result_table(found)
    assert card(found, rows["retrained"]).check is None

    unsupported = replace(rows["new"], verdict="unsupported")
    assert card(found, rows["new"]).check and not card(found, unsupported).check
    assert check_in_brief(unsupported).startswith("unsupported: +4.0%")


@pytest.mark.parametrize(
    ("lift", "measured", "noise", "decisive"),
    [
        (5.7, 2.8, 3.0, False),  # no noise is small enough to make this a credit
        (5.7, 2.8, 2.0, True),
        (5.7, 5.0, 2.0, True),
        (-5.7, -5.0, 2.0, True),
        (0.1, 0.3, 0.8, True),
        (0.1, 0.3, 1.2, False),
        (5.7, -30.0, 20.0, True),
    ],
)
def test_a_test_is_decisive_if_it_showed_an_error_or_could_have(lift, measured, noise, decisive):
    gap = lift - measured
    assert is_decisive(Interval(gap, noise / 2, gap - noise, gap + noise), lift, 100) == decisive


def test_a_test_without_any_reward_decides_nothing():
    assert not is_decisive(Interval(0, 0, 0, 0), 0, 0)


@pytest.mark.parametrize(
    ("slates", "arm_runs", "agrees", "outcomes"),
    [
        (300, "score_new", True, "0 agreed, 0 differed, 1 too weak to tell"),
        (24_000, "score_new", True, "1 agreed, 0 differed, 0 too weak to tell"),
        (6000, "score_live", False, "0 agreed, 1 differed, 0 too weak to tell"),
    ],
)
def test_only_a_sharp_test_earns_credit(home, tmp_path, slates, arm_runs, agrees, outcomes):
    config = configure(tmp_path, policies={"new": POLICIES["new"]}, **CLICKS)
    store_night(config, 0, arm_runs=None)
    store_night(config, 1, slates, arm_runs=arm_runs)
    found, weak = make_review(config, None, None), slates == 300
    (forecast,) = found.forecasts
    assert (forecast.agrees, forecast.decisive) == (agrees, not weak)
    assert outcomes in trust(found)

    score = one(as_json(found.track_record), estimator="recommended")
    assert (score["comparisons"], score["agreed"], score["decisive"]) == (1, agrees, not weak)
    assert outcomes in trust(replace(found, forecasts=[]))
    assert ("✓ agrees" in review_markdown(found)) == (agrees and not weak)
