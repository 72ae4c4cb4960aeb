"""A card without a verdict says what exploring would settle it."""

from tests.jobs.review.nights import POLICIES, configure, day, store_night

SHARP = {"kind": "softmax", "score": "score_bargains", "temperature": 0.01}


def test_only_candidates_without_a_verdict_are_led_to_a_plan(review, tmp_path):
    config = configure(tmp_path, policies=POLICIES | {"sharp": SHARP}, accept="weights")
    store_night(config, 0)
    found = review("--out", tmp_path / "page.html", "--json").json
    rows = {row["policy"]: row for row in found["decisions"]}
    assert [rows[name]["verdict"] for name in ("new", "retrained", "sharp")] == [
        "better",
        "inconclusive",
        "unsupported",
    ]
    assert rows["new"]["to_explore"] is None
    assert "interval" in rows["retrained"]["to_explore"]
    assert "Serving it on 4% of the requests or more" in rows["sharp"]["to_explore"]
    assert (tmp_path / "page.html").read_text().count(f"ope plan CONFIG --date {day(0)}") >= 2
