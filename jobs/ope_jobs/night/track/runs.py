"""Write MLflow runs so that a repeat, a crash or a second writer leaves one live run for a key."""

import json
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ope_jobs.base.documents import FORMAT
from ope_jobs.night.track.experiment import Experiment
from ope_jobs.night.track.names import safe_name

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Metric, Run

_KEY = "ope.key"
"""A digest to search by: a filter cannot hold every name."""
_TEXT_LIMIT = 5000  # MLflow cuts params at 6,000 characters and tags at 8,000


def live_runs(experiment: Experiment, key: str) -> list["Run"]:
    """The runs with that key, oldest first."""
    runs: list[Run] = []
    token, condition = None, f"tags.`{_KEY}` = '{key}'"
    while True:
        page = experiment.client.search_runs([experiment.id], condition, page_token=token)
        runs += page
        if not (token := page.token):
            return sorted(runs, key=lambda run: (run.info.start_time, run.info.run_id))


def create_run(experiment: Experiment, key: str, name: str, tags: Mapping[str, str] = {}) -> "Run":
    """A run that `live_runs` finds, stamped with the format of what it will hold."""
    tags = {_KEY: key, "ope.format": str(FORMAT), **experiment.tags, **tags}
    return experiment.client.create_run(experiment.id, tags=tags, run_name=name)


@contextmanager
def replacing_run(experiment: Experiment, key: str, name: str) -> Iterator[str]:
    """The id of a new run. Once the block has filled it, earlier runs with its key are deleted."""
    client, earlier = experiment.client, live_runs(experiment, key)
    run_id = create_run(experiment, key, experiment.title(name)).info.run_id
    yield run_id
    client.set_terminated(run_id)
    for run in earlier:
        client.delete_run(run.info.run_id)


def log_metrics(client: "MlflowClient", run_id: str, metrics: Iterable["Metric"]) -> None:
    client.log_batch(run_id, list(metrics), synchronous=True)


def log(
    client: "MlflowClient",
    run_id: str,
    metrics: Mapping[str, float | None] = {},
    params: Mapping[str, Any] = {},
    tags: Mapping[str, Any] = {},
) -> None:
    """Keys must be safe already. None is left out, since MLflow refuses it."""
    from mlflow.entities import Metric, Param, RunTag

    now = int(time.time() * 1000)
    client.log_batch(
        run_id,
        [Metric(key, float(value), now, 0) for key, value in metrics.items() if value is not None],
        [Param(key, _text(value)) for key, value in params.items() if value is not None],
        [RunTag(key, _text(value)) for key, value in tags.items() if value is not None],
        synchronous=True,  # whatever the environment says: the last tag vouches for all before it
    )


def flat(settings: Mapping[str, Any], depth: int = 3) -> Iterator[tuple[str, Any]]:
    """Nested settings as params with dotted, safe keys."""
    for key, value in settings.items():
        if isinstance(value, dict) and depth > 1:
            yield from ((f"{safe_name(key)}.{k}", v) for k, v in flat(value, depth - 1))
        else:
            yield safe_name(key), value


def _text(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value)
    return text if len(text) <= _TEXT_LIMIT else text[: _TEXT_LIMIT - 3] + "..."
