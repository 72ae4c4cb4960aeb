"""A study as one MLflow run, which replaces an earlier run of the same study."""

import time
from collections.abc import Iterator
from pathlib import Path

from ope_jobs.cli.study.result import Study
from ope_jobs.night.track.experiment import Experiment
from ope_jobs.store.tracking import connect, experiment_id, is_databricks

EXPERIMENT = "ope_study"


def log_study(result: Study, files: list[Path]) -> str:
    """Log the figures as metrics and the files as artifacts, and return the run's id."""
    client = connect()
    place = f"/Shared/{EXPERIMENT}" if is_databricks() else EXPERIMENT
    experiment = Experiment(client, experiment_id(client, place), EXPERIMENT, is_own=True)
    params = {
        "generator": result["generator"],
        "seeds": result["seeds"],
        "first_seed": result["first_seed"],
        "paper_only": result["paper_only"],
        "code": result["code"],
        "experiments": " ".join(result["experiments"]),
        "accuracy": " ".join(result["accuracy"]),
    }
    if result["production"]:
        params |= {
            "production": " ".join(result["production"]),
            "slates": result["production_slates"],
        }
    name, now = f"{result['generator']}, {result['seeds']} seeds", int(time.time() * 1000)
    with experiment.replacing_run(experiment.key(params), name) as run_id:
        points = ((label, value, now, step) for label, value, step in _metrics(result))
        experiment.log(run_id, params=params, points=points)
        for path in files:
            client.log_artifact(run_id, str(path))
    return run_id


def _metrics(result: Study) -> Iterator[tuple[str, float, int]]:
    for world, summary in result["accuracy"].items():
        for estimator, figures in summary["estimators"].items():
            for name in ("relative_mse", "coverage", "width"):
                if figure := figures[name]:
                    yield f"{world}/{estimator}/{name}", figure["value"], 0
        if summary["false_better"]:
            yield f"{world}/false_better", summary["false_better"]["value"], 0
    for world, calls in result["production"].items():
        yield from ((f"{world}/{k}", x, 0) for k, x in calls.items() if isinstance(x, int | float))
    for experiment, cells in result["experiments"].items():
        for cell in cells:
            # A step is a whole number, so λ is logged in percent.
            step = round(cell["value"] * (100 if experiment == "similarity" else 1))
            for estimator, figures in cell["estimators"].items():
                label = f"{experiment}/{cell['structure']}/{estimator}"
                yield label, figures["relative_mse"]["value"], step
