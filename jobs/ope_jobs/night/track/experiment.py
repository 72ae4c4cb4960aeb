"""A surface's place in MLflow: an experiment, which other surfaces may share."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ope_jobs.config import Config
from ope_jobs.store.nights import fingerprint
from ope_jobs.store.tracking import connect, experiment_id

if TYPE_CHECKING:
    from mlflow import MlflowClient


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

    @property
    def tags(self) -> dict[str, str]:
        """Of every run."""
        return {"surface": self.surface}
