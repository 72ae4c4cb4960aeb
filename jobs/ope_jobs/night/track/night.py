"""The track step: a night is a parent run with a child run for each policy."""

import json
from typing import TYPE_CHECKING

from ope_jobs.base.progress import log as messages
from ope_jobs.base.text import plain
from ope_jobs.config import Config
from ope_jobs.night.track.leaderboard import standing, summary
from ope_jobs.night.track.names import safe_name
from ope_jobs.night.track.runs import create_run, flat, live_runs, log
from ope_jobs.night.track.trend import track_trends
from ope_jobs.results.document import result_document
from ope_jobs.results.headline import Document
from ope_jobs.results.pool import Pool, rereading
from ope_jobs.results.windows import window
from ope_jobs.review.decisions import decisions
from ope_jobs.review.document import review_document
from ope_jobs.review.nightly import history, keep_summary
from ope_jobs.review.step import review_files
from ope_jobs.store.checks import failed
from ope_jobs.store.nights import fingerprint
from ope_jobs.store.record import Record
from ope_jobs.store.tracking import connect, experiment_id

if TYPE_CHECKING:
    from mlflow import MlflowClient

_PARENT = "mlflow.parentRunId"
_RECORD = "ope.record"
"""Set on the parent last of all: it says that this record was logged whole."""
_FIELDS = ("se", "low", "high", "lift", "lift_low", "lift_high", "error")


def track_night(config: Config, record: Record) -> str:
    """Log the night in place of its earlier runs. Returns the parent run's id.

    The new runs get their `day` tag only when all are written, and the old ones are deleted only
    after that. So a failure leaves the last good night, and the next attempt tidies up.
    """
    keep_summary(config, record)
    client = connect()
    experiment = experiment_id(client, config.name)
    key = fingerprint("night", record.day)
    runs = live_runs(client, experiment, key)
    recent = None
    if not any(run.data.tags.get(_RECORD) == record.output.token for run in runs):
        recent, review = rereading(lambda: _review(config, record))
        _write(client, experiment, key, Pool(config, {record.day: record}), review)
        runs = live_runs(client, experiment, key)
    whole = [run for run in runs if run.data.tags.get(_RECORD) == record.output.token]
    parent = str(whole[-1].info.run_id)
    for run in reversed(runs):
        if parent not in (run.info.run_id, run.data.tags.get(_PARENT)):
            client.delete_run(run.info.run_id)
    rereading(lambda: track_trends(client, experiment, config, recent))
    return parent


def _review(config: Config, record: Record) -> tuple[Pool, Document]:
    """Of the shortest rolling window, which is cheap enough to read every night."""
    days = min(config.review.windows)
    pool = window(config, record.day, days)
    review = review_document(pool, history(config, record.day), [days])
    for warning in review["warnings"]:
        messages.warning("Warning: %s", plain(warning["message"]))
    return pool, review


def _write(
    client: "MlflowClient", experiment: str, key: str, night: Pool, review: Document
) -> None:
    (record,) = filter(None, night.nights.values())
    result = result_document(night, windows=())
    day = record.day.isoformat()
    ranking = decisions(night, result["guardrails"])
    title = day if record.usable else f"{day} blocked"
    parent = create_run(client, experiment, key, title).info.run_id
    _log_parent(client, parent, record, result)
    _log_review(client, parent, review)
    policies, children = {policy["policy"]: policy for policy in result["policies"]}, {}
    for rank, row in reversed(list(enumerate(ranking, 1))):  # MLflow lists the newest first
        policy = policies[row["policy"]]
        child = create_run(client, experiment, key, summary(row), {_PARENT: parent}).info.run_id
        children[row["policy"]] = child
        _log_child(client, child, policy, record, result)
        log(client, child, {"rank": rank}, tags=standing(row, result["guardrails"]))
        client.set_terminated(child, "FAILED" if policy["failure"] else "FINISHED")
    client.set_terminated(parent, "FINISHED" if record.usable else "FAILED")
    for name, child in children.items():
        log(client, child, tags={"policy": name, "day": day})
    log(client, parent, tags={"day": day, _RECORD: record.output.token})


def _log_review(client: "MlflowClient", run: str, review: Document) -> None:
    for suffix, text in review_files(review).items():
        client.log_text(run, text, f"review{suffix}")
    warnings = " ".join(warning["message"] for warning in review["warnings"])
    log(client, run, tags={"ab_warnings": warnings or None})


def _log_parent(client: "MlflowClient", run: str, record: Record, result: Document) -> None:
    metrics = {f"counts/{name}": float(count) for name, count in record.counts.items()}
    metrics |= _check_metrics(result, None) | _q_metrics(record)
    for row in result["on_policy"]:
        metrics[f"{safe_name(row['metric'])}/arm/{safe_name(row['arm'])}"] = row["value"]
    tags = {"status": record.status, "version": record.output.version}
    tags["failed_checks"] = ", ".join(sorted({check["name"] for check in failed(record.checks)}))
    settings = {key: value for key, value in record.config.items() if key != "policies"}
    log(client, run, metrics, dict(flat(settings, depth=2)), tags)
    _log_inputs(client, run, record)
    client.log_dict(run, result, "result.json")
    client.log_dict(run, record.config, "config.json")
    client.log_dict(
        run, json.loads(record.output.folder.read("expectations.json")), "expectations.json"
    )


def _log_child(
    client: "MlflowClient", run: str, policy: Document, record: Record, result: Document
) -> None:
    name = policy["policy"]
    metrics = _check_metrics(result, name) | _q_metrics(record)
    for row in (row for row in result["estimates"] if row["policy"] == name):
        key = f"{safe_name(row['metric'])}/{row['estimator']}"
        metrics |= {key: row["value"]} | {f"{key}_{field}": row[field] for field in _FIELDS}
    for row in (row for row in result["on_policy"] if row["arm"] == policy["arm"]):
        key = f"{safe_name(row['metric'])}/on_policy"
        metrics |= {key: row["value"]} | {f"{key}_{field}": row[field] for field in _FIELDS[:3]}
    verdicts = [row for row in result["verdicts"] if row["policy"] == name]
    metrics |= {f"{safe_name(v['metric'])}/variance_saved": v["variance_saved"] for v in verdicts}
    tags = {f"verdict/{safe_name(row['metric'])}": row["verdict"] for row in verdicts}
    tags["reasons"] = " ".join(verdicts[0]["reasons"])
    params = dict(flat(policy["spec"], depth=1)) | {"sources": policy["sources"] or None}
    log(client, run, metrics, params, tags | {"series": policy["series"]})


def _check_metrics(result: Document, policy: str | None) -> dict[str, float]:
    checks = (check for check in result["checks"] if check["policy"] == policy)
    return {f"checks/{safe_name(check['name'])}": check["observed"] for check in checks}


def _q_metrics(record: Record) -> dict[str, float]:
    return {
        f"q_model/{safe_name(metric)}/{name}": value
        for metric, found in record.diagnostics.items()
        for name, value in found.items()
    }


def _log_inputs(client: "MlflowClient", run: str, record: Record) -> None:
    from mlflow.entities import Dataset, DatasetInput

    datasets = [
        Dataset(
            name=entry["section"],
            digest=entry["version"] or record.output.token,
            source_type="external",
            source=json.dumps({"uri": entry["location"]}),
            profile=json.dumps(entry),
        )
        for entry in record.inputs
    ]
    client.log_inputs(run, [DatasetInput(dataset) for dataset in datasets])
