"""Slates expire, and results stay."""

from datetime import date, timedelta

import pytest

from ope_jobs.config import load_config
from ope_jobs.store import retention
from ope_jobs.store.nights import Store
from tests.jobs.airflow.nights import write_config

STEPS = ("slates", "validation", "model", "estimates", "record")


def march(day):
    return date(2026, 3, day)


def stored(folder, keep_days, days=None):
    config = load_config(write_config(folder, store={"path": "store", "keep_days": keep_days}))
    for day in days or map(march, range(1, 6)):
        for step in STEPS:
            Store(config).night(day).publish(step, None, lambda out: out.write("x", b"x") or {})
    return config


def test_only_the_bulky_outputs_of_old_nights_go(tmp_path):
    config = stored(tmp_path, 3)
    assert retention.expire(config, march(5)) == [march(1), march(2)]
    left = (tmp_path / "store" / "shop" / "2026-03-02").iterdir()
    assert {path.stem.partition("-")[0] for path in left} == {"validation", "record"}
    assert all(Store(config).night(march(3)).output(step) for step in STEPS)
    assert retention.expire(config, march(5)) == []


@pytest.mark.parametrize(("keep_days", "evaluated"), [("forever", 5), (1, 1)])
def test_nothing_goes_when_kept_for_ever_or_after_a_backfill(tmp_path, keep_days, evaluated):
    assert retention.expire(stored(tmp_path, keep_days), march(evaluated)) == []


def test_a_mistyped_future_day_takes_no_recent_night(tmp_path):
    config = stored(tmp_path, 5, [date.today()])
    assert retention.expire(config, date.today() + timedelta(days=365)) == []


def test_a_night_under_way_keeps_its_slates(tmp_path):
    config = stored(tmp_path, 3)
    retention.hold(config, march(1))
    assert retention.expire(config, march(5)) == [march(2)]
    retention.release(config, march(1))
    assert retention.expire(config, march(5)) == [march(1)]


def test_the_hold_of_a_dead_run_lapses(tmp_path, monkeypatch):
    config = stored(tmp_path, 4)
    monkeypatch.setattr(retention, "_HOLD_TIME", timedelta())
    retention.hold(config, march(1))
    assert retention.expire(config, march(5)) == [march(1)]
