"""The review as one JSON document. The page, the Markdown and the CSV show nothing else."""

from ope_jobs.results.document import result_document
from ope_jobs.results.headline import Document
from ope_jobs.results.pool import Pool
from ope_jobs.review.arms import against_arms
from ope_jobs.review.decisions import decisions, primary_metric, requirement
from ope_jobs.review.nightly import History
from ope_jobs.review.track_record import disagreements, track_record


def review_document(
    pool: Pool, past: History, windows: list[int], require: str | None = None
) -> Document:
    """The result of the pool's range, and what only a review adds to it."""
    result = result_document(pool, windows=windows)
    points = [
        point for record, s in past if record.day <= max(pool.nights) for point in s["points"]
    ]
    decided = decisions(pool, result["guardrails"])
    compared, record = against_arms(pool, resample=True), track_record(points)
    document = result | {
        "primary_metric": primary_metric(pool),
        "decisions": decided,
        "warnings": list(disagreements(compared, points, record)),
        "trend": [_trend_point(point) for point in points if point["day"] >= result["from"]],
        "against_arm": compared,
        "track_record": record,
        "provenance": _provenance(pool),
    }
    return document | ({"required": requirement(decided, require)} if require else {})


def _trend_point(point: Document) -> Document:
    kept = ("day", "policy", "metric", "series", "verdict", "estimate")
    test = point["against_arm"]
    return {key: point[key] for key in kept} | {"on_policy": test and test["on_policy"]}


def _provenance(pool: Pool) -> Document:
    stored = [record for record in pool.nights.values() if record]
    return {
        "config": (pool.usable or stored)[-1].config,
        "nights": [
            {
                "day": str(record.day),
                "record": record.output.token,
                "created": record.output.created,
                "version": record.output.version,
                "fitted_on": record.fitted_on,
                "inputs": record.inputs,
            }
            for record in stored
        ],
    }
