"""Slots that are pinned, reserved or numbered from anywhere, and what their propensities mean."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ope_jobs.config.sources import Impressions
from ope_jobs.night.extract.ledger import Rows
from ope_jobs.night.extract.propensities import PropensityRanges, read_propensities
from ope_jobs.night.extract.slots import Slots
from tests.jobs.logs import DAY, NOON, base_log, doubts, extracted, lists, row, value, write


def read(p, kind, positions=(), **columns):
    """Of one slate."""
    fields = pa.StructArray.from_arrays([p, *columns.values()], ["propensity", *columns])
    slots = Slots(Rows("impressions", np.zeros(len(p), int), fields), np.arange(len(p)), np.ones(1))
    return read_propensities(slots, Impressions(path="a", propensity=kind, pinned=list(positions)))


@pytest.mark.parametrize("advert", [np.nan, 1.0, 0.5])
def test_a_running_product_carries_on_past_a_pinned_slot(advert):
    found = read(np.array([0.5, advert, 0.1]), "prefix", [2])
    assert (found.values.tolist(), found.usable.all()) == ([0.5, 1, 0.2], True)


def test_products_that_float32_has_rounded_away_are_unusable():
    exact = np.cumprod(np.full(15, 1.1e-3))
    single = exact.astype(np.float32)
    assert read(exact, "prefix").usable.all()
    assert read(single[:13].astype(float), "prefix").usable.all()
    for stored in (single.astype(float), single.astype(str).astype(float)):
        assert read(stored, "prefix").usable.tolist() == [True] * 13 + [False] * 2


def test_products_cut_to_six_decimals_are_doubted():
    exact = np.cumprod(np.full(4, 0.0512345))
    assert read(exact.round(6), "prefix").suspect["rounded"].tolist() == [False] * 3 + [True]
    for sound in (exact, np.array([0.1, 0.01, 0.001, 0.0001]), np.array([0.9025, 0.045125])):
        assert not read(sound, "prefix").suspect["rounded"].any()


def test_the_flag_frees_a_pinned_position_only_where_it_was_drawn():
    found = read(np.array([1, 0.5, 0.5, 0.5]), "conditional", [1, 2], pinned=[0.0, 0.0, 1.0, None])
    assert found.pinned.tolist() == [True, False, True, False]


@pytest.mark.parametrize(
    ("p", "says", "not_says"),
    [
        ([-0.7, -2.3, 0], "exp(YOURS)", "inverse"),
        ([2, 500], "inverse", "percent"),
        ([0.4, 2.3], "exp(-YOURS)", "inverse"),
        ([0.5, 50], "percent", "logarithm"),
    ],
)
def test_the_remedy_fits_the_values(p, says, not_says):
    remedy = PropensityRanges.of(np.array(p)).remedy(
        Impressions(path="a", propensity="conditional")
    )
    assert says in remedy
    assert not_says not in remedy


def test_an_advert_that_is_sold_only_sometimes_keeps_its_slot(ope, tmp_path):
    """Slate 2's click moves to position 3, and its weight stays 0.9."""
    shown = base_log().assign(position=[1, 2, 1, 3], is_ad=False)
    advert = shown[2:3].assign(position=2, item="ad", propensity=np.nan, is_ad=True)
    metrics = {"clicks": {}, "dcg": {"position_weights": "dcg"}}
    log = {"columns": {"pinned": "is_ad"}}
    path = write(tmp_path, pd.concat([shown, advert]), log=log, metrics=metrics)
    result = ope("run", path, "--date", DAY, "--json").json
    assert result["counts"]["used_slates"] == 2
    assert value(result) == pytest.approx((1.8 + 0.9) / 2)
    assert value(result, metric="dcg") == pytest.approx((1.8 + 0.9 / 2) / 2)
    assert row(result, "on_policy", metric="dcg")["value"] == pytest.approx(0.75)


@pytest.mark.usefixtures("spark", "home")
def test_reserved_positions_may_be_absent_and_pages_may_carry_on(tmp_path):
    def slate(name, positions, p=0.5):
        slots = {"position": positions, "item": [*"ABC"][: len(positions)], "propensity": p}
        return pd.DataFrame({"slate_id": name, "timestamp": NOON, "event": name, **slots})

    retried = slate("page two", [11, 14], p=0.25).assign(timestamp=NOON + pd.Timedelta("5s"))
    slates = [slate("drawn", [1, 2]), slate("gap", [1, 5]), slate("page two", [11, 14]), retried]
    clicks = pd.DataFrame({"slate_id": "page two", "timestamp": NOON, "position": [12, 14]})
    log = {"pinned": [2, 3], "first_position": "any", "columns": {"event_id": "event"}}
    path = write(tmp_path, pd.concat(slates), tables={"clicks": clicks}, log=log)
    counts, slates = extracted(path)
    assert list(slates["outcome"]) == ["used", "slates_with_gaps", "used"]
    assert lists(slates[2:], "positions", "shown", "propensities", "reward_0") == [
        [[0, 1, 2, 3]],
        [[0, 3, 3, 1]],
        [[0.5, 1, 1, 0.5]],
        [[0, 0, 0, 1]],
    ]
    assert (counts["used_impressions"], counts["duplicate_impressions"]) == (4, 2)
    assert (counts["orphan_clicks"], counts["rejected_clicks"]) == (0, 1)
    assert "columns.pinned" in doubts(path)["pinned_but_drawn"].message
