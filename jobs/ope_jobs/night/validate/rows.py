"""Findings on what the extract step had to leave out."""

from collections.abc import Iterator

from pyspark.sql import functions as F

from ope_core.diagnostics.findings import Finding
from ope_jobs.base.layout import USED
from ope_jobs.night.extract.ledger import REASONS
from ope_jobs.night.slates import StoredSlates

_UNUSABLE = "unusable_propensities"
_FEW = 10  # so few slates or clicks are an accident, whatever their share of a tiny night
_KEPT = "The rows are in the night's `rejected` folder."


def row_findings(slates: StoredSlates, unlogged: int) -> Iterator[Finding]:
    yield from _propensities(slates, unlogged)
    yield from _rejected(slates)
    yield from _malformed(slates)
    if slates.config.clicks:
        yield from _clicks(slates)


def _propensities(slates: StoredSlates, unlogged: int) -> Iterator[Finding]:
    config, summary = slates.config, slates.summary
    bad, total = summary.slates(config, _UNUSABLE), summary.slates(config)
    causes = [_cause(slates)] if bad else []
    if unlogged:
        causes.append(
            f"For {unlogged:,} of them `logging.policy` has no scores, or could not have shown the "
            "slate. Check its declaration and its score column."
        )
    message = (
        f"{bad + unlogged:,} of {total:,} slates have unusable propensities and were left out. "
        + " ".join(causes)
    )
    share = (bad + unlogged) / total
    yield Finding(_UNUSABLE, share, None, config.gate.unusable_propensities, "block", message)
    if share <= config.gate.unusable_propensities:
        yield Finding(f"{_UNUSABLE}_warning", share, None, 0, "warn", message)


def _cause(slates: StoredSlates) -> str:
    source, p = slates.config.impressions, F.col("p")
    column = source.columns.get("propensity", "propensity")
    bad = slates.logged(slates.frame).where(F.col("outcome") == _UNUSABLE)
    known = ~F.isnan(p)
    missing, zero, negative, small, above, largest = (
        bad.select(F.explode("propensities").alias("p"))
        .agg(
            *map(F.count_if, (~known, p == 0, p < 0, (p > 0) & (p < 1), known & (p > 1))),
            F.max(F.when(known, p)),
        )
        .collect()[0]
    )
    found = {"missing": missing, "zero": zero, "negative": negative, "above 1": above}
    listed = ", ".join(f"{count:,} {name}" for name, count in found.items() if count)
    if not listed:
        if source.kind == "slate":
            return f"Column {column!r} differs within a slate, so it is no whole-slate propensity."
        return "Column 'marginal_propensity' is missing or outside (0, 1]. Log it for every slot."
    if max(found, key=lambda name: found[name]) == "negative":
        remedy = "They look like logarithms: log the probabilities themselves."
    elif above < max(found.values()):
        remedy = "Log the probability with which each item was drawn; none can be made up."
    elif source.kind == "prefix":
        remedy = "A prefix propensity cannot rise down the slate: they may be `conditional`."
    elif source.inverse:
        remedy = "They do not look inverse: remove `impressions.inverse`."
    else:
        inverse = "inverse propensities (set `impressions.inverse: true`)"
        percent = "percentages (divide them by 100)"
        guesses = [inverse] if largest > 100 else [percent] if small else [inverse, percent]
        remedy = f"They look like {' or '.join(guesses)}."
    return f"Values of column {column!r}: {listed}. {remedy}"


def _rejected(slates: StoredSlates) -> Iterator[Finding]:
    """Slates that are left out may differ from the rest, so too many of them bias the estimate."""

    def lost(outcomes: dict[str, int]) -> int:
        return sum(n for name, n in outcomes.items() if name not in (USED, _UNUSABLE))

    def limit(outcomes: dict[str, int]) -> float:
        size = sum(outcomes.values())
        return min(max(slates.config.gate.rejected_slates, _FEW / size), 1 - 0.5 / size)

    def finding(name: str, arms: dict[str, dict[str, int]], block: bool) -> Finding:
        arm, outcomes = max(arms.items(), key=lambda pair: lost(pair[1]) / sum(pair[1].values()))
        size = sum(outcomes.values())
        reasons = (f"{n:,} {REASONS[why]}" for why, n in outcomes.items() if why in REASONS)
        message = (
            f"{lost(outcomes):,} of {size:,} slates of arm {arm!r} were left out: "
            f"{'; '.join(reasons)}. Mend the log or its mapping. {_KEPT}"
        )
        high, consequence = (limit(outcomes), "block") if block else (0.0, "warn")
        return Finding(name, lost(outcomes) / size, None, high, consequence, message)  # type: ignore[arg-type]

    arms = slates.summary.arms
    logged = {arm: found for arm, found in arms.items() if slates.config.logging.covers(arm)}
    blocking = finding("rejected_slates", logged, block=True)
    yield blocking
    if blocking.passed:
        yield finding("rejected_slates_warning", arms, block=False)


def _malformed(slates: StoredSlates) -> Iterator[Finding]:
    counts = slates.summary.counts
    tables = ("impressions", "clicks", "candidates", "items", "users")
    bad = {table: n for table in tables if (n := counts.get(f"malformed_{table}"))}
    listed = ", ".join(f"{count:,} of the {table}" for table, count in bad.items())
    message = f"Rows could not be read: {listed}. {' '.join(slates.summary.faults)} {_KEPT}"
    yield Finding("malformed_rows", sum(bad.values()), None, 0, "warn", message)


def _clicks(slates: StoredSlates) -> Iterator[Finding]:
    counts, gate = slates.summary.counts, slates.config.gate
    kinds = {kind: counts[f"{kind}_clicks"] for kind in ("orphan", "late", "early")}
    total = counts["clicks"] - counts["non_clicks"]
    advice = {
        "orphan": "Check that both tables use the same slate ids, items and positions, and that "
        "`clicks.filter` leaves out other surfaces' clicks.",
        "late": "Check `clicks.window`, and the time zones of both tables.",
        "early": "Check `clicks.skew`, and the time zones of both tables.",
    }[max(kinds, key=lambda kind: kinds[kind])]
    listed = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items() if count)
    message = f"Of {total:,} clicks, {listed} match no slot in time. {advice} {_KEPT}"
    share = sum(kinds.values()) / max(total, 1)
    high = max(gate.unmatched_clicks_block, min(_FEW / max(total, 1), 1.0))
    yield Finding("unmatched_clicks", share, None, high, "block", message)
    if share <= high:
        warn = gate.unmatched_clicks_warn
        yield Finding("unmatched_clicks_warning", share, None, warn, "warn", message)
    message = (
        f"{counts['ambiguous_clicks']:,} clicks name an item that their slate shows more than "
        "once, and were credited to its top slot. Log the clicked `position`."
    )
    yield Finding("ambiguous_clicks", counts["ambiguous_clicks"], None, 0, "warn", message)
