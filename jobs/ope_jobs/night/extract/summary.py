"""What became of a night's rows. Each batch keeps its own terms, and the driver adds them up."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ope_core.diagnostics.findings import Finding
from ope_jobs.base import arrow, limits
from ope_jobs.base.layout import USED, Layout
from ope_jobs.config import Config
from ope_jobs.night.extract.ledger import ELSEWHERE, NOT_SLATES, OUTCOMES, ROW_COUNTS, Ledger
from ope_jobs.night.extract.traces import Sums, Term, Traces, add_up
from ope_jobs.read.select import FAULT, describe_fault
from ope_jobs.store.record import Input

COMMON_USERS = 10


@dataclass(frozen=True)
class Summary(Traces):
    counts: dict[str, int]
    arms: dict[str, dict[str, int]]
    """Each arm's slates by outcome."""
    tops: dict[str, int]
    """Slates by their top position, counted from 0, and clipped to -1 and 2."""
    faults: list[str]
    """An example of an unreadable row, where there is one."""
    any_set_aside: bool
    longest: int = 0
    """The most slots of a slate in use."""
    most_candidates: int = 0
    widest_index: int = 0
    """The largest index of a shown item among its candidates."""
    findings: list[Finding] = field(default_factory=list)
    """On files, joins and keys."""

    def slates(self, config: Config, outcome: str | None = None) -> int:
        """The logging arms' slates, or those with one outcome."""
        return sum(
            count
            for arm, outcomes in self.arms.items()
            for name, count in outcomes.items()
            if config.logging.covers(arm) and outcome in (None, name)
        )


@dataclass(frozen=True)
class Extraction:
    """The manifest of a night's slates."""

    settings: str
    """A digest of the config's keys that decide which slates there are."""
    inputs: list[Input]
    layout: Layout
    schema: str
    """Of the stored files, as Spark takes it."""
    summary: Summary
    notes: list[str]
    dated: bool
    parts: int | None = None
    """How many files were stored. Format 1 did not count them."""


def with_terms(slates: pa.RecordBatch, ledger: Ledger) -> pa.RecordBatch:
    """The slates with the column `traces`, whose first row holds the terms of them all."""
    for entry in slates["outcome"].value_counts().to_pylist():
        ledger.add("counts", "outcomes", entry["values"], entry["counts"])
    is_slate = ~np.any([ledger.has(outcome) for outcome in NOT_SLATES], axis=0)
    real = pa.table(slates.select(["arm", "outcome", "positions"]).filter(is_slate))
    sizes = real.group_by(["arm", "outcome"], use_threads=False).aggregate([([], "count_all")])
    for row in sizes.slice(0, (limits.ARMS + 1) * len(OUTCOMES)).to_pylist():
        ledger.add("arms", row["arm"], row["outcome"], row["count_all"])
    users = slates["user"].filter(is_slate).drop_null().value_counts()
    for entry in users.sort("descending", by="counts")[:COMMON_USERS].to_pylist():
        ledger.add("users", entry["values"], "slates", entry["counts"])
    positions = slates["positions"].filter(is_slate)
    tops = arrow.to_numpy(pc.list_slice(positions, 0, 1).flatten())
    ledger.add_counts("counts", "tops", tops.clip(-1, 2))
    ledger.add("counts", "tops", "None", len(positions) - len(tops))

    def largest(name: str, values: pa.Array, plus: int = 0) -> None:
        if len(values):
            ledger.add("largest", "", name, pc.max(values).as_py() + plus)

    largest("longest", slates["positions"].filter(ledger.used).flatten(), plus=1)
    largest("widest_index", slates["shown"].filter(ledger.used).flatten())
    if "candidate_count" in slates.schema.names:
        largest("most_candidates", slates["candidate_count"].filter(ledger.used))
    ledger.add("counts", "set_aside", "rows", len(slates["rejected"].flatten()))
    unreadable = slates["rejected"].filter(is_slate | ledger.has(ELSEWHERE)).flatten()
    if fault := pc.min(unreadable.field(FAULT)).as_py():
        ledger.add("faults", fault, "", 1)
    return slates.append_column("traces", ledger.traces())


def summarise(traces: Iterable[pa.Array], further: Iterable[Term] = ()) -> Summary:
    """From the column `traces` of all the night's batches, and any terms found apart from them."""
    stored = (tuple(term.values()) for lists in traces for term in lists.flatten().to_pylist())
    tables = add_up(chain(stored, further))
    counts, arms, largest = (_whole(tables.pop(name, {})) for name in ("counts", "arms", "largest"))
    outcomes, faults = Counter(counts.get("outcomes")), tables.pop("faults", {})
    return Summary(
        counts={
            "slates": sum(size for name, size in outcomes.items() if name not in NOT_SLATES),
            "used_slates": outcomes[USED],
            **{name: outcomes[name] for name in OUTCOMES if name not in (USED, ELSEWHERE)},
            **dict.fromkeys(ROW_COUNTS, 0),
            **counts.get("rows", {}),
        },
        arms=arms,
        tops=counts.get("tops", {}),
        faults=[describe_fault(fault) for fault in list(faults)[:1]],
        any_set_aside="set_aside" in counts,
        **largest.get("", {}),  # type: ignore[arg-type]
        **tables,  # type: ignore[arg-type]
    )


def _whole(table: Sums) -> dict[str, dict[str, int]]:
    return {row: {name: int(n) for name, n in cells.items()} for row, cells in table.items()}
