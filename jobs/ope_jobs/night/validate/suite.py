"""Run suites in Great Expectations, and read their results as checks."""

import math
import re
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from ope_core.diagnostics.findings import Consequence, Finding
from ope_jobs.base.errors import InputError
from ope_jobs.base.home import quiet_libraries
from ope_jobs.store.checks import Check, as_check

Passed = dict[tuple[str | None, str], bool]
"""Whether a check passed, by its policy and its name."""
# Great Expectations reports every exception as text, also those that a retry would get past.
_CLUSTER_TROUBLE = re.compile(
    r"ExecutorLostFailure|FetchFailed|SparkContext was shut down|OutOfMemory|FILE_NOT_EXIST"
    r"|Connection refused|while (sending|receiving)"
)


def about(name: str, consequence: Consequence, **meta: str | None) -> dict[str, Any]:
    """The arguments that tie an expectation to a check."""
    given = {key: value for key, value in meta.items() if value is not None}
    return {
        "severity": "critical" if consequence == "block" else "warning",
        "meta": {"name": name, "consequence": consequence, **given},
    }


class Suites:
    """An in-memory context. `results` holds each suite's validation result, as JSON."""

    def __init__(self) -> None:
        quiet_libraries()
        import great_expectations as gx
        from great_expectations.data_context.types.base import ProgressBarsConfig

        self._gx: Any = gx
        self._context: Any = gx.get_context(mode="ephemeral")
        self._context.variables.progress_bars = ProgressBarsConfig(globally=False)
        self.results: dict[str, Any] = {}

    def judge(self, findings: Sequence[tuple[str | None, Finding]]) -> Passed:
        """The findings that are one number for the whole night, such as a test's statistic."""
        import pandas as pd

        columns = [f"{policy}: {f.name}" if policy else f.name for policy, f in findings]
        expectations = [
            self._gx.expectations.ExpectColumnMaxToBeBetween(
                column=column,
                min_value=finding.low,
                max_value=finding.high,
                **about(finding.name, finding.consequence, policy=policy),
            )
            for column, (policy, finding) in zip(columns, findings, strict=True)
        ]
        measured = pd.DataFrame([[float(f.observed) for _, f in findings]], columns=columns)
        results = self.run("measurements", measured, expectations)
        return {
            (policy, finding.name): bool(result.success) and not math.isnan(finding.observed)
            for (policy, finding), result in zip(findings, results, strict=True)
        }

    def run(
        self, name: str, table: Any, expectations: Sequence[Any], *, rows: bool = False
    ) -> list[Any]:
        """Each expectation's result on a pandas or Spark table, in their order.

        rows: also say which rows fail. Their values are then stored, and logged to MLflow.
        """
        sources = self._context.data_sources
        on_spark = hasattr(table, "sparkSession")
        source = sources.add_spark(name, persist=False) if on_spark else sources.add_pandas(name)
        definition = source.add_dataframe_asset(name).add_batch_definition_whole_dataframe(name)
        for number, expectation in enumerate(expectations):  # it reorders them, and drops equals
            expectation.meta["number"] = number
        suite = self._gx.ExpectationSuite(name, expectations=list(expectations))
        detail = {"result_format": "BASIC", "partial_unexpected_count": 0}
        validation = definition.get_batch({"dataframe": table}).validate(
            suite, result_format={"result_format": "COMPLETE"} if rows else detail
        )
        validation.results.sort(key=lambda result: result.expectation_config.meta["number"])
        if len(validation.results) != len(expectations):
            raise RuntimeError(f"Great Expectations left out a part of the suite {name!r}.")
        for result in validation.results:
            _require_evaluated(result)
        self.results[name] = validation.to_json_dict()
        return list(validation.results)


def check_of(result: Any, *, empty: bool = False) -> Check:
    """For an expectation whose `meta` has a message. On an `empty` table nothing passes."""
    meta, seen = result.expectation_config.meta, result.result
    passed = bool(result.success) and not empty
    observed = seen.get("unexpected_count", seen.get("observed_value"))
    if isinstance(observed, float) and math.isnan(observed):
        passed = False
    if not isinstance(observed, Real) or not math.isfinite(observed):
        observed = float(not passed)
    message = f"{meta['message']} The table has no rows." if empty else meta["message"]
    if seen.get("unexpected_count"):
        message += f" Rows that fail: {observed:,} of {seen['element_count']:,} examined."
    plain = int(observed) if isinstance(observed, Integral) else float(observed)
    finding = Finding(meta["name"], plain, None, None, meta["consequence"], message)
    return as_check(finding, None, passed)


def _require_evaluated(result: Any) -> None:
    for problem in (result.exception_info, *(result.exception_info or {}).values()):
        if isinstance(problem, dict) and problem.get("raised_exception"):
            text, name = str(problem["exception_message"]), result.expectation_config.meta["name"]
            error = RuntimeError if _CLUSTER_TROUBLE.search(text) else InputError
            cause = text.strip().partition("\n")[0]
            raise error(f"The expectation {name} could not be evaluated: {cause}")
