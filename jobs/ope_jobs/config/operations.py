"""When nights run, where they are stored and for how long."""

import re
from datetime import date, timedelta
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from ope_jobs.config.base import Duration, Keyword, Location, Name, Section, as_list

_PLACEHOLDER = re.compile(r"\{(day|next_day)(?::([^{}]+))?\}")
_OneOrMany = BeforeValidator(as_list, json_schema_input_type=list[str] | str)


def _marker(value: str) -> str:
    if not _PLACEHOLDER.search(value) or re.search(r"[{}]", _PLACEHOLDER.sub("", value)):
        raise ValueError(
            "a marker names its day by {day} or {next_day}, as in logs/date={day}/_SUCCESS "
            "or logs/{day:%Y/%m/%d}/_SUCCESS, and has no other braces."
        )
    return value


def _import_path(value: str) -> str:
    if not re.fullmatch(r"\w+(\.\w+)*[:.]\w+(\.\w+)*", value):
        raise ValueError(f"{value!r} is not an import path. Write it as my_package.alerts:notify.")
    return value


class StoreSettings(Section):
    path: Location | None = None
    """A folder or a URI that Spark can reach. Default: $OPE_HOME/store."""
    keep_days: Annotated[int, Field(ge=1, le=36600)] | Annotated[Literal["forever"], Keyword] = 35
    """How many nights keep their slates, back from the one just evaluated; or `forever`."""


class Schedule(Section):
    """The nightly DAG starts at local midnight, and then waits for the day's logs."""

    start: date | None = None
    """Evaluate every day from this one on, also those missed while Airflow was down."""
    delay: Duration = timedelta()
    """How long logs take to land: wait this long beyond the click window."""
    marker: Annotated[list[Annotated[Location, AfterValidator(_marker)]], _OneOrMany] = []
    """Also wait for these files. `{day}` and `{next_day}` stand for dates."""
    poll: Annotated[Duration, Field(ge=timedelta(seconds=1))] = timedelta(minutes=5)
    """How often to look for the logs."""
    timeout: Duration = timedelta(hours=12)
    """Fail when the logs are this much later than due."""
    late_days: Annotated[int, Field(ge=0, le=60)] = 1
    """Evaluate this many earlier nights again, if their input has changed."""
    retries: Annotated[int, Field(ge=0, le=20)] = 2
    """For failures that may pass. Bad input and a blocked night are never retried."""
    retry_delay: Duration = timedelta(minutes=5)
    """The wait before a retry."""
    step_timeout: Annotated[Duration, Field(ge=timedelta(seconds=1))] = timedelta(hours=6)
    """Stop and retry a task that runs longer."""
    on_failure: Annotated[list[Annotated[str, AfterValidator(_import_path)]], _OneOrMany] = []
    """Import paths of Airflow callbacks or notifiers, called when a task has failed for good."""
    spark_submit: Annotated[list[Annotated[str, Field(min_length=1)]], _OneOrMany] = []
    """The spark-submit command, alone or in a list with its options. Default: no spark-submit."""
    owner: Name = "slate-ope"
    """The tasks' owner."""
    pool: Name | None = None
    """The Airflow pool of the tasks that run Spark jobs."""
    queue: Name | None = None
    """The Airflow queue of every task."""

    def markers(self, day: date) -> list[str]:
        days = {"day": day, "next_day": day + timedelta(days=1)}
        return [
            _PLACEHOLDER.sub(lambda match: format(days[match[1]], match[2] or ""), marker)
            for marker in self.marker
        ]
