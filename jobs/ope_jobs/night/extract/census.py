"""Files must agree. Each file's cells are counted as they pass, and the files are then compared."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ope_core.data.arrays import Array
from ope_core.diagnostics.findings import Finding
from ope_jobs.base import arrow
from ope_jobs.base.layout import Layout
from ope_jobs.config import Config
from ope_jobs.night.extract.traces import Sums, Term
from ope_jobs.spark.files import local_path

FLAG = "flag"
"""The clicks' column `click` as it was written, with its blanks."""
_REWARDS = ("reward_", FLAG)
_OPTIONAL = ("user", "event_id", "pinned", "sample_weight", "keep_probability")
_WATCHED = (*_REWARDS, *_OPTIONAL, "context_", "segment_")
_TERMS = ("filled", "nonzero", "logs", "squares")
_FALSE_ALARM = 1e-4  # the chance that sound files are taken to lack a reward
_STANDARD_ERRORS = 4
_UNITS_APART = 10  # a ratio of typical values that is more than a change in what people buy


def census(table: str, batch: pa.RecordBatch, rows: Array) -> list[Term]:
    """Of the masked rows. Nonzero rewards also give the sum and the squares of their logarithms."""
    files = batch["file"].dictionary_encode()
    paths = [str(local_path(file) or file) for file in files.dictionary.to_pylist()]
    size = len(paths)
    group = arrow.to_numpy(files.indices).astype(np.int64)
    if table == "clicks":  # two sections may read one file
        group = group + size * arrow.to_numpy(batch["source"])
    sums = {"rows": rows}
    for name in (name for name in batch.schema.names if name.startswith(_WATCHED)):
        sums[f"{name} filled"] = rows & ~arrow.to_numpy(batch[name].is_null(nan_is_null=True))
        if name.startswith(_REWARDS):
            values = np.abs(np.nan_to_num(arrow.to_numpy(batch[name]), posinf=0, neginf=0)) * rows
            logs = np.log(values, out=np.zeros(len(values)), where=values > 0)
            sums[f"{name} nonzero"] = values > 0
            sums |= {f"{name} logs": logs, f"{name} squares": logs**2}
    return [
        ("columns", json.dumps([table, at // size, paths[at % size]]), column, total)
        for column, values in sums.items()
        for at, total in enumerate(np.bincount(group, values).tolist())
        if total
    ]


@dataclass(frozen=True)
class _Cells:
    """One column of one file."""

    file: str
    rows: float
    filled: float
    nonzero: float
    logs: float
    """The sum of the logarithms of the nonzero values. `squares` is that of their squares."""
    squares: float


def disagreements(
    columns: Sums, lacking: set[tuple[str, str]], config: Config, layout: Layout
) -> Iterator[Finding]:
    """`lacking` holds the section and our name of each column that only some of its files have."""
    ours = {name: name for name in _OPTIONAL} | layout.names("context") | layout.names("segment")
    ours |= layout.names("reward")
    of_clicks = {name: own for name, own in ours.items() if own != "click"} | {FLAG: "click"}
    found: dict[tuple[str, str, str], list[_Cells]] = defaultdict(list)
    for key, sums in columns.items():
        table, source, file = json.loads(key)
        section = [*config.click_sources][source] if table == "clicks" else table
        for name, own in (of_clicks if table == "clicks" else ours).items():
            counts = (sums.get(f"{name} {term}", 0.0) for term in _TERMS)
            found[section, name, own].append(_Cells(file, sums["rows"], *counts))
    messages, filled = {}, {"click"}
    for (section, name, own), files in found.items():
        column = f"column {config.sources[section].theirs(own)!r} of `{section}`"
        lines = [_blank(files, column, (section, own) in lacking, name.startswith(_REWARDS))]
        lines += [_flags(files, column) if name == FLAG else _units(files, column)]
        if message := " ".join(filter(None, lines)):
            messages[f"files_disagree[{section}.{own}]"] = message
        if any(file.filled for file in files):
            filled.add(own)
    for own in config.rewards:
        if found and own not in filled:
            messages[f"blank_reward[{own}]"] = (
                f"Reward {own!r} is blank in every row, and so is 0. Check its name in `columns`."
            )
    return (Finding(name, 1, None, 0, "warn", message) for name, message in messages.items())


def _blank(files: list[_Cells], column: str, lacking: bool, is_reward: bool) -> str | None:
    """JSON and maps cannot lack a column, so a reward also counts if it is blank beyond chance."""
    from scipy.special import pdtrc

    blank = [file for file in files if not file.filled]
    if not blank or not (lacking or is_reward):
        return None
    largest = max(blank, key=lambda file: file.rows)
    if not lacking:
        share = sum(file.filled for file in files) / sum(file.rows for file in files)
        expected = sum((1 - share) ** file.rows for file in files)
        # If cells were filled at random: the chances of so large a blank file, and of so many.
        so_large = (1 - share) ** largest.rows * len(files)
        so_many = pdtrc(len(blank) - 1, expected)
        if min(so_large, so_many) > _FALSE_ALARM:
            return None
    return (
        f"The {column} is absent or blank in {len(blank):,} of {len(files):,} files, such as "
        f"{largest.file}, which hold {sum(file.rows for file in blank):,.0f} of the night's rows. "
        'If it was renamed, map both names, as in {sql: "coalesce(new, old)"}. Files of another '
        "kind of event belong in a table of their own."
    )


def _flags(files: list[_Cells], column: str) -> str | None:
    rows, filled = sum(file.rows for file in files), sum(file.filled for file in files)
    nonzero = sum(file.nonzero for file in files)
    if not rows > filled > nonzero > 0:
        return None
    return (
        f"The {column} holds clicks, zeros and {rows - filled:,.0f} blanks, which were read as no "
        'click. Say what a blank means, as in {sql: "coalesce(click, 0)"}.'
    )


def _units(files: list[_Cells], column: str) -> str | None:
    """The geometric means of two files differ tenfold, beyond their noise."""
    rewarded = [file for file in files if file.nonzero]
    freedom = sum(file.nonzero - 1 for file in rewarded)
    if len(rewarded) < 2 or freedom < 10:
        return None
    variance = max(sum(f.squares - f.logs**2 / f.nonzero for f in rewarded), 0) / freedom

    def bound(file: _Cells, sign: int) -> float:
        error = math.sqrt(variance / file.nonzero)
        return file.logs / file.nonzero + sign * _STANDARD_ERRORS * error

    low, high = min(rewarded, key=lambda f: bound(f, 1)), max(rewarded, key=lambda f: bound(f, -1))
    if bound(high, -1) - bound(low, 1) < math.log(_UNITS_APART):
        return None
    small, large = (math.exp(file.logs / file.nonzero) for file in (low, high))
    return (
        f"The {column} is about {large:,.3g} in {high.file} and {small:,.3g} in {low.file}, as if "
        "in two units or currencies. Convert it to one, with {sql: ...} in `columns`."
    )
