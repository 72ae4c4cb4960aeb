"""The review DAG's task. A worker's disk may vanish, so the page goes to the store and MLflow."""

from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ope_jobs.airflow.links import run_url
from ope_jobs.base.documents import as_json
from ope_jobs.base.redact import redact_text
from ope_jobs.config import Config
from ope_jobs.night.track.experiment import Experiment
from ope_jobs.night.track.names import safe_name
from ope_jobs.review.decisions import Requirement
from ope_jobs.review.step import make_review, write_review
from ope_jobs.store.nights import Folder, Store

_PAGE = "review.html"


def publish_review(
    config: Config, first: date | None, last: date | None, policy: str | None
) -> dict[str, Any]:
    """Replaces an earlier review of the same days and policy. Returns where it is."""
    store = Store(config)
    review = make_review(config, first, last, policy)
    first, last, required = review.from_, review.to, review.required
    name = f"{first}_{last}" + (f"_{safe_name(policy)}" if policy else "")
    folder = Folder(store.files, f"{store.path}/reviews/{name}")
    with TemporaryDirectory() as draft:
        write_review(review, Path(draft, _PAGE))
        for file in Path(draft).iterdir():
            folder.write(file.name, file.read_bytes())
        run_id = _track(config, name, draft, required)
    return {
        "from": first.isoformat(),
        "to": last.isoformat(),
        "page": redact_text(f"{folder.path}/{_PAGE}"),
        "mlflow_run_id": run_id,
        "mlflow_url": f"{run_url(run_id)}/artifacts/{_PAGE}",
        "required": as_json(required),
    }


def _track(config: Config, name: str, files: str, required: Requirement | None) -> str:
    experiment = Experiment.of(config)
    client, key = experiment.client, experiment.key("review", name)
    with experiment.replacing_run(key, f"review {name}") as run_id:
        client.log_artifacts(run_id, files)
        if required:
            experiment.log(run_id, tags={"required": required.policy, "met": required.met})
    return run_id
