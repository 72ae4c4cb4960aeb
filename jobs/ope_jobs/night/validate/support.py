"""The suite `support`: a row for each policy and position, and an expectation for each limit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from ope_core.diagnostics.support import FIGURES, Support
from ope_jobs.night.validate.suite import Passed, Suites, about

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ["policy", *FIGURES]


def support_table(supports: Mapping[str, Support]) -> "pd.DataFrame":
    """After COLUMNS come the limits, which are infinite where a position is not judged."""
    import pandas as pd

    frames = [
        pd.DataFrame({"policy": policy, **own.figures, **{x.name: x.values for x in own.limits}})
        for policy, own in supports.items()
        if own.figures
    ]
    if not frames:
        return pd.DataFrame(columns=COLUMNS)
    return pd.concat(frames).query("slates > 0").reset_index(drop=True)


def judge_support(suites: Suites, supports: Mapping[str, Support], table: "pd.DataFrame") -> Passed:
    """A check passes if all of the policy's rows keep its limits. NaN keeps none."""
    import great_expectations.expectations as gxe

    limits = {(x.check, x.name): x for support in supports.values() for x in support.limits}
    if not limits:
        return {}
    expectations = [
        gxe.ExpectColumnPairValuesAToBeGreaterThanB(
            column_A=limit.figure if limit.is_floor else limit.name,
            column_B=limit.name if limit.is_floor else limit.figure,
            or_equal=True,
            ignore_row_if="neither",
            **about(limit.check, limit.consequence),
        )
        for limit in limits.values()
    ]
    results = suites.run("support", table, expectations, rows=True)
    failing = {
        key: set(table["policy"].iloc[result.result["unexpected_index_list"]])
        for key, result in zip(limits, results, strict=True)
    }
    passed: Passed = {}
    for policy, support in supports.items():
        for limit in support.limits:
            kept = policy not in failing[limit.check, limit.name]
            passed[policy, limit.check] = passed.get((policy, limit.check), True) and kept
    return passed
