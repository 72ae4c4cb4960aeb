"""Write MLflow runs so that a repeat, a crash or a second writer leaves one live run for a key."""

import json
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ope_jobs.track.names import safe_name

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

KEY = "ope.key"
"""A digest to search by: a filter cannot hold every name."""
_TEXT_LIMIT = 5000  # MLflow cuts params at 6,000 characters and tags at 8,000


def live_runs(client: "MlflowClient", experiment: str, key: str) -> list["Run"]:
    """The runs with that KEY, oldest first."""
    runs: list[Run] = []
    token = None
    while True:
        page = client.search_runs([experiment], f"tags.`{KEY}` = '{key}'", page_token=token)
        runs += page
        if not (token := page.token):
            return sorted(runs, key=lambda run: (run.info.start_time, run.info.run_id))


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
