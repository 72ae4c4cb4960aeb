"""The user's own expectations, from `gate.expectations`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ope_jobs.base.errors import InputError, nearest
from ope_jobs.config.settings import Expectation
from ope_jobs.night.slates import StoredSlates
from ope_jobs.night.validate import support
from ope_jobs.night.validate.slots import slot_columns, slot_table
from ope_jobs.night.validate.suite import Suites, about, check_of
from ope_jobs.store.checks import Check

if TYPE_CHECKING:
    import pandas as pd

_OURS = {"severity": "Give it beside `kwargs`.", "meta": "Leave it out."}


class OwnExpectations:
    """Made before the night is scanned, so that a mistake in one costs no time."""

    def __init__(self, slates: StoredSlates) -> None:
        self._slates = slates
        self._by_table: dict[str, list[Any]] = {"slots": [], "support": []}
        for index, spec in enumerate(slates.config.gate.expectations):
            columns = support.COLUMNS if spec.table == "support" else list(slot_columns(slates))
            self._by_table[spec.table].append(_expectation(spec, index, columns))

    def check_slots(self, suites: Suites) -> list[Check]:
        """On Spark, over every used slot of every arm."""
        slates, expectations = self._slates, self._by_table["slots"]
        if not expectations:
            return []
        results = suites.run("own", slot_table(slates, slates.used), expectations)
        return [check_of(r, empty=not slates.summary.counts["used_slates"]) for r in results]

    def check_support(self, suites: Suites, table: "pd.DataFrame") -> list[Check]:
        if not (expectations := self._by_table["support"]):
            return []
        results = suites.run("own_support", table[support.COLUMNS], expectations, rows=True)
        return [check_of(result, empty=table.empty) for result in results]


def _expectation(spec: Expectation, index: int, columns: Sequence[str]) -> Any:
    from great_expectations.exceptions import GreatExpectationsError
    from great_expectations.expectations.registry import (
        get_expectation_impl,
        list_registered_expectation_implementations,
    )

    where, known = f"gate.expectations.{index}", list_registered_expectation_implementations()
    if spec.type not in known:
        raise InputError(f"{where}: unknown type {spec.type!r}. {nearest(spec.type, known)}")
    make: Any = get_expectation_impl(spec.type)
    for key in spec.kwargs:
        if key in _OURS or key not in make.__fields__:
            remedy = _OURS.get(key) or nearest(key, make.__fields__.keys() - _OURS.keys())
            raise InputError(f"{where}: `kwargs` takes no {key!r}. {remedy}")
    named = [spec.kwargs.get(key) for key in ("column", "column_A", "column_B")]
    listed = spec.kwargs.get("column_list")
    for column in [*filter(None, named), *(listed if isinstance(listed, list) else [])]:
        if column not in columns:
            raise InputError(
                f"{where}: the table `{spec.table}` has no {column!r}. {nearest(column, columns)}"
            )
    message = f"Your expectation {spec.type} failed, with {spec.kwargs}."
    tied = about(
        f"{spec.type}[{index}]", "block" if spec.severity == "critical" else "warn", message=message
    )
    try:
        return make(**spec.kwargs, **tied)
    except (ValueError, TypeError, GreatExpectationsError) as error:
        raise InputError(f"{where}: {' '.join(str(error).split())}") from None
