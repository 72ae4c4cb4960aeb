"""Run suites in Great Expectations, and read their results as checks."""

import math
import re
from collections.abc import Sequence
from typing import Any

from ope_core.diagnostics.findings import Finding
from ope_jobs.base.errors import InputError
from ope_jobs.base.home import quiet_libraries
from ope_jobs.store.checks import Check, as_check

# Great Expectations reports every exception as text, also those that a retry would get past.
_CLUSTER_TROUBLE = re.compile(
    r"ExecutorLostFailure|FetchFailed|SparkContext was shut down|OutOfMemory|FILE_NOT_EXIST"
    r"|Connection refused|while (sending|receiving)"
)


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

    def judge(self, findings: Sequence[tuple[str | None, Finding]]) -> list[Check]:
        """One expectation for each finding, on a table of the measured values."""
        import pandas as pd

        columns = [f"{policy}: {f.name}" if policy else f.name for policy, f in findings]
        expectations = [
            self._gx.expectations.ExpectColumnMaxToBeBetween(
                column=column,
                min_value=finding.low,
                max_value=finding.high,
                severity="critical" if finding.consequence == "block" else "warning",
            )
            for column, (_, finding) in zip(columns, findings, strict=True)
        ]
        measured = pd.DataFrame([[float(f.observed) for _, f in findings]], columns=columns)
        results = self._run("measurements", measured, expectations)
        passed = {result.expectation_config.kwargs["column"]: result.success for result in results}
        return [
            as_check(finding, policy, bool(passed[column]))
            for column, (policy, finding) in zip(columns, findings, strict=True)
        ]

    def expect(self, name: str, table: Any, expectations: Sequence[Any]) -> list[Check]:
        """Expectations on a pandas or Spark table. Each one's `meta` has a name and a message."""
        checks = []
        for result in self._run(name, table, expectations):
            config, seen = result.expectation_config, result.result
            observed = seen.get("unexpected_count", seen.get("observed_value"))
            if not isinstance(observed, int | float) or not math.isfinite(observed):
                observed = float(not result.success)
            message = config.meta["message"]
            if seen.get("unexpected_count"):
                message += f" Rows that fail: {observed:,} of {seen['element_count']:,} examined."
            blocks = config.severity.value == "critical"
            finding = Finding(
                config.meta["name"], observed, None, None, "block" if blocks else "warn", message
            )
            checks.append(as_check(finding, None, bool(result.success)))
        return sorted(checks, key=lambda check: check.name)

    def _run(self, name: str, table: Any, expectations: Sequence[Any]) -> list[Any]:
        sources = self._context.data_sources
        on_spark = hasattr(table, "sparkSession")
        source = sources.add_spark(name, persist=False) if on_spark else sources.add_pandas(name)
        definition = source.add_dataframe_asset(name).add_batch_definition_whole_dataframe(name)
        suite = self._gx.ExpectationSuite(name, expectations=list(expectations))
        validation = definition.get_batch({"dataframe": table}).validate(
            suite, result_format={"result_format": "BASIC", "partial_unexpected_count": 0}
        )
        for result in validation.results:
            problems = [result.exception_info, *(result.exception_info or {}).values()]
            for problem in problems:
                if isinstance(problem, dict) and problem.get("raised_exception"):
                    cause = str(problem["exception_message"]).strip().splitlines()[0]
                    kind = result.expectation_config.type
                    passing = _CLUSTER_TROUBLE.search(str(problem["exception_message"]))
                    error = RuntimeError if passing else InputError
                    raise error(f"The expectation {kind} could not be evaluated: {cause}")
        self.results[name] = validation.to_json_dict()
        return list(validation.results)
