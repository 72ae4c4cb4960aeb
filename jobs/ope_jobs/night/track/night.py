"""The track step: a night is a parent run with a child run for each policy."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from ope_jobs.base.documents import as_json, where
from ope_jobs.base.progress import log
from ope_jobs.base.redact import redacting
from ope_jobs.base.text import plain
from ope_jobs.config import Config
from ope_jobs.night.track.experiment import Experiment
from ope_jobs.night.track.leaderboard import standing, summary
from ope_jobs.night.track.names import safe_name
from ope_jobs.night.track.trend import track_trends
from ope_jobs.results.document import Result, result_of
from ope_jobs.results.history import History, rereading
from ope_jobs.results.pool import Pool
from ope_jobs.review.decisions import ADVICE, Decision, decisions
from ope_jobs.review.document import Review, review_of
from ope_jobs.review.page.answer import trust
from ope_jobs.review.step import review_files
from ope_jobs.store.checks import DATA_DOCS, EXPECTATIONS
from ope_jobs.store.record import Record

_PARENT = "mlflow.parentRunId"
_RECORD = "ope.record"
"""Set on the parent last of all: it says that this record was logged whole."""
_LIFTS = ("lift", "lift_low", "lift_high")
_ENDS = ("se", "low", "high")


@redacting()
def track_night(config: Config, record: Record) -> str:
    """Log the night in place of its earlier runs. Returns the parent run's id.

    The new runs get their `day` tag only when all are written, and the old ones are deleted only
    after that. So a failure leaves the last good night, and the next attempt tidies up.
    """
    experiment = Experiment.of(config)
    key, token = experiment.key("night", record.day), record.output.token
    history, runs = History(config, keep=True), experiment.live_runs(key)
    if not any(run.data.tags.get(_RECORD) == token for run in runs):
        night = Pool(config, {record.day: record})
        history, review = rereading(lambda: _review(night, record))
        _write(experiment, key, night, review)
        runs = experiment.live_runs(key)
    parent = str([run for run in runs if run.data.tags.get(_RECORD) == token][-1].info.run_id)
    for run in reversed(runs):
        if parent not in (run.info.run_id, run.data.tags.get(_PARENT)):
            experiment.client.delete_run(run.info.run_id)
    rereading(lambda: track_trends(experiment, config, history))
    return parent


def _review(night: Pool, record: Record) -> tuple[History, Review]:
    history = History(night.config, {record.day: record}, keep=True)
    if record.usable:
        history.points(record, night)
    review = review_of(history, history.window_start(record.day), record.day)
    for warning in review.warnings:
        log.warning("Warning: %s", plain(warning.message))
    return history, review


def _write(experiment: Experiment, key: str, night: Pool, review: Review) -> None:
    (record,), result, client = night.stored, result_of(night), experiment.client
    day, children = record.day.isoformat(), {}
    title = day if record.usable else f"{day} {record.status}"
    parent = experiment.create_run(key, experiment.title(title)).info.run_id
    _log_night(experiment, parent, record, result, review)
    ranking = decisions(night, result.guardrails, baseline=True)
    for rank, row in reversed(list(enumerate(ranking, 1))):  # MLflow lists the newest first
        (policy,) = where(result.policies, policy=row.policy)
        child = experiment.create_run(key, summary(row), {_PARENT: parent}).info.run_id
        children[row.policy] = child
        metrics = dict(_policy_metrics(result, row.policy, policy.arm), rank=rank)
        metrics |= _gate_metrics(record, result, row.policy)
        params = dict(_flat(policy.spec, depth=1)) | {"sources": policy.sources or None}
        tags = _policy_tags(result, row, review) | {"series": policy.series}
        experiment.log(child, metrics, params, tags)
        client.set_terminated(child, "FAILED" if policy.failure else "FINISHED")
    client.set_terminated(parent, "FAILED" if record.status == "blocked" else "FINISHED")
    for name, child in children.items():
        experiment.log(child, tags={"policy": name, "day": day})
    experiment.log(parent, tags={"day": day, _RECORD: record.output.token})


def _log_night(
    experiment: Experiment, run: str, record: Record, result: Result, review: Review
) -> None:
    from mlflow.entities import Dataset, DatasetInput

    metrics = {f"counts/{name}": float(count) for name, count in record.counts.items()}
    metrics |= {f"{safe_name(r.metric)}/arm/{safe_name(r.arm)}": r.value for r in result.on_policy}
    metrics |= _gate_metrics(record, result, None)
    settings = {key: value for key, value in record.setup.config.items() if key != "policies"}
    tags = {
        "status": result.nights[0].status,
        "version": record.output.version,
        "failed_checks": ", ".join(result.nights[0].failed_checks),
        "track_record": trust(review),
        "ab_warnings": " ".join(warning.message for warning in review.warnings) or None,
    }
    experiment.log(run, metrics, dict(_flat(settings, depth=2)), tags)
    client = experiment.client
    datasets = [
        Dataset(
            name=entry["section"],
            digest=entry["version"] or record.output.token[-36:],  # MLflow's limit
            source_type="external",
            source=json.dumps({"uri": entry["location"]}),
            profile=json.dumps(entry),
        )
        for entry in record.inputs
    ]
    client.log_inputs(run, [DatasetInput(dataset) for dataset in datasets])
    client.log_dict(run, as_json(result), "result.json")
    client.log_dict(run, dict(record.setup.config), "config.json")
    for name in (EXPECTATIONS, DATA_DOCS) if record.output.format > 1 else (EXPECTATIONS,):
        client.log_text(run, record.output.folder.read(name).decode(), name)
    for suffix, text in review_files(review).items():
        client.log_text(run, text, f"review{suffix}")


def _policy_metrics(result: Result, policy: str, arm: str | None) -> Iterator[tuple[str, Any]]:
    for estimate in where(result.estimates, policy=policy):
        key = f"{safe_name(estimate.metric)}/{estimate.estimator}"
        yield key, estimate.value
        yield from _fields(f"{key}_", estimate, *_ENDS, *_LIFTS, "error")
    for measured in where(result.on_policy, arm=arm):
        key = f"{safe_name(measured.metric)}/on_policy"
        yield key, measured.value
        yield from _fields(f"{key}_", measured, *_ENDS)
    for verdict in where(result.verdicts, policy=policy):
        metric = safe_name(verdict.metric)
        yield from _fields(f"{metric}/", verdict, "variance_saved", "unseen", "break_even")
        if verdict.check:
            yield from _fields(f"{metric}/check_", verdict.check, *_LIFTS)


def _fields(prefix: str, row: object, *names: str) -> Iterator[tuple[str, Any]]:
    return ((prefix + name, getattr(row, name)) for name in names)


def _policy_tags(result: Result, row: Decision, review: Review) -> dict[str, str | None]:
    verdicts = where(result.verdicts, policy=row.policy)
    tags = {"reasons": " ".join(verdicts[0].reasons), "assumed": verdicts[0].assumed}
    tags |= standing(row, result.guardrails)
    # One night is one of many looks, so its advice is that of all nights so far.
    for so_far in where(review.decisions, policy=row.policy):
        tags["advice"] = ADVICE[so_far.advice]
    if row.policy == result.baseline:
        del tags["check"]  # it has no lift to check
    tags |= {f"verdict/{safe_name(v.metric)}": v.verdict for v in verdicts}
    return tags | {f"check/{safe_name(v.metric)}": v.check.status for v in verdicts if v.check}


def _gate_metrics(record: Record, result: Result, policy: str | None) -> dict[str, float]:
    """The checks of a policy or of the whole log, and the reward model's fit."""
    checks = {
        f"checks/{safe_name(c.name)}": c.observed for c in where(result.checks, policy=policy)
    }
    return checks | {
        f"q_model/{safe_name(metric)}/{name}": value
        for metric, found in record.diagnostics.items()
        for name, value in found.items()
    }


def _flat(settings: Mapping[str, Any], depth: int) -> Iterator[tuple[str, Any]]:
    """Nested settings as params with dotted, safe keys."""
    for key, value in settings.items():
        if isinstance(value, dict) and depth > 1:
            yield from ((f"{safe_name(key)}.{k}", v) for k, v in _flat(value, depth - 1))
        else:
            yield safe_name(key), value
