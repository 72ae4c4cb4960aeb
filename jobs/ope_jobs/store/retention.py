"""Old slates expire. Records, which hold the tallies and the results, stay."""

import json
from datetime import UTC, date, datetime, timedelta

from ope_jobs.base.documents import FORMAT
from ope_jobs.base.progress import log
from ope_jobs.config import Config
from ope_jobs.store.nights import Night, Step, Store

_EXPIRING: tuple[Step, ...] = ("estimates", "model", "slates")
_HOLD = "hold.json"
_HOLD_TIME = timedelta(days=2)  # a run that died cannot release its hold


def expire(config: Config, evaluated: date) -> list[date]:
    """Remove the bulky outputs of nights `keep_days` or more before the one just evaluated.

    Counting from that night and not from today, a backfill never removes what it has just
    written, and a pause in the schedule loses nothing. Returns the days that expired.
    """
    if config.store.keep_days == "forever":
        return []
    newest = min(evaluated, datetime.now(UTC).date()) - timedelta(days=config.store.keep_days)
    store = Store(config)
    expired = [day for day in store.days() if day <= newest and _expire(store.night(day))]
    if expired:
        log.info("Removed the slates of %d night(s) up to %s; results stay", len(expired), newest)
    return expired


def hold(config: Config, day: date) -> None:
    """Keep a night's slates between steps that run in separate processes."""
    night = Store(config).night(day)
    document = {"format": FORMAT, "until": (datetime.now(UTC) + _HOLD_TIME).isoformat()}
    with night.lock():
        night.folder.write(_HOLD, json.dumps(document).encode())


def release(config: Config, day: date) -> None:
    folder = Store(config).night(day).folder
    folder.files.remove(f"{folder.path}/{_HOLD}")


def _expire(night: Night) -> bool:
    names = [entry.name for entry in night.folder.files.children(night.folder.path)]
    if not any(name.startswith(_EXPIRING) for name in names):
        return False
    with night.lock():
        if _held(night):
            return False
        for step in _EXPIRING:
            night.discard(step)
    return True


def _held(night: Night) -> bool:
    try:
        until = json.loads(night.folder.read(_HOLD))["until"]
    except FileNotFoundError:
        return False
    return datetime.now(UTC) < datetime.fromisoformat(until)
