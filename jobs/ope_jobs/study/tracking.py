"""A study as one MLflow run, which replaces an earlier run of the same study."""

import hashlib
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ope_jobs.track.client import connect, experiment_id
from ope_jobs.track.runs import KEY, live_runs

EXPERIMENT = "ope_study"


def log_study(result: dict[str, Any], files: list[Path]) -> str:
    """Log the figures as metrics and the files as artifacts, and return the run's id."""
    from mlflow.entities import Metric, Param

    client = connect()
    experiment = experiment_id(client, EXPERIMENT)
    params = {
        key: result[key] for key in ("generator", "seeds", "first_seed", "paper_only", "code")
    }
    params |= {key: " ".join(result[key]) for key in ("experiments", "accuracy")}
    key = hashlib.sha256(json.dumps(params).encode()).hexdigest()
    earlier = live_runs(client, experiment, key)
    name = f"{result['generator']}, {result['seeds']} seeds"
    run_id = str(client.create_run(experiment, tags={KEY: key}, run_name=name).info.run_id)
    now = int(time.time() * 1000)
    client.log_batch(
        run_id,
        metrics=[Metric(label, value, now, step) for label, value, step in _metrics(result)],
        params=[Param(label, str(value)) for label, value in params.items()],
    )
    for path in files:
        client.log_artifact(run_id, str(path))
    client.set_terminated(run_id)
    for run in earlier:
        client.delete_run(run.info.run_id)
    return run_id


def _metrics(result: dict[str, Any]) -> Iterator[tuple[str, float, int]]:
    for world, summary in result["accuracy"].items():
        for estimator, figures in summary["estimators"].items():
            for name in ("relative_mse", "coverage", "width"):
                yield f"{world}/{estimator}/{name}", figures[name]["value"], 0
        if summary["false_better"]:
            yield f"{world}/false_better", summary["false_better"]["value"], 0
    for experiment, cells in result["experiments"].items():
        for cell in cells:
            # A step is a whole number, so λ is logged in percent.
            step = round(cell["value"] * (100 if experiment == "similarity" else 1))
            for estimator, figures in cell["estimators"].items():
                label = f"{experiment}/{cell['structure']}/{estimator}"
                yield label, figures["relative_mse"]["value"], step
