"""The `schedule` section as Airflow's task arguments."""

from collections.abc import Callable, Iterator
from pkgutil import resolve_name
from typing import Any

from ope_jobs.airflow.surfaces import Surface
from ope_jobs.config import Config


def task_defaults(config: Config) -> dict[str, Any]:
    schedule = config.schedule
    defaults = {
        "owner": schedule.owner,
        "queue": schedule.queue,
        "retries": schedule.retries,
        "retry_delay": schedule.retry_delay,
        "execution_timeout": schedule.step_timeout,
        "on_failure_callback": [_callback(path) for path in schedule.on_failure] or None,
    }
    return {key: value for key, value in defaults.items() if value is not None}


def broken_callbacks(surface: Surface) -> Iterator[str]:
    """Found while parsing, and not on the night when the alert is needed."""
    for path in surface.config.schedule.on_failure:
        try:
            problem = None if callable(resolve_name(path)) else "it is not callable"
        except Exception as error:
            problem = repr(error)
        if problem:
            yield f"{surface.path}: schedule.on_failure cannot call {path}: {problem}"


def _callback(path: str) -> Callable[[Any], None]:
    """Imports it only when called, so that a broken callback cannot take the DAG away."""

    def on_failure(context: Any) -> None:
        resolve_name(path)(context)

    return on_failure
