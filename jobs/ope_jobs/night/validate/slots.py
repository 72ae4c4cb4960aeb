"""The suite `slots`: the night's slots as a flat table, and the expectations on it."""

from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ope_core.diagnostics.findings import Finding
from ope_jobs.base.layout import USED, Group
from ope_jobs.night.slates import Choice, StoredSlates
from ope_jobs.night.validate.rows import UNUSABLE
from ope_jobs.night.validate.suite import Suites, about, check_of
from ope_jobs.spark.versions import to_arrow
from ope_jobs.store.checks import Check, as_check

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ["slate_id", "timestamp", "arm", "user", "weight", "position", "item", "propensity"]
_COUNTED = "unusable_slates"
_USED_SLOTS, _LEFT_OUT_SLOTS = 5_000, 50_000
_FEWEST_SLATES = 100  # so that a sample is never empty
_LEFT_OUT = "Such slates are counted and left out."


def slot_columns(slates: StoredSlates) -> dict[str, Column]:
    """With the user's names for rewards, context and segments."""
    groups: tuple[Group, ...] = ("segment", "context", "slot", "reward")
    names = slates.layout.names
    own = {name: F.col(stored) for group in groups for stored, name in names(group).items()}
    columns = own | {name: F.col(name) for name in COLUMNS[:5]}
    return columns | {
        "position": F.col("positions") + slates.config.impressions.top_position,
        "item": F.col("items"),
        "propensity": F.col("propensities"),
    }


def slot_table(slates: StoredSlates, frame: DataFrame, **more: Column) -> DataFrame:
    """A row for each slot. NaN becomes null, as on Spark it passes the tests of both kinds."""
    layout = slates.layout
    lists = ["positions", "items", "propensities", *layout.names("reward"), *layout.names("slot")]
    rows = frame.select(
        *(c for c in frame.columns if c not in lists), F.inline(F.arrays_zip(*lists))
    )
    real = [name for name, kind in rows.dtypes if kind in ("double", "float")]
    rows = rows.withColumns({name: F.when(~F.isnan(name), F.col(name)) for name in real})
    columns = slot_columns(slates) | more
    return rows.select(*(column.alias(name) for name, column in columns.items()))


def examined_slots(slates: StoredSlates) -> "pd.DataFrame":
    """Of the logging arms: a sample of the used slates, and those left out for each reason.

    Each reason has a bound of its own, so that no kind of fault is missed however long the log is.
    `unusable_slates` adds up to the night's exact count: where those were sampled, one stands for
    several.
    """
    config, summary, frame = slates.config, slates.summary, slates.logged(slates.frame)
    outcomes = {name for arm in summary.arms.values() for name in arm} | {USED}
    choices = []
    for outcome in sorted(outcomes):
        slots = _USED_SLOTS if outcome == USED else _LEFT_OUT_SLOTS
        wanted = max(slots // max(summary.longest, 1), _FEWEST_SLATES)
        if (size := summary.slates(config, outcome)) or outcome == USED:
            choices.append(Choice([outcome], share=wanted / max(size, 1)))
    chosen = frame.where(reduce(or_, (choice.test(F.col) for choice in choices)))
    table = to_arrow(slot_table(slates, chosen, outcome=F.col("outcome"))).to_pandas()
    first = np.flatnonzero((table["outcome"] == UNUSABLE) & ~table["slate_id"].duplicated())
    counted = np.zeros(len(table), int)
    if len(first):
        each, rest = divmod(summary.slates(config, UNUSABLE), len(first))
        counted[first] = each + (np.arange(len(first)) < rest)
    return table.assign(**{_COUNTED: counted})


def check_slots(
    suites: Suites, slates: StoredSlates, table: "pd.DataFrame", found: list[Finding], unlogged: int
) -> list[Check]:
    """The checks of those `found` that limit unusable slates, and then the suite's own.

    unlogged: the unusable slates that their slots do not show, as only the declared logger does.
    """
    import great_expectations.expectations as gxe

    config, summary = slates.config, slates.summary
    limits = [finding for finding in found if finding.name.startswith(UNUSABLE)]
    if table.empty or table[_COUNTED].sum() != summary.slates(config, UNUSABLE):
        limits = []  # slates without slots: their share is judged among the measurements
    on_counts = [
        gxe.ExpectColumnSumToBeBetween(
            column=_COUNTED,
            max_value=_most(finding, summary.slates(config)) - unlogged,
            **about(finding.name, finding.consequence),
        )
        for finding in limits
    ]
    results = iter(suites.run("slots", table, [*on_counts, *_expectations(slates)]))
    checks = [as_check(finding, None, bool(next(results).success)) for finding in limits]
    return checks + [check_of(result, empty=table.empty) for result in results]


def _most(finding: Finding, total: int) -> int:
    """The largest count whose share of the total is within the limit, whatever the rounding."""
    limit = finding.high or 0.0
    near = int(limit * total)
    return max(count for count in (near - 1, near, near + 1) if count / total <= limit)


def _expectations(slates: StoredSlates) -> list[Any]:
    import great_expectations.expectations as gxe

    def warns(name: str, message: str) -> dict[str, Any]:
        return about(name, "warn", message=message)

    expectations: list[Any] = [
        gxe.ExpectTableColumnsToMatchSet(
            column_set=[*COLUMNS, *slates.config.rewards, *slates.config.context],
            exact_match=False,
            **warns("slots_schema", "The stored slates lack a column. Extract the night again."),
        ),
        gxe.ExpectCompoundColumnsToBeUnique(
            column_list=["slate_id", "position"],
            **warns("unique_positions", f"A position holds two different rows. {_LEFT_OUT}"),
        ),
    ]
    if slates.config.impressions.kind != "recomputed":
        expectations += [
            gxe.ExpectColumnValuesToNotBeNull(
                column="propensity",
                **warns("propensity_present", f"A slot has no propensity. {_LEFT_OUT}"),
            ),
            gxe.ExpectColumnValuesToBeBetween(
                column="propensity",
                min_value=0,
                strict_min=True,
                max_value=1,
                **warns("propensity_range", f"A propensity is outside (0, 1]. {_LEFT_OUT}"),
            ),
        ]
    return expectations
