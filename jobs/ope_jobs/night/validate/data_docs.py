"""The suites' results as one page of Data Docs.

Great Expectations' renderers word each expectation and its result. Its own templates are not used:
they load scripts and styles from other hosts, and let names and values through as HTML.
"""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from string import Template
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ope_jobs.base.layout import USED
from ope_jobs.base.text import plain
from ope_jobs.store.checks import Check, failed

if TYPE_CHECKING:
    import pandas as pd

_SUITES = {
    "slots": "A row for each slot of the logging arms: a sample of the used slates, and the slates "
    "left out for each reason, up to a bound. unusable_slates adds up to the night's exact count.",
    "support": "A row for each policy and position, from every slate. A limit is blank where that "
    "position is not judged.",
    "measurements": "What is one number for the night, from every slate.",
    "own": "Your expectations on every used slot of every arm.",
    "own_support": "Your expectations on the table of support.",
}
_EXAMPLES = 5  # for each reason


@dataclass(frozen=True)
class _Row:
    passed: bool
    check: str
    consequence: str
    expectation: str
    observed: str


@dataclass(frozen=True)
class Table:
    caption: str
    columns: list[str]
    rows: list[list[str]]


def data_docs(
    title: str,
    results: Mapping[str, Any],
    checks: Sequence[Check],
    faults: Table,
    support: "pd.DataFrame",
) -> str:
    """`results` are the suites' validation results as JSON."""
    from great_expectations import __version__

    tables = {"slots": faults, "support": _table("The table", support, "NaN")}
    refused = {check.name for check in failed(checks) if check.policy is None}
    suites = [
        (name, about, [_row(row, refused) for row in results[name]["results"]], tables.get(name))
        for name, about in _SUITES.items()
        if name in results
    ]
    environment = Environment(
        loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined
    )
    environment.filters["plain"] = plain
    return environment.get_template("data_docs.html").render(
        title=title, version=__version__, failures=failed(checks), suites=suites
    )


def faulty_slots(slots: "pd.DataFrame") -> Table:
    """Examples for each reason to be left out, with no id of a user or a slate."""
    left_out = slots.loc[slots["outcome"] != USED, ["outcome", "arm", "position", "propensity"]]
    sound = left_out["propensity"].between(0, 1, inclusive="right")
    unsound_first = left_out.loc[sound.sort_values(kind="stable").index]
    examples = unsound_first.groupby("outcome").head(_EXAMPLES)
    return _table("Some slots of the slates that were left out", examples, "missing")


def _row(stored: dict[str, Any], refused: set[str]) -> _Row:
    """refused: the night's failed checks. Great Expectations passes some, on an empty table."""
    from great_expectations.core.expectation_validation_result import (
        ExpectationValidationResultSchema,
    )
    from great_expectations.render.renderer.content_block import (
        ValidationResultsTableContentBlockRenderer as Renderer,
    )

    result = ExpectationValidationResultSchema().load(copy.deepcopy(stored))
    meta = stored["expectation_config"]["meta"]
    block: Any = Renderer.render([result], include_column_name=True)
    rows = block.to_json_dict()["table"] if block else []
    _, said, observed = rows[0][:3] if rows else (None, result.expectation_config.type, "")
    passed = bool(stored["success"]) and ("policy" in meta or meta["name"] not in refused)
    texts = (" ".join(_words(cell)) for cell in (said, observed))
    return _Row(passed, meta["name"], meta["consequence"], *texts)


def _words(block: Any) -> Iterator[str]:
    """A content block's sentences as plain text. Its tables of failing values are left out."""
    if isinstance(block, list):
        for part in block:
            yield from _words(part)
    elif not isinstance(block, dict):
        yield str(block)
    elif sentence := block.get("string_template"):
        yield Template(sentence["template"]).safe_substitute(sentence.get("params") or {}).strip()


def _table(caption: str, frame: "pd.DataFrame", missing: str) -> Table:
    def cell(value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        if math.isfinite(value):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
        return missing if math.isnan(value) else ""

    rows = [list(map(cell, row)) for row in frame.itertuples(index=False)]
    return Table(caption, list(frame.columns), rows)
