"""What the nightly DAG's tasks do. They share nothing but the store."""

from datetime import date
from typing import Any

from ope_jobs.airflow.links import run_url
from ope_jobs.airflow.submit import submit_step
from ope_jobs.airflow.surfaces import Surface
from ope_jobs.base.errors import BlockedError, InputError, PermanentError
from ope_jobs.base.progress import log
from ope_jobs.config import Config
from ope_jobs.night.pipeline import STEPS, NightRun
from ope_jobs.night.recheck import still_holds
from ope_jobs.night.track.night import track_night
from ope_jobs.store import retention
from ope_jobs.store.nights import Store
from ope_jobs.store.record import Record, load_record


def run_step(surface: Surface, day: date, step: str) -> None:
    """The night's slates cannot expire from its first step until its last, or its failure."""
    config = surface.in_process
    retention.hold(config, day)
    try:
        if config.schedule.spark_submit and step != "track":
            submit_step(surface, day, step)
        else:
            NightRun(config, day).step(step)
    except PermanentError:
        retention.release(config, day)
        raise
    if step == "track":
        retention.release(config, day)


def reevaluate(surface: Surface, days: list[date]) -> list[date]:
    """Run earlier nights again if their slates have changed. Returns those that have a new result.

    One that cannot be evaluated does not stop the rest. One that was blocked before has failed
    once already, and does not fail this task too.
    """
    done, problems = [], []
    for earlier in days:
        record = _record(surface.in_process, earlier)
        try:
            run_step(surface, earlier, "recheck")
            if still_holds(surface.in_process, record):
                log.info("%s: nothing came late, so its result stands", earlier)
                retention.release(surface.in_process, earlier)
                continue
            log.info("%s: its input has changed, so it is evaluated again", earlier)
            for step in list(STEPS)[1:]:
                run_step(surface, earlier, step)
            done.append(earlier)
        except PermanentError as error:
            log.warning("%s", error)
            if not (record.status == "blocked" and isinstance(error, BlockedError)):
                problems.append(error)
    if problems:
        raise type(problems[0])("With late data: " + "\n".join(map(str, problems)))
    return done


def summary(config: Config, day: date) -> dict[str, Any]:
    """A tracked night in a few values, for XCom and the Asset's event."""
    record = _record(config, day)
    run_id = track_night(config, record)
    return {
        "day": day.isoformat(),
        "status": record.status,
        "slates": record.counts["slates"],
        "mlflow_run_id": run_id,
        "mlflow_url": run_url(run_id),
    }


def _record(config: Config, day: date) -> Record:
    record = load_record(Store(config), day)
    if record is None:
        raise InputError(f"{Store(config).path} holds no result of {day}. Do workers share it?")
    return record
