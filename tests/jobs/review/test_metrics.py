"""Ratios and metrics that should fall, from stored nights to the page."""

import pytest

from ope_jobs.base.errors import InputError
from ope_jobs.cli.table import result_table
from ope_jobs.results.document import range_result
from ope_jobs.results.history import History
from ope_jobs.store.series import Setup
from tests.jobs.review.nights import POLICIES, configure, day, one, store_night

PARTS = {"clicks": {}, "revenue": {"reward": "revenue"}}
RATIO = {"per_click": {"ratio": ["revenue", "clicks"], "tolerated_loss": 0.05}}


def test_lower_turns_advice_ranking_and_guardrails_of_nights_already_stored(review, tmp_path):
    config = configure(tmp_path, metrics=PARTS)
    for number in range(2):
        store_night(config, number)
    assert one(review("--json").json["decisions"], policy="new")["advice"] == "test"

    lower = {"better": "lower", "tolerated_loss": 0.02}
    configure(tmp_path, metrics={name: spec | lower for name, spec in PARTS.items()})
    found = review("--json", "--out", tmp_path / "page.html").json
    new = one(found["decisions"], policy="new")
    assert (new["advice"], new["nights"], new["outdated"]) == ("drop", 2, None)
    lifts = [row["estimate"]["lift"] for row in found["decisions"] if row["advice"] == "drop"]
    assert lifts == sorted(lifts)
    assert one(found["trend"], policy="new", metric="clicks", day=str(day(1)))["verdict"] == "worse"
    rails = {r["policy"]: r["status"] for r in found["guardrails"] if r["metric"] == "revenue"}
    assert (rails["new"], rails["bargains"]) == ("broken", "held")
    page = (tmp_path / "page.md").read_text()
    assert "clicks per slate (lower is better)" in page
    assert "may rise by 2%" in page


def test_a_ratio_is_pooled_segmented_forecast_and_held_against_its_arm(review, tmp_path):
    policies = POLICIES | {"new": POLICIES["new"] | {"arm": {"name": "treatment", "from": day(1)}}}
    config = configure(tmp_path, metrics=RATIO | PARTS, policies=policies, segments=["device"])
    store_night(config, 0, arm_runs=None)
    store_night(config, 1)
    found = review("--json", "--out", tmp_path / "page.html").json

    def values(rows, pick, **wanted):
        return [pick(one(rows, metric=m, **wanted)) for m in ("per_click", "revenue", "clicks")]

    for ratio, top, bottom in (
        values(found["estimates"], lambda r: r["value"], policy="new", estimator="cdr"),
        values(found["on_policy"], lambda r: r["value"], arm="treatment"),
        values(found["segments"], lambda r: r["estimate"]["value"], policy="new", value="phone"),
        values(found["forecasts"], lambda r: r["measured_baseline"]),
    ):
        assert ratio == pytest.approx(top / bottom)
    assert one(found["forecasts"], metric="per_click")["agrees"]
    assert one(found["guardrails"], policy="bargains")["status"] == "broken"
    assert "revenue over clicks" in (tmp_path / "page.md").read_text()


def test_a_ratio_with_nothing_to_divide_by_is_reviewed_with_its_reason(review, tmp_path):
    store_night(config := configure(tmp_path, metrics=RATIO | PARTS), 0, slates=400, worth=0)
    found = review("--json", "--out", tmp_path / "page.html").json
    verdict = one(found["verdicts"], policy="new", metric="per_click")
    assert (verdict["verdict"], verdict["estimate"]) == ("unsupported", None)
    assert "too near 0" in verdict["reasons"][0]
    assert "Arm control has no value of per_click" in " ".join(found["notes"])
    table = result_table(range_result(History(config), day(0), day(0)))
    assert "Do not trust new on per_click" in table


def test_a_ratio_is_the_same_metric_while_both_its_parts_are(tmp_path):
    def series(**changes):
        return Setup.of(configure(tmp_path, metrics=RATIO | PARTS | changes)).metric("per_click")

    assert series().pools_with(series(clicks={"better": "lower"}))
    assert not series().pools_with(series(clicks={"position_weights": "dcg"}))
    assert not series().pools_with(series(revenue={"reward": "revenue", "cap": 50}))
    assert not series().pools_with(series(per_click={"ratio": ["clicks", "revenue"]}))


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"ratio": ["revenue", "click"]}, "Did you mean 'clicks'"),
        ({"level": "slate", "first_only": True}, "no positions"),
        ({"ratio": ["revenue", "odd"]}, "no ratios"),
        ({"ratio": ["revenue", "revenue"]}, "two different"),
        ({"ratio": ["revenue", "clicks"], "cap": 3}, "takes no `cap`"),
    ],
)
def test_a_metric_that_means_nothing_is_refused(tmp_path, spec, words):
    with pytest.raises(InputError, match=words):
        configure(tmp_path, metrics=PARTS | {"odd": spec})
