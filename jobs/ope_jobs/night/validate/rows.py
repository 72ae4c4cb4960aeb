"""Findings on what the extract step had to leave out."""

from collections.abc import Iterator

from pyspark.sql import functions as F

from ope_core.diagnostics.findings import Consequence, Finding
from ope_jobs.base.layout import USED
from ope_jobs.config import Config
from ope_jobs.night.extract.ledger import REASONS
from ope_jobs.night.extract.propensities import PropensityRanges
from ope_jobs.night.slates import StoredSlates
from ope_jobs.night.validate.rewards import NEGLIGIBLE, SEE_REJECTED, reward_findings
from ope_jobs.night.validate.traces import trace_findings

UNUSABLE = "unusable_propensities"
_GAPS = (
    "List reserved positions in `impressions.pinned`. If positions carry on from the page before, "
    "set `impressions.first_position: any`. "
)


def row_findings(
    slates: StoredSlates, unlogged: int, lacking: dict[str, int] | None = None
) -> Iterator[Finding]:
    """`lacking` counts those of the `unlogged` slates that lack a list or a score, by which."""
    yield from _propensities(slates, unlogged, lacking or {})
    yield from _rejected(slates)
    yield from _malformed(slates)
    yield from reward_findings(slates.config, slates.summary, slates.layout)
    yield from trace_findings(slates.config, slates.summary)


def _propensities(
    slates: StoredSlates, unlogged: int, lacking: dict[str, int]
) -> Iterator[Finding]:
    config, summary = slates.config, slates.summary
    bad, total = summary.slates(config, UNUSABLE), summary.slates(config)
    causes = [_cause(slates)] if bad else []
    if unlogged:
        causes.append(_why_unlogged(config, unlogged, lacking))
    message = (
        f"{bad + unlogged:,} of {total:,} slates have unusable propensities and were left out. "
        + " ".join(causes)
    )
    share = (bad + unlogged) / total
    yield Finding(UNUSABLE, share, None, config.gate.unusable_propensities, "block", message)
    if share <= config.gate.unusable_propensities:
        yield Finding(f"{UNUSABLE}_warning", share, None, 0, "warn", message)


def _why_unlogged(config: Config, unlogged: int, lacking: dict[str, int]) -> str:
    if not (config.lists or config.logging.split):
        return (
            f"For {unlogged:,} of them `logging.policy` has no scores, or could not have shown the "
            "slate. Check its declaration and its score column."
        )
    if lacking:
        listed = "; ".join(f"{count:,} lack {needs}" for needs, count in lacking.items())
        return (
            f"Of them, {listed}. Run every ranker of the logger on every request, whichever arm or "
            "list serves it, and log each one's scores or final list under that slate_id. Log an "
            "empty list as []."
        )
    if not config.lists:
        return f"{unlogged:,} are not what their arm's policy shows. Check `logging.policies`."
    return (
        f"{unlogged:,} are none of the lists that the logger could have served. Log each list as "
        "it would be shown, after every filter, advert and reordering and cut to the page, and "
        "declare every list that is served."
    )


def _cause(slates: StoredSlates) -> str:
    source, p = slates.config.impressions, F.col("p")
    column = source.theirs("propensity")
    if underflowed := slates.summary.propensities.get("underflow"):
        return (
            f"In {underflowed['slates']:,.0f} of them, column {column!r} is a product so small "
            "that float32 has lost its digits. Log it as a double, or log `conditional` ones."
        )
    bad = slates.logged(slates.frame).where(F.col("outcome") == UNUSABLE)
    known = ~F.isnan(p)
    missing, zero, negative, small, above, largest = (
        bad.select(F.explode("propensities").alias("p"))
        .agg(
            *map(F.count_if, (~known, p == 0, p < 0, (p > 0) & (p < 1), known & (p > 1))),
            F.max(F.when(known, p)),
        )
        .collect()[0]
    )
    ranges = PropensityRanges(missing, zero, negative, small, above, largest)
    listed = ", ".join(f"{count:,} {name}" for name, count in ranges.faults.items())
    if not listed:
        if source.kind == "slate":
            return f"Column {column!r} differs within a slate, so it is no whole-slate propensity."
        return "Column 'marginal_propensity' is missing or outside (0, 1]. Log it for every slot."
    return f"Values of column {column!r}: {listed}. {ranges.remedy(source)}"


def _rejected(slates: StoredSlates) -> Iterator[Finding]:
    """Slates that are left out may differ from the rest, so too many of them bias the estimate."""

    def lost(outcomes: dict[str, int]) -> int:
        return sum(n for name, n in outcomes.items() if name not in (USED, UNUSABLE))

    def limit(outcomes: dict[str, int]) -> float:
        """A tiny night may lose a few slates, but never all."""
        size = sum(outcomes.values())
        return min(max(slates.config.gate.rejected_slates, NEGLIGIBLE / size), 1 - 0.5 / size)

    def finding(name: str, arms: dict[str, dict[str, int]], consequence: Consequence) -> Finding:
        arm, outcomes = max(arms.items(), key=lambda pair: lost(pair[1]) / sum(pair[1].values()))
        size = sum(outcomes.values())
        reasons = (f"{n:,} {REASONS[why]}" for why, n in outcomes.items() if why in REASONS)
        hint = _GAPS if outcomes.get("slates_with_gaps", 0) > lost(outcomes) / 2 else ""
        message = (
            f"{lost(outcomes):,} of {size:,} slates of arm {arm!r} were left out: "
            f"{'; '.join(reasons)}. Mend the log or its mapping. {hint}{SEE_REJECTED}"
        )
        high = limit(outcomes) if consequence == "block" else 0.0
        return Finding(name, lost(outcomes) / size, None, high, consequence, message)

    arms = slates.summary.arms
    logged = {arm: found for arm, found in arms.items() if slates.config.logging.covers(arm)}
    blocking = finding("rejected_slates", logged, "block")
    yield blocking
    if blocking.passed:
        yield finding("rejected_slates_warning", arms, "warn")


def _malformed(slates: StoredSlates) -> Iterator[Finding]:
    counts = slates.summary.counts
    tables = ("impressions", "clicks", "candidates", "items", "users")
    bad = {table: n for table in tables if (n := counts.get(f"malformed_{table}"))}
    listed = ", ".join(f"{count:,} of the {table}" for table, count in bad.items())
    message = f"Rows could not be read: {listed}. {' '.join(slates.summary.faults)} {SEE_REJECTED}"
    yield Finding("malformed_rows", sum(bad.values()), None, 0, "warn", message)
