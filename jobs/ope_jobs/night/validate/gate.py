"""Hand each finding to the suite whose table holds its rows, and publish what the suites say."""

import json
from collections.abc import Mapping, Sequence

from ope_core.diagnostics.findings import Finding
from ope_core.diagnostics.support import Support
from ope_jobs.night.slates import StoredSlates
from ope_jobs.night.validate.data_docs import data_docs
from ope_jobs.night.validate.own import Own
from ope_jobs.night.validate.slots import UNUSABLE, examined_slots, judge_slots
from ope_jobs.night.validate.suite import Suites
from ope_jobs.night.validate.support import judge_support, support_table
from ope_jobs.store.checks import DATA_DOCS, EXPECTATIONS, Check, as_check
from ope_jobs.store.nights import Folder


class Gate:
    def __init__(self, slates: StoredSlates, title: str) -> None:
        self._slates, self._title = slates, title
        self._suites, self._own = Suites(), Own(slates)

    def judge(
        self,
        findings: Sequence[tuple[str | None, Finding]],
        supports: Mapping[str, Support],
        unlogged: int,
        folder: Folder,
    ) -> list[Check]:
        """A check for each finding, in their order, and then those that only the suites make."""
        suites, slots, support = self._suites, examined_slots(self._slates), support_table(supports)
        unusable = [f for policy, f in findings if not policy and f.name.startswith(UNUSABLE)]
        of_slots, passed = judge_slots(suites, self._slates, slots, unusable, unlogged)
        passed |= judge_support(suites, supports, support)
        measured = iter(suites.judge([(p, f) for p, f in findings if (p, f.name) not in passed]))
        checks = [
            as_check(f, policy, passed[policy, f.name])
            if (policy, f.name) in passed
            else next(measured)
            for policy, f in findings
        ]
        checks += of_slots + self._own.checks(suites, support)
        results = json.dumps(suites.results, indent=1)
        folder.write(EXPECTATIONS, results.encode())
        page = data_docs(self._title, json.loads(results), checks, slots, support)
        folder.write(DATA_DOCS, page.encode(errors="replace"))
        return checks
