"""The review DAG's task. A worker's disk may vanish, so the page goes to the store and MLflow."""

from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ope_jobs.airflow.links import run_url
from ope_jobs.base.errors import InputError
from ope_jobs.base.redact import redact_text
from ope_jobs.config import Config
from ope_jobs.night.track.names import safe_name
from ope_jobs.night.track.runs import log, replacing_run
from ope_jobs.results.windows import latest_night, window_start
from ope_jobs.review.step import write_review
from ope_jobs.store.nights import Folder, Store, fingerprint
from ope_jobs.store.tracking import connect, experiment_id

_PAGE = "review.html"


def publish_review(
    config: Config, first: date | None, last: date | None, policy: str | None
) -> dict[str, Any]:
    """Replaces an earlier review of the same days and policy. Returns where it is."""
    store = Store(config)
    last = last or latest_night(config)
    if last is None:
        raise InputError(f"No stored night in {store.path}. Run the nightly DAG first.")
    first = first or window_start(config, last, max(config.review.windows, default=1))
    if first > last:
        raise InputError(f"`from`, {first}, is after `to`, {last}.")
    name = f"{first}_{last}" + (f"_{safe_name(policy)}" if policy else "")
    folder = Folder(store.files, f"{store.path}/reviews/{name}")
    with TemporaryDirectory() as draft:
        required = write_review(config, first, last, Path(draft, _PAGE), policy).get("required")
        for file in Path(draft).iterdir():
            folder.write(file.name, file.read_bytes())
        run_id = _track(config, name, draft, required or {})
    return {
        "from": first.isoformat(),
        "to": last.isoformat(),
        "page": redact_text(f"{folder.path}/{_PAGE}"),
        "mlflow_run_id": run_id,
        "mlflow_url": f"{run_url(run_id)}/artifacts/{_PAGE}",
        "required": required,
    }


def _track(config: Config, name: str, files: str, required: dict[str, Any]) -> str:
    client = connect()
    experiment, key = experiment_id(client, config.name), fingerprint("review", name)
    with replacing_run(client, experiment, key, f"review {name}") as run_id:
        client.log_artifacts(run_id, files)
        log(client, run_id, tags={"required": required.get("policy"), "met": required.get("met")})
    return run_id
