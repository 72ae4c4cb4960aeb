"""A small log in daily partitions, with a config."""

import pandas as pd

from tests.jobs.logs import base_log, catalogue, configure

COPIES = 20


def write_night(folder, day, *, blocked=False, part="first"):
    """Copies of the base log, on which RIPS is 1.35. The part `late` has no click."""
    copies = [
        base_log().assign(slate_id=lambda log, n=n: f"{day}{part}{n}" + log["slate_id"])
        for n in range(COPIES)
    ]
    log = pd.concat(copies).assign(timestamp=pd.Timestamp(f"{day} 12:00", tz="UTC"))
    if blocked:
        log["propensity"] = 0.0
    if part == "late":
        log["click"] = 0
    partition = folder / "impressions" / f"date={day}"
    partition.mkdir(parents=True, exist_ok=True)
    log.to_parquet(partition / f"{part}.parquet", index=False)


def write_config(folder, name="shop", **sections):
    folder.mkdir(parents=True, exist_ok=True)
    catalogue().to_parquet(folder / "catalogue.parquet", index=False)
    config = {
        "name": name,
        "impressions": {"path": "impressions", "propensity": "conditional"},
        "candidates": {"path": "catalogue.parquet"},
        "policies": {"new": {"kind": "softmax", "score": "score"}},
        "q_model": "zero",
    }
    return configure(folder, config, **sections)


def policy_runs(client, name="shop"):
    """The live runs of policies, in order of day."""
    runs = client.search_runs([client.get_experiment_by_name(name).experiment_id])
    found = [run for run in runs if {"policy", "day"} <= run.data.tags.keys()]
    return sorted(found, key=lambda run: run.data.tags["day"])
