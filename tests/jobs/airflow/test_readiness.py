"""What a night waits for."""

from datetime import UTC, date, datetime, timedelta

import pytest

from ope_jobs.airflow.readiness import awaited
from ope_jobs.base.errors import InputError
from ope_jobs.config import load_config
from tests.jobs.airflow.nights import write_config

DAY = date(2026, 3, 10)
LATER = datetime(2026, 12, 1, tzinfo=UTC)


def land(folder, *days):
    for day in days:
        partition = folder / f"date=2026-03-{day:02}"
        partition.mkdir(parents=True)
        (partition / "part.parquet").write_text("rows")


def waits_for(path, day=DAY, now=LATER):
    return [line.split()[0].rstrip(":") for line in awaited(load_config(path), day, now)]


@pytest.mark.parametrize(
    ("day", "due"),
    [
        (date(2026, 3, 28), datetime(2026, 3, 29, 0, 30, tzinfo=UTC)),
        (date(2026, 3, 29), datetime(2026, 3, 29, 23, 30, tzinfo=UTC)),  # it has 23 hours
    ],
)
def test_the_local_day_its_click_window_and_the_delay_must_pass(tmp_path, day, due):
    sections = {"clicks": {"path": "clicks"}, "schedule": {"delay": "1h"}}
    path = write_config(tmp_path, timezone="Europe/Berlin", **sections)
    land(tmp_path / "impressions", day.day)
    land(tmp_path / "clicks", day.day)
    assert "click window" in awaited(load_config(path), day, due - timedelta(seconds=1))[0]
    assert waits_for(path, day, due) == []


def test_the_days_own_impressions_must_have_landed(tmp_path):
    path = write_config(tmp_path)
    assert waits_for(path) == ["impressions"]
    land(tmp_path / "impressions", 9, 11)
    writing = tmp_path / "impressions" / "date=2026-03-10" / "_temporary"
    writing.mkdir(parents=True)
    (writing / "part.parquet").write_text("rows")
    assert waits_for(path) == ["impressions"]
    (writing / "part.parquet").rename(writing.parent / "part.parquet")
    assert waits_for(path) == []


@pytest.mark.parametrize(
    ("section", "days", "ready"),
    [
        ("clicks", [9], False),
        ("clicks", [9, 10], True),
        ("clicks", [9, 11], True),
        ("candidates", [8, 9], False),
        ("candidates", [2, 9], True),  # a weekly snapshot
        ("candidates", [8, 9, 10], True),
    ],
)
def test_other_tables_are_awaited_when_they_are_due(tmp_path, section, days, ready):
    path = write_config(tmp_path, **{section: {"path": section}})
    land(tmp_path / "impressions", 10)
    land(tmp_path / section, *days)
    assert waits_for(path) == ([] if ready else [section])


def test_an_arm_that_has_ended_is_not_awaited(tmp_path):
    path = write_config(tmp_path, log={"path": {"control": "a", "treatment": "b"}})
    land(tmp_path / "a", 9, 10)
    land(tmp_path / "b", 5)
    assert waits_for(path) == []
    assert waits_for(path, date(2026, 3, 20)) == ["impressions"] * 2
    land(tmp_path / "b", 9)
    assert waits_for(path) == ["impressions"]


def test_markers(tmp_path):
    path = write_config(tmp_path, schedule={"marker": ["done/{day}", "done/{next_day:%Y%m%d}"]})
    land(tmp_path / "impressions", 10)
    (tmp_path / "done").mkdir()
    (tmp_path / "done" / "2026-03-10").touch()
    assert awaited(load_config(path), DAY, LATER) == [f"the marker {tmp_path}/done/20260311"]
    (tmp_path / "done" / "20260311").touch()
    assert waits_for(path) == []


@pytest.mark.parametrize(
    ("schedule", "says"),
    [
        ({"marker": "done/_SUCCESS"}, "names its day"),
        ({"marker": "done/{date}"}, "names its day"),
        ({"on_failure": "notify"}, "not an import path"),
        ({"poll": "0s"}, "schedule.poll"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, schedule, says):
    with pytest.raises(InputError, match=says):
        load_config(write_config(tmp_path, schedule=schedule))
