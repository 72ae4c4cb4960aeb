"""The suite `support`: a row for each policy and position, and an expectation for each limit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ope_core.diagnostics.support import Support
from ope_core.diagnostics.support_table import FIGURES
from ope_jobs.night.validate.suite import Suites, about

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ["policy", *FIGURES]


def support_table(supports: Mapping[str, Support]) -> "pd.DataFrame":
    """After COLUMNS come the limits, which are infinite where a position is not judged."""
    import pandas as pd

    tables = {
        policy: support.table for policy, support in supports.items() if support.table.figures
    }
    frames = [
        pd.DataFrame({"policy": policy, **own.figures, **{x.name: x.values for x in own.limits}})
        for policy, own in tables.items()
    ]
    if not frames:
        return pd.DataFrame(columns=COLUMNS)
    table = pd.concat(frames)
    table = table[list(dict.fromkeys([*COLUMNS, *table.columns]))]
    return table[table["slates"] > 0].reset_index(drop=True)


def judge_support(
    suites: Suites, supports: Mapping[str, Support], table: "pd.DataFrame"
) -> dict[tuple[str | None, str], bool]:
    """By policy and check, whether all its rows keep their limits. NaN keeps none."""
    import great_expectations.expectations as gxe

    rules, held = {}, []
    for policy, support in supports.items():
        consequences = {finding.name: finding.consequence for finding in support.findings}
        for limit in support.table.limits:
            sides = (limit.figure, limit.name) if limit.is_floor else (limit.name, limit.figure)
            rules[limit.check, sides] = consequences[limit.check]
            held.append((policy, limit.check, sides))
    if not rules:
        return {}
    expectations = [
        gxe.ExpectColumnPairValuesAToBeGreaterThanB(
            column_A=greater,
            column_B=lesser,
            or_equal=True,
            ignore_row_if="neither",
            **about(check, consequence),
        )
        for (check, (greater, lesser)), consequence in rules.items()
    ]
    results, policies = suites.run("support", table, expectations, rows=True), table["policy"]
    failing = {
        rule: set(policies[np.array(result.result["unexpected_index_list"], int)])
        for rule, result in zip(rules, results, strict=True)
    }
    passed: dict[tuple[str | None, str], bool] = {}
    for policy, check, sides in held:
        kept = policy not in failing[check, sides]
        passed[policy, check] = passed.get((policy, check), True) and kept
    return passed
