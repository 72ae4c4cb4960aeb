"""Results by segment. Each has its own support, and may be unsupported where the whole is not."""

from collections import Counter

from ope_core.report import report
from ope_jobs.results.headline import Document, headline
from ope_jobs.results.pool import Pool


def segments(pool: Pool) -> list[Document]:
    """Verdicts are widened for every policy and value of a column, as a reader scans them all."""
    totals = pool.segment_totals()
    values = Counter(column for column, _ in {key[:2] for key in totals})
    rows = []
    for column, value in sorted({key[:2] for key in totals}):
        for policy in pool.policies:
            if not (weights := totals.get((column, value, "support", policy))):
                continue
            support = pool.support(policy, weights)
            for metric in pool.metrics:
                tally = totals.get((column, value, "policy", policy, metric))
                if not tally or "slates" not in tally:
                    continue
                comparisons = values[column] * len(pool.supports)
                result = report(tally, support, comparisons, estimators=["recommended"])
                rows.append(
                    {"segment": column, "value": value, "policy": policy, "metric": metric}
                    | {"slates": int(tally.total("slates")), "reasons": list(result.reasons)}
                    | headline(result)
                )
    return rows
