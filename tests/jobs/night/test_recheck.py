"""A finished night is evaluated again only if something came late for it."""

from types import SimpleNamespace

import pandas as pd
import pytest

from ope_jobs.airflow.readiness import changed_nights
from ope_jobs.airflow.surfaces import Surface
from ope_jobs.airflow.tasks import reevaluate
from ope_jobs.config import load_config
from ope_jobs.night.extract.span import Span, lineage
from ope_jobs.night.pipeline import NightRun
from ope_jobs.night.recheck import may_have_changed
from ope_jobs.store.nights import Store
from ope_jobs.store.record import load_record
from tests.jobs.airflow.nights import write_config
from tests.jobs.logs import DAY, base_log, configure

NEXT = DAY.replace(day=3)


def land(folder, section, time, rows):
    partition = folder / section / f"date={time[:10]}"
    partition.mkdir(parents=True, exist_ok=True)
    rows = rows.assign(timestamp=pd.Timestamp(time, tz="UTC"))
    rows.to_parquet(partition / f"{time[11:].replace(':', '')}.parquet", index=False)


def shown(prefix):
    return base_log().drop(columns="click").assign(slate_id=lambda log: prefix + log["slate_id"])


def click(slate):
    return pd.DataFrame({"slate_id": [slate], "item": ["A"]})


def test_only_a_late_row_of_the_night_itself_gives_a_new_result(ope, tmp_path):
    land(tmp_path, "impressions", "2026-03-02 23:55", shown("a"))
    land(tmp_path, "clicks", "2026-03-02 23:56", click("as1"))
    path = write_config(tmp_path, clicks={"path": "clicks"})
    config = load_config(path)
    surface, first = Surface(path, config), NightRun(config, DAY).run()

    def stored():
        return load_record(Store(config), DAY)

    # The footers show that these begin after the click window.
    land(tmp_path, "impressions", "2026-03-03 12:00", shown("b"))
    land(tmp_path, "clicks", "2026-03-03 12:01", click("bs1"))
    assert changed_nights(config, NEXT) == []

    # These lie within it, but are the next night's.
    land(tmp_path, "impressions", "2026-03-03 00:05", shown("c"))
    land(tmp_path, "clicks", "2026-03-03 00:06", click("cs1"))
    assert changed_nights(config, NEXT) == [DAY]
    assert reevaluate(surface, [DAY]) == []
    assert stored().output.token == first.output.token
    assert changed_nights(config, NEXT) == []

    # So the night can still take another policy.
    kinds = {"new": {"kind": "softmax", "score": "score"}, "flat": {"kind": "uniform"}}
    both = load_config(configure(tmp_path, policies=kinds))
    assert set(NightRun(both, DAY, ["flat"]).run().policies) == set(kinds)

    # A run that stops after replacing the slates does not hide a late click from the next one.
    land(tmp_path, "clicks", "2026-03-03 00:07", click("as2"))
    NightRun(both, DAY).step("recheck")
    assert changed_nights(both, NEXT) == reevaluate(Surface(path, both), [DAY]) == [DAY]
    assert [night.counts["attributed_clicks"] for night in (first, stored())] == [1, 2]


@pytest.mark.parametrize("change", ["removed", "rewritten", "untimed"])
def test_footers_cannot_clear_other_changes(tmp_path, change):
    for time in ("2026-03-02 10:00", "2026-03-02 11:00"):
        land(tmp_path, "impressions", time, shown(time))
    config = load_config(write_config(tmp_path, store={"path": "store"}))
    output = SimpleNamespace(folder=Store(config).night(DAY).folder)
    record = SimpleNamespace(day=DAY, inputs=lineage(config, Span.of(config, DAY)), output=output)
    for hour in (12, 13):
        land(tmp_path, "impressions", f"2026-03-03 {hour}:00", shown("b"))
    assert not may_have_changed(config, record)

    if change == "removed":
        (tmp_path / "impressions/date=2026-03-02/1000.parquet").unlink()
    elif change == "rewritten":
        land(tmp_path, "impressions", "2026-03-02 10:00", shown("other"))
    else:
        file = tmp_path / "impressions/date=2026-03-03/1200.parquet"
        rows = pd.read_parquet(file)
        rows.loc[0, "timestamp"] = None
        rows.to_parquet(file)
    assert may_have_changed(config, record)
