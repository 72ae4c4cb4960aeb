"""A study as one MLflow run, which replaces an earlier run of the same study."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ope_jobs.night.track.runs import log, log_metrics, replacing_run
from ope_jobs.store.nights import fingerprint
from ope_jobs.store.tracking import connect, experiment_id

EXPERIMENT = "ope_study"


def log_study(result: dict[str, Any], files: list[Path]) -> str:
    """Log the figures as metrics and the files as artifacts, and return the run's id."""
    from mlflow.entities import Metric

    client = connect()
    experiment = experiment_id(client, EXPERIMENT)
    params = {
        key: result[key] for key in ("generator", "seeds", "first_seed", "paper_only", "code")
    }
    params |= {key: " ".join(result[key]) for key in ("experiments", "accuracy")}
    if result["production"]:
        params |= {
            "production": " ".join(result["production"]),
            "slates": result["production_slates"],
        }
    name, now = f"{result['generator']}, {result['seeds']} seeds", int(time.time() * 1000)
    with replacing_run(client, experiment, fingerprint(params), name) as run_id:
        log(client, run_id, params=params)
        points = (Metric(label, value, now, step) for label, value, step in _metrics(result))
        log_metrics(client, run_id, points)
        for path in files:
            client.log_artifact(run_id, str(path))
    return run_id


def _metrics(result: dict[str, Any]) -> Iterator[tuple[str, float, int]]:
    for world, summary in result["accuracy"].items():
        for estimator, figures in summary["estimators"].items():
            for name in ("relative_mse", "coverage", "width"):
                yield f"{world}/{estimator}/{name}", figures[name]["value"], 0
        if summary["false_better"]:
            yield f"{world}/false_better", summary["false_better"]["value"], 0
    for world, summary in result["production"].items():
        yield from ((f"{world}/{name}", x, 0) for name, x in summary.items() if x is not None)
    for experiment, cells in result["experiments"].items():
        for cell in cells:
            # A step is a whole number, so λ is logged in percent.
            step = round(cell["value"] * (100 if experiment == "similarity" else 1))
            for estimator, figures in cell["estimators"].items():
                label = f"{experiment}/{cell['structure']}/{estimator}"
                yield label, figures["relative_mse"]["value"], step
