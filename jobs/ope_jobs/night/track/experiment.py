"""A surface's place in MLflow: an experiment, which other surfaces may share, and its runs.

Runs are written so that a repeat, a crash or a second writer leaves one live run for a key.
"""

import json
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ope_jobs.base.documents import FORMAT
from ope_jobs.config import Config
from ope_jobs.store.nights import fingerprint
from ope_jobs.store.tracking import connect, experiment_id

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

_KEY = "ope.key"
"""A digest to search by: a filter cannot hold every name."""
_TEXT_LIMIT = 5000  # MLflow cuts params at 6,000 characters and tags at 8,000


@dataclass(frozen=True)
class Experiment:
    client: "MlflowClient"
    id: str
    surface: str
    is_own: bool
    """It has the surface's name. Only there do keys, names and views leave the surface out."""

    @classmethod
    def of(cls, config: Config) -> "Experiment":
        client, name = connect(), config.mlflow.experiment or config.name
        return cls(client, experiment_id(client, name), config.name, name == config.name)

    def key(self, *parts: object) -> str:
        """What a run is found by."""
        return fingerprint(*parts) if self.is_own else fingerprint(*parts, {"of": self.surface})

    def title(self, text: str) -> str:
        return text if self.is_own else f"{self.surface} {text}"

    def live_runs(self, key: str) -> list["Run"]:
        """The runs with that key, oldest first."""
        runs: list[Run] = []
        token = None
        while True:
            page = self.client.search_runs([self.id], f"tags.`{_KEY}` = '{key}'", page_token=token)
            runs += page
            if not (token := page.token):
                return sorted(runs, key=lambda run: (run.info.start_time, run.info.run_id))

    def create_run(self, key: str, name: str, tags: Mapping[str, str] = {}) -> "Run":
        """A run that `live_runs` finds, stamped with the format of what it will hold."""
        tags = {_KEY: key, "ope.format": str(FORMAT), "surface": self.surface, **tags}
        return self.client.create_run(self.id, tags=tags, run_name=name)

    @contextmanager
    def replacing_run(self, key: str, name: str) -> Iterator[str]:
        """The id of a new run. Once the block has filled it, earlier runs with its key go."""
        earlier = self.live_runs(key)
        run_id = self.create_run(key, self.title(name)).info.run_id
        yield run_id
        self.client.set_terminated(run_id)
        for run in earlier:
            self.client.delete_run(run.info.run_id)

    def log(
        self,
        run_id: str,
        metrics: Mapping[str, float | None] = {},
        params: Mapping[str, Any] = {},
        tags: Mapping[str, Any] = {},
        points: Iterable[tuple[str, float, int, int]] = (),
    ) -> None:
        """Keys must be safe already. None is left out, since MLflow refuses it.

        points: metrics with their own time and step, as (key, value, milliseconds, step).
        """
        from mlflow.entities import Metric, Param, RunTag

        now = int(time.time() * 1000)
        latest = [
            (key, float(value), now, 0) for key, value in metrics.items() if value is not None
        ]
        self.client.log_batch(
            run_id,
            [Metric(*point) for point in (*latest, *points)],
            [Param(key, _text(value)) for key, value in params.items() if value is not None],
            [RunTag(key, _text(value)) for key, value in tags.items() if value is not None],
            synchronous=True,  # whatever the environment says: a last tag vouches for all before it
        )


def _text(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value)
    return text if len(text) <= _TEXT_LIMIT else text[: _TEXT_LIMIT - 3] + "..."
