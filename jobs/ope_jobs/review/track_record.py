"""How often the estimates have been right, over every night on which a policy had an A/B arm."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import fmean

from ope_jobs.results.headline import Document

_FEWEST_NIGHTS = 3
_SAME_SIDE = 0.75  # of nights, for a pooled difference to count as persistent
_MARGIN = 1.3  # times the 95% interval's reach: about 99%
_FEWEST_COMPARISONS, _POOR_COVERAGE = 7, 0.7


def track_record(points: list[Document]) -> list[Document]:
    """A row for each metric and estimator. A comparison is one policy on one night."""
    found = defaultdict(list)
    for point in filter(_counts, points):
        test = point["against_arm"]
        for row in test["estimators"]:
            found[point["metric"], row["estimator"]].append((test, row))
    return [
        {"metric": metric, "estimator": estimator, **_score(pairs)}
        for (metric, estimator), pairs in found.items()
    ]


def disagreements(
    pooled: list[Document], points: list[Document], record: list[Document]
) -> Iterator[Document]:
    """Warnings. `pooled` is `against_arms` of a range, and `record` the track record.

    Users stay in their arm, so a chance gap between arms comes back every night. The pooled
    interval allows for that, which counting nights alone would not.
    """
    for test in pooled:
        if test["trusted"] and test["off_policy"] and (message := _persistent(test, points)):
            names = {"policy": test["policy"], "metric": test["metric"]}
            yield {"name": "persistent_disagreement", **names, "message": message}
    for row in record:
        enough = row["estimator"] == "recommended" and row["comparisons"] >= _FEWEST_COMPARISONS
        if enough and row["coverage"] < _POOR_COVERAGE:
            message = (
                f"On {row['metric']}, the estimate has agreed with the A/B arm in only "
                f"{row['agreed']} of {row['comparisons']} comparisons, where 95% should. Check "
                "the propensities, and that each arm runs the policy that names it."
            )
            names = {"policy": None, "metric": row["metric"]}
            yield {"name": "poor_track_record", **names, "message": message}


def _counts(point: Document) -> bool:
    """An estimate that was marked unsupported, or of the logging arm itself, proves nothing."""
    test = point["against_arm"]
    return bool(test and test["trusted"] and test["off_policy"])


def _score(pairs: list[tuple[Document, Document]]) -> Document:
    errors = [row["difference"]["value"] for _, row in pairs]
    squared = fmean(error**2 for error in errors)
    noise = fmean(row["arm_noise"] for _, row in pairs)
    agreed = sum(row["agrees"] for _, row in pairs)
    signs = [
        row["lift"] * test["measured_lift"]["value"] > 0
        for test, row in pairs
        if not test["measured_lift"]["low"] <= 0 <= test["measured_lift"]["high"]
    ]
    return {
        "comparisons": len(pairs),
        "policies": sorted({test["policy"] for test, _ in pairs}),
        "mean_on_policy": fmean(test["on_policy"]["value"] for test, _ in pairs),
        "mean_error": fmean(errors),
        "rmse": squared**0.5,
        "rmse_beyond_arm_noise": max(squared - noise, 0.0) ** 0.5,
        "agreed": agreed,
        "coverage": agreed / len(pairs),
        "clear_lifts": len(signs),
        "same_sign": sum(signs),
    }


def _persistent(test: Document, points: list[Document]) -> str | None:
    gap = _gap(test)
    reach = gap["value"] - gap["low"] if gap["value"] > 0 else gap["high"] - gap["value"]
    nightly = [
        _gap(point["against_arm"])["value"] * gap["value"] > 0
        for point in points
        if (point["policy"], point["metric"]) == (test["policy"], test["metric"])
        and point["day"] in test["nights"]
        and point["against_arm"]
    ]
    if len(nightly) < _FEWEST_NIGHTS or fmean(nightly) < _SAME_SIDE:
        return None
    if abs(gap["value"]) <= _MARGIN * reach:
        return None
    return (
        f"The estimate of {test['metric']} for {test['policy']} lay "
        f"{'above' if gap['value'] > 0 else 'below'} its A/B arm on {sum(nightly)} of "
        f"{len(nightly)} nights, by {abs(gap['value']):.3g} on average, which is more than noise. "
        "Believe the arm, and doubt the other estimates until the cause is found: wrong "
        "propensities, an arm that runs another policy, or an effect that builds over visits."
    )


def _gap(test: Document) -> Document:
    (row,) = (row for row in test["estimators"] if row["estimator"] == test["basis"])
    return dict(row["difference"])
