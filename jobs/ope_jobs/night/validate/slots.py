"""The night's slots as a flat table, and the expectations on it."""

from typing import TYPE_CHECKING, Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ope_jobs.base.errors import InputError, nearest
from ope_jobs.base.layout import Group
from ope_jobs.config.settings import Expectation
from ope_jobs.night.slates import StoredSlates

if TYPE_CHECKING:
    from great_expectations.expectations import Expectation as GxExpectation

COLUMNS = ["slate_id", "timestamp", "arm", "user", "weight", "position", "item", "propensity"]


def slot_table(slates: StoredSlates, frame: DataFrame) -> DataFrame:
    """A row for each slot, with the user's names for rewards, context and segments."""
    layout = slates.layout
    lists = ["positions", "items", "propensities", *layout.names("reward"), *layout.names("slot")]
    rows = frame.select(
        *(c for c in frame.columns if c not in lists), F.inline(F.arrays_zip(*lists))
    )
    groups: tuple[Group, ...] = ("segment", "context", "slot", "reward")
    own = {name: F.col(stored) for group in groups for stored, name in layout.names(group).items()}
    columns = own | {name: F.col(name) for name in COLUMNS[:5]}
    columns |= {
        "position": F.col("positions") + slates.config.impressions.top_position,
        "item": F.col("items"),
        # NaN passes Great Expectations' tests for nulls and ranges.
        "propensity": F.nanvl("propensities", F.lit(None).cast("double")),
    }
    return rows.select(*(column.alias(name) for name, column in columns.items()))


def built_in(slates: StoredSlates) -> "list[GxExpectation]":
    """For a sample that includes the slates left out. The exact counts decide what blocks."""
    import great_expectations.expectations as gxe

    def meta(name: str, message: str) -> dict[str, Any]:
        return {"severity": "warning", "meta": {"name": name, "message": message}}

    left_out = "Such slates are counted and left out."
    expectations: list[GxExpectation] = [
        gxe.ExpectTableColumnsToMatchSet(
            column_set=[*COLUMNS, *slates.config.rewards, *slates.config.context],
            exact_match=False,
            **meta("slots_schema", "The stored slates lack a column. Extract the night again."),
        ),
        gxe.ExpectCompoundColumnsToBeUnique(
            column_list=["slate_id", "position"],
            **meta("unique_positions", f"A position holds two different rows. {left_out}"),
        ),
    ]
    if slates.config.impressions.kind != "recomputed":
        expectations += [
            gxe.ExpectColumnValuesToNotBeNull(
                column="propensity",
                **meta("propensity_present", f"A slot has no propensity. {left_out}"),
            ),
            gxe.ExpectColumnValuesToBeBetween(
                column="propensity",
                min_value=0,
                strict_min=True,
                max_value=1,
                **meta("propensity_range", f"A propensity is outside (0, 1]. {left_out}"),
            ),
        ]
    return expectations


def users_own(spec: Expectation, index: int, columns: list[str]) -> "GxExpectation":
    from great_expectations.expectations.registry import (
        get_expectation_impl,
        list_registered_expectation_implementations,
    )

    where, known = f"gate.expectations.{index}", list_registered_expectation_implementations()
    if spec.type not in known:
        raise InputError(f"{where}: unknown type {spec.type!r}. {nearest(spec.type, known)}")
    named = [spec.kwargs.get(key) for key in ("column", "column_A", "column_B")]
    for column in [*filter(None, named), *spec.kwargs.get("column_list", [])]:
        if column not in columns:
            raise InputError(f"{where}: the slots have no {column!r}. {nearest(column, columns)}")
    meta: Any = {
        "name": f"{spec.type}[{index}]",
        "message": f"Your expectation {spec.type} failed, with {spec.kwargs}.",
    }
    try:
        make: Any = get_expectation_impl(spec.type)
        return make(**spec.kwargs, severity=spec.severity, meta=meta)
    except (ValueError, TypeError) as error:
        raise InputError(f"{where}: {' '.join(str(error).split())}") from None
