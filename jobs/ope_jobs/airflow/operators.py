"""The DAGs' operators: they turn a DAG run into a day, and our errors into Airflow's."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from airflow.sdk import (
    Asset,
    AssetAlias,
    BaseOperator,
    BaseOperatorLink,
    BaseSensorOperator,
    Context,
)
from airflow.sdk.exceptions import (
    AirflowFailException,
    AirflowSensorTimeout,
    AirflowTaskTerminated,
    AirflowTaskTimeout,
)

from ope_jobs.airflow.readiness import awaited, changed_nights
from ope_jobs.airflow.surfaces import Surface
from ope_jobs.base.days import day_bounds
from ope_jobs.base.errors import BlockedError, InputError, PermanentError
from ope_jobs.base.progress import log
from ope_jobs.base.redact import redact_error, redact_text, redacting
from ope_jobs.config import Config


def nights_asset(config: Config) -> Asset:
    """Gets an event whenever a night of the surface has a new result."""
    return Asset(f"ope_{config.name}", uri=f"ope://nights/{config.name}")


def run_day(config: Config, context: Context) -> date:
    """The day of a scheduled run's interval; by hand, `day` or else the last closed day."""
    run, zone = context["dag_run"], ZoneInfo(config.timezone)
    start, end = run.data_interval_start, run.data_interval_end
    if run.run_type in ("scheduled", "backfill") and start and end:
        # The middle, since some zones have no midnight on the day the clocks change.
        return (start + (end - start) / 2).astimezone(zone).date()
    day, displaced = day_parameter(context, "day"), _displaced_day(config, run)
    if displaced and day not in (None, displaced):
        raise InputError(
            f"This run is dated midnight of {displaced}, so Airflow would skip that day's own run. "
            "Delete it, and trigger another with no logical date."
        )
    triggered = (run.logical_date or run.run_after).astimezone(zone).date()
    return day or displaced or triggered - timedelta(days=1)


def _displaced_day(config: Config, run: Any) -> date | None:
    """The day whose scheduled run a manual one replaces: Airflow allows one run a logical date."""
    if run.logical_date is None:
        return None
    day = run.logical_date.astimezone(ZoneInfo(config.timezone)).date()
    start, end = day_bounds(day, config.timezone)
    return day if run.logical_date == start and run.run_after < end else None


def parameter(context: Context, name: str) -> Any:
    """From the run's conf, where the trigger form puts it too.

    `params` ignores the conf under some settings, and keeps the last run's value in `dag.test`.
    """
    return (context["dag_run"].conf or {}).get(name) or None


def day_parameter(context: Context, name: str) -> date | None:
    value = parameter(context, name)
    try:
        return date.fromisoformat(str(value)) if value else None
    except ValueError:
        raise InputError(f"{name}: {value!r} is not a day. Write it as 2026-03-02.") from None


@contextmanager
def _as_task() -> Iterator[None]:
    """A permanent error is not retried, and no error takes a secret to a log or an alert."""
    log.setLevel(logging.INFO)
    try:
        with redacting():
            try:
                yield
            except PermanentError as error:
                raise AirflowFailException(redact_text(str(error))) from None
    except (AirflowTaskTimeout, AirflowTaskTerminated) as stop:
        # These are no Exceptions, and are chained to whatever a client was retrying just then.
        stop.__context__ = stop.__context__ and redact_error(stop.__context__)
        raise


class WaitForLogs(BaseSensorOperator):
    """Waits for the day's input, and gives its worker back between pokes."""

    def __init__(self, *, surface: Surface, **kwargs: Any) -> None:
        schedule = surface.config.schedule
        timeout = surface.config.settling_time + schedule.timeout
        super().__init__(mode="reschedule", poke_interval=schedule.poll, timeout=timeout, **kwargs)
        self.surface = surface
        self._waits_for = ""

    def poke(self, context: Context) -> bool:
        config = self.surface.off_cluster
        with _as_task():
            day = run_day(config, context)
            missing = awaited(config, day, datetime.now(UTC))
        self._waits_for = redact_text(f"{day} waits for {'; '.join(missing)}")
        log.info("%s", self._waits_for if missing else f"{day} is ready")
        return not missing

    def execute(self, context: Context) -> None:
        config, run = self.surface.config, context["dag_run"]
        if day := _displaced_day(config, run):  # wait as long as the scheduled run would have
            self.timeout += (day_bounds(day, config.timezone)[1] - run.run_after).total_seconds()
        try:
            super().execute(context)
        except AirflowSensorTimeout:
            raise AirflowSensorTimeout(f"Timed out: {self._waits_for}") from None


