"""The validation's one pass over the slates: each arm's rewards, the propensities, the weights."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from ope_core.diagnostics.calibration import tally_propensities
from ope_core.diagnostics.support import tally_support
from ope_core.scoring import tally_logged
from ope_jobs.base import arrow
from ope_jobs.night.prepared import Prepared, Preparer, metrics_of, tally_count
from ope_jobs.night.reuse import LOG, Work
from ope_jobs.night.slates import Choice
from ope_jobs.night.totals import Totals
from ope_jobs.store.batch import Batch
from ope_jobs.store.nights import Folder
from ope_jobs.store.tallies import Tallies, load_tallies, policy_of

_NEVER_SCORED = "No slate has scores for all of its candidates. Fill the policy's column."


def scan(work: Work) -> Totals:
    """The tallies of the log and of every policy. Those that are stored are not taken again."""
    kept = work.reuse("validation", _stored_tallies) or {}
    wanted = work.roster.targets.keys() - {policy_of(key) for key in kept}
    if not wanted:
        return Totals(kept)
    slates, preparer = work.of(wanted, work.slates.shape)
    count = _Scan(preparer, slates.evaluated, not kept)
    totals = slates.total(slates.evaluated if kept else slates.measurable, count)
    totals.tallies |= kept
    for name in sorted(wanted):
        unscored = slate_count(totals.tallies, "unscored", name)
        if unscored and ("support", name) not in totals.tallies:
            spec = work.roster.targets[name]
            why = f"No slate has {spec.needs}. Log it." if spec.ranker else _NEVER_SCORED
            totals.failures.setdefault(name, why)
    return totals


def slate_count(tallies: Tallies, *key: str) -> int:
    return int(tallies[key].total("slates")) if key in tallies else 0


def _stored_tallies(folder: Folder, names: set[str]) -> Tallies:
    return load_tallies(folder, "tallies.zip", lambda key: (policy_of(key) or LOG) in names)


@dataclass(frozen=True)
class _Scan:
    preparer: Preparer
    evaluated: Choice
    of_log: bool
    """Whether to take the log's own tallies too."""

    def __call__(self, rows: pa.RecordBatch, totals: Totals) -> None:
        if self.of_log:
            self._tally_arms(rows, totals)
            rows = self.evaluated.among(rows)
        for batch in self.preparer(rows, totals):
            if self.of_log:
                totals.add(("propensities",), tally_propensities(batch.slates, batch.logging))
            _tally_weights(batch, totals)

    def _tally_arms(self, rows: pa.RecordBatch, totals: Totals) -> None:
        shape = self.preparer.shape
        slates, metrics = Batch(shape, rows).outcomes, metrics_of(shape.config)
        for arm in rows["arm"].unique().to_pylist():
            own = slates.take(arrow.to_numpy(pc.equal(rows["arm"], arm)))
            for metric, tally in tally_logged(own, metrics).items():
                totals.add(("arm", arm, metric), tally)


def _tally_weights(batch: Prepared, totals: Totals) -> None:
    for name, built in batch.targets.items():
        totals.add(("unscored", name), tally_count(batch.slates, ~built.scored))
    for _, part in batch.scored():
        for name, policy in part.policies.items():
            try:
                tally = tally_support(part.slates, policy, part.logging)
            except Exception as error:  # a user's model or class may raise anything
                totals.fail(name, error)
            else:
                totals.add(("support", name), tally)
