"""The verdict, on the registered model version that gave a policy its scores."""

from typing import TYPE_CHECKING

from ope_jobs.base.progress import log
from ope_jobs.base.text import plain
from ope_jobs.night.track.leaderboard import Standings
from ope_jobs.night.track.names import safe_name
from ope_jobs.results.policies import describe
from ope_jobs.results.pool import Pool

if TYPE_CHECKING:
    from mlflow import MlflowClient


def tag_model_versions(client: "MlflowClient", pool: Pool, standings: Standings) -> None:
    """One version may serve several surfaces and policies, so the keys name both."""
    from mlflow.exceptions import MlflowException

    for policy, standing in standings.items():
        prefix = f"ope.{pool.config.name}.{safe_name(policy)}"
        tags = {f"{prefix}.{key}": text for key, text in standing.items() if key != "rank"}
        for source in describe(pool, policy).sources:
            if not {"name", "version"} <= source.keys():
                continue
            try:
                present = client.get_model_version(source["name"], source["version"]).tags
            except MlflowException as error:
                if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                    raise
                log.warning("%s has left the registry, so it is not tagged.", plain(source["uri"]))
                continue
            for key, text in tags.items() - present.items():
                client.set_model_version_tag(source["name"], source["version"], key, text)