class WaitForTurn(BaseSensorOperator):
    """Scheduled runs that catch up go in order of day, as the gate compares a night with the last.

    Limiting the DAG to one run would do that too, but then a day without logs would hold up all.
    """

    def __init__(self, *, surface: Surface, **kwargs: Any) -> None:
        poll = min(surface.config.schedule.poll, timedelta(minutes=1))
        never = timedelta(days=366)  # the earlier runs have their own time limits
        super().__init__(mode="reschedule", poke_interval=poll, timeout=never, **kwargs)
        self.surface = surface

    def poke(self, context: Context) -> bool:
        if context["dag_run"].run_type != "scheduled":
            return True
        config = self.surface.off_cluster
        with _as_task():
            day = run_day(config, context)
            for back in range(1, self.dag.max_active_runs):
                earlier = day - timedelta(days=back)
                start = day_bounds(earlier, config.timezone)[0]
                active = context["ti"].get_dr_count(self.dag_id, [start], states=["running"])
                if active and not awaited(config, earlier, datetime.now(UTC)):
                    log.info("%s waits for the run of %s to end", day, earlier)
                    return False
        return True


class MlflowLink(BaseOperatorLink):
    name = "MLflow run"

    def get_link(self, operator: Any, *, ti_key: Any) -> str:
        """Airflow asks on the worker, after the task has succeeded or failed, and stores it."""
        return str(operator.mlflow_url)


class SurfaceOperator(BaseOperator):
    """A subclass does its `work`, and may set `mlflow_url` for the task's link."""

    def __init__(self, *, surface: Surface, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.surface = surface
        self.mlflow_url = ""

    def work(self, config: Config, context: Context) -> Any:
        raise NotImplementedError

    def execute(self, context: Context) -> Any:
        with _as_task():
            return self.work(self.surface.in_process, context)

    def on_kill(self) -> None:
        """Stop Spark's driver too, or its job would run on beside the next attempt."""
        import psutil

        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                child.terminate()


class NightStep(SurfaceOperator):
    """Runs the step that its task id names."""

    operator_extra_links = (MlflowLink(),)

    def work(self, config: Config, context: Context) -> dict[str, Any] | None:
        from ope_jobs.airflow.tasks import run_step, summary

        day = run_day(config, context)
        try:
            run_step(self.surface, day, self.task_id)
        except BlockedError:
            with suppress(Exception):  # a missing link must not turn the block into a retry
                self.mlflow_url = summary(config, day)["mlflow_url"]
            raise
        if self.task_id != "track":
            return None
        night = summary(config, day)
        self.mlflow_url = night["mlflow_url"]
        for asset in self.outlets:
            context["outlet_events"][asset].extra = night
        return night


class LateData(SurfaceOperator):
    """Evaluates earlier nights again if their input has changed, and returns their days."""

    def __init__(self, *, surface: Surface, **kwargs: Any) -> None:
        # An Asset as outlet gets an event on every success; through an alias, only when told.
        self._alias = AssetAlias(f"ope_{surface.config.name}_late")
        super().__init__(surface=surface, outlets=[self._alias], **kwargs)

    def work(self, config: Config, context: Context) -> list[str]:
        if context["dag_run"].run_type == "backfill":
            return []
        changed = changed_nights(config, run_day(config, context))
        if not changed:
            return []
        from ope_jobs.airflow.tasks import reevaluate, summary

        days = reevaluate(self.surface, changed)
        for day in days:
            context["outlet_events"][self._alias].add(nights_asset(config), summary(config, day))
        return [day.isoformat() for day in days]


class ExpireSlates(SurfaceOperator):
    def work(self, config: Config, context: Context) -> int:
        from ope_jobs.store.retention import expire

        return len(expire(self.surface.off_cluster, run_day(config, context)))


class WriteReview(SurfaceOperator):
    operator_extra_links = (MlflowLink(),)

    def work(self, config: Config, context: Context) -> dict[str, Any]:
        from ope_jobs.airflow.review import publish_review

        day, first, last = (day_parameter(context, name) for name in ("day", "from", "to"))
        if day and (first or last):
            raise InputError("Give either `day`, or `from` and `to`.")
        policy = parameter(context, "policy")
        review = publish_review(self.surface.off_cluster, first or day, last or day, policy)
        self.mlflow_url = review["mlflow_url"]
        required = review["required"]
        if required and not required["met"]:
            reasons = " ".join(required["reasons"])
            raise PermanentError(f"{policy} is not cleared. {reasons} See {review['page']}")
        return review
