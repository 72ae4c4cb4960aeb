"""The verdict, on the registered model version that gave a policy its scores."""

from collections import defaultdict
from typing import TYPE_CHECKING

from ope_jobs.base.progress import log
from ope_jobs.base.text import plain
from ope_jobs.night.track.leaderboard import STANDING, Standings
from ope_jobs.night.track.names import catalog_name, safe_name
from ope_jobs.results.policies import describe
from ope_jobs.results.pool import Pool

if TYPE_CHECKING:
    from mlflow import MlflowClient

_REFUSED = ("INVALID_PARAMETER_VALUE", "RESOURCE_LIMIT_EXCEEDED", "QUOTA_EXCEEDED")
_GONE = ("RESOURCE_DOES_NOT_EXIST", "NOT_FOUND")


def tag_model_versions(client: "MlflowClient", pool: Pool, standings: Standings) -> None:
    """One version may serve several surfaces and policies, so the keys name both.

    Each tag has a key that every registry takes, and the dotted one of version 0.1 wherever that
    is taken too. Unity Catalog refuses dots.
    """
    from mlflow.exceptions import MlflowException

    served, surface = defaultdict(list), pool.config.name
    for policy in standings:
        for source in describe(pool, policy).sources:
            if {"name", "version"} <= source.keys():
                served[source["name"], source["version"]].append(policy)
    for (model, version), policies in served.items():
        uri = plain(f"models:/{model}/{version}")
        try:
            present = client.get_model_version(model, version).tags
        except MlflowException as error:
            if error.error_code not in _GONE:
                raise
            log.warning("%s has left the registry, so it is not tagged.", uri)
            continue
        rows = [(p, field, standings[p][field]) for field in STANDING for p in policies]
        prefix = f"ope__{catalog_name(surface)}"
        anywhere = {f"{prefix}__{catalog_name(p)}__{field}": text for p, field, text in rows}
        dotted = {f"ope.{surface}.{safe_name(p)}.{field}": text for p, field, text in rows}
        if refusal := _set(client, model, version, anywhere, present):
            log.warning("%s did not take all its tags: %s", uri, plain(refusal))
        _set(client, model, version, dotted, present)


def _set(
    client: "MlflowClient", model: str, version: str, tags: dict[str, str], present: dict[str, str]
) -> str | None:
    """Says why, if a tag is refused. Those that are present come first, so none stays stale."""
    from mlflow.exceptions import MlflowException

    for key in sorted(tags, key=lambda key: key not in present):
        try:
            if present.get(key) != tags[key]:
                client.set_model_version_tag(model, version, key, tags[key])
        except MlflowException as error:
            if error.error_code not in _REFUSED:
                raise
            return str(error)
    return None
