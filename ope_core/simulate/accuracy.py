"""What the rows of one setting add up to: errors, coverage, widths and wrong verdicts."""

from collections.abc import Sequence
from typing import NotRequired, TypedDict

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.inference.jackknife import Z
from ope_core.simulate.production import CLEAR
from ope_core.simulate.study import Row

RESAMPLES = 1000


class Figure(TypedDict):
    """With its 95% interval over seeds."""

    value: float
    low: float
    high: float
    of: NotRequired[int]  # the runs of which a rate is a share


class Errors(TypedDict):
    mse: float
    relative_mse: Figure
    coverage: NotRequired[Figure | None]
    width: NotRequired[Figure]


class Accuracy(TypedDict, total=False):
    """A rate is None where no run counts for it."""

    seeds: int
    estimators: dict[str, Errors]
    lift_coverage: Figure | None
    false_better: Figure | None
    true_better: Figure | None
    unsupported: Figure | None
    cascade_rejected: Figure | None
    independence_rejected: Figure | None


class VerdictCounts(TypedDict):
    """Counts of rows. The last two are medians over the judged ones, but for the baited policy."""

    candidates: int
    clear: int  # changes that an A/B test should find
    called: int  # of the clear changes, rightly
    wrong: int
    judged: int  # not `unsupported`
    covered: int  # of the judged
    width: float | None  # over an A/B test's
    error: float | None  # |estimate − truth| of the lift, as a share of the baseline's value


def summarise(rows: Sequence[Row]) -> Accuracy:
    """By estimator, and for the verdicts where `recommended` was run.

    relative_mse is against the value on the logged contexts, over that of the paper's Cascade-DR.
    coverage is of the population's value, and width is the mean half-width over Z times the
    root MSE against that value. false_better is among the rows whose true lift is at most 0.
    """
    seeds = len(rows)
    counts = np.random.default_rng(0).multinomial(seeds, np.full(seeds, 1 / seeds), RESAMPLES)
    resamples = np.vstack([np.ones(seeds), counts]) / seeds  # the sample, then its bootstrap

    def column(field: str) -> Array:
        return np.array([getattr(row, field) for row in rows])

    # A self-normalised estimator is undefined where no slate matches: such a one is left out.
    names = [name for name in rows[0].estimates if all(name in r.estimates for r in rows)]
    table = {name: np.array([row.estimates[name] for row in rows]).T for name in names}
    mse = {name: resamples @ (table[name][0] - column("truth")) ** 2 for name in names}
    estimators: dict[str, Errors] = {
        name: {"mse": float(mse[name][0]), "relative_mse": _figure(divide(mse[name], mse["cdr"]))}
        for name in names
    }
    summary: Accuracy = {"seeds": seeds, "estimators": estimators}
    if "recommended" not in names:
        return summary

    population, verdicts = column("population"), column("verdict")
    for name, (value, low, high) in table.items():
        rmse = np.sqrt(resamples @ (value - population) ** 2)
        estimators[name]["coverage"] = _rate((low <= population) & (population <= high))
        estimators[name]["width"] = _figure(divide(resamples @ (high - low) / 2, Z * rmse))
    better = column("true_lift") > 0
    return {
        **summary,
        "lift_coverage": _rate(column("covers_lift")),
        "false_better": _rate(verdicts[~better] == "better"),
        "true_better": _rate(verdicts[better] == "better"),
        "unsupported": _rate(verdicts == "unsupported"),
        "cascade_rejected": _rate(column("assumption") == "neither"),
        "independence_rejected": _rate(column("assumption") != "independence"),
    }


def count_verdicts(rows: Sequence[Row]) -> VerdictCounts:
    """How often `evaluate` answers in a production world, how sharply, and how often wrongly."""

    def right(row: Row) -> bool:
        return row.verdict == ("better" if row.true_lift > 0 else "worse")

    def median(values: list[float]) -> float | None:
        return float(np.median(values)) if values else None

    clear = [row for row in rows if row.policy in CLEAR]
    judged = [row for row in rows if row.verdict != "unsupported"]
    plain = [row for row in judged if row.policy != "baited" and row.ab_test]
    return VerdictCounts(
        candidates=len(rows),
        clear=len(clear),
        called=sum(map(right, clear)),
        wrong=sum(row.verdict != "inconclusive" and not right(row) for row in judged),
        judged=len(judged),
        covered=sum(bool(row.covers_lift) for row in judged),
        width=median([(row.lift[2] - row.lift[1]) / 2 / row.ab_test for row in plain]),
        error=median([abs(row.lift[0] - row.true_lift) / row.baseline for row in plain]),
    )


def _figure(replicates: Array) -> Figure:
    low, high = np.quantile(replicates[1:], [0.025, 0.975])
    return {"value": float(replicates[0]), "low": float(low), "high": float(high)}


def _rate(hits: Array) -> Figure | None:
    """A share with Wilson's interval, and the number of runs that it is of."""
    from scipy.stats import binomtest

    if not len(hits):
        return None
    low, high = binomtest(int(hits.sum()), len(hits)).proportion_ci(method="wilson")
    return {"value": float(hits.mean()), "low": float(low), "high": float(high), "of": len(hits)}
