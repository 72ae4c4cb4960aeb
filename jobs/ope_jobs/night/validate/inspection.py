"""What the gate finds in the log whichever policies are declared.

It takes several Spark jobs, so it is stored, and stands until the slates, the logger or the gate
change. A check that reads `policies` does not belong here.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import functions as F

from ope_core.diagnostics.findings import Finding
from ope_jobs.base import limits
from ope_jobs.base.documents import as_json, from_json
from ope_jobs.base.redact import redact_uri
from ope_jobs.night.reuse import LOG, Work
from ope_jobs.night.slates import StoredSlates
from ope_jobs.night.validate.data_docs import Table, faulty_slots
from ope_jobs.night.validate.own import OwnExpectations
from ope_jobs.night.validate.rows import row_findings
from ope_jobs.night.validate.sanity import split_findings
from ope_jobs.night.validate.scan import slate_count
from ope_jobs.night.validate.slots import check_slots, examined_slots
from ope_jobs.night.validate.suite import Suites
from ope_jobs.store.checks import Check
from ope_jobs.store.nights import Folder, fingerprint
from ope_jobs.store.tallies import Tallies

_FILE = "inspection.json"


@dataclass(frozen=True)
class Inspection:
    digest: str
    findings: list[Finding]
    """These are yet to be judged, among the night's measurements."""
    checks: list[Check]
    """Of the suites that run on the slots."""
    results: dict[str, Any]
    """Those suites' validation results."""
    faults: Table
    segments: list[str]
    """Those with few enough values to be estimated."""


def inspect_log(
    work: Work, tallies: Tallies, suites: Suites, own: OwnExpectations, folder: Folder
) -> Inspection:
    unlogged = slate_count(tallies, "unlogged")
    needs = sorted(key[1] for key in tallies if key[0] == "unlogged" and len(key) > 1)
    lacking = {need: count for need in needs if (count := slate_count(tallies, "unlogged", need))}
    digest = fingerprint(work.digests()[LOG], work.slates.config.gate, unlogged)
    found = work.reuse("validation", _stored)
    if found is None or found.digest != digest:
        slates, slots = work.slates, examined_slots(work.slates)
        sizes = _segment_sizes(slates)
        findings = [
            *row_findings(slates, unlogged, lacking),
            *split_findings(slates),
            *_of_segments(sizes),
        ]
        checks = check_slots(suites, slates, slots, findings, unlogged) + own.check_slots(suites)
        findings = [f for f in findings if f.name not in {check.name for check in checks}]
        found = Inspection(
            digest,
            findings=[replace(f, message=redact_uri(f.message)) for f in findings],
            checks=checks,
            results=dict(suites.results),
            faults=faulty_slots(slots),
            segments=[name for name, size in sizes.items() if size <= limits.SEGMENT_VALUES],
        )
    folder.write(_FILE, json.dumps(as_json(found)).encode())
    return found


def _stored(folder: Folder, _: set[str]) -> Inspection:
    return from_json(Inspection, json.loads(folder.read(_FILE)))


def _segment_sizes(slates: StoredSlates) -> dict[str, int]:
    names = slates.config.segments
    if not names:
        return {}
    sizes = (F.count_distinct(slates.layout.stored("segment", name)) for name in names)
    return dict(zip(names, slates.logged(slates.used).agg(*sizes).collect()[0], strict=True))


def _of_segments(sizes: dict[str, int]) -> Iterator[Finding]:
    for name, size in sizes.items():
        message = f"Segment {name!r} has {size:,} values, so it was skipped. Group them into fewer."
        yield Finding(f"segment_values[{name}]", size, None, limits.SEGMENT_VALUES, "warn", message)
