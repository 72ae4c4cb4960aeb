"""The estimate step: every policy and metric in one pass, inside Spark's workers."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ope_core.data.arrays import Array
from ope_core.diagnostics.support_tally import tally_support_by
from ope_core.inference.tally import Tally
from ope_core.q import FittedQ
from ope_core.scoring import Inputs, Scoring
from ope_jobs.base import arrow
from ope_jobs.night.fit import Model, shape_for
from ope_jobs.night.prepared import Prepared, Preparer, metrics_of, survivors
from ope_jobs.night.reuse import ByPolicy, Work
from ope_jobs.night.totals import Totals
from ope_jobs.night.validate.step import Validation
from ope_jobs.store.nights import Folder, Output, fingerprint
from ope_jobs.store.tallies import Key, Tallies, dump_tallies, load_tallies, policy_of

NO_VALUE = "(none)"
_OTHER_SLATES = "Its scores were missing for some slates that had them in validation."
_load_q = lru_cache(maxsize=1)(FittedQ.from_bytes)


def estimate(work: Work, validation: Validation, model: Output[Model]) -> Output[ByPolicy]:
    def build(folder: Folder) -> ByPolicy:
        totals = _totals(work, validation, model)
        survivors(work.roster, totals)
        whole = {key: tally for key, tally in totals.tallies.items() if key[0] == "policy"}
        parts = {key[1:]: tally for key, tally in totals.tallies.items() if key[0] == "segment"}
        folder.write("tallies.zip", dump_tallies(whole))
        folder.write("segments.zip", dump_tallies(parts))
        return ByPolicy(digests=work.digests(without=totals.failures), failures=totals.failures)

    digest, again = fingerprint(model.token, validation.segments), work.must_retry("estimates")
    return work.night.publish("estimates", digest, build, again).typed(ByPolicy)


def _totals(work: Work, validation: Validation, model: Output[Model]) -> Totals:
    """Those that are stored are not taken again."""
    baseline = work.slates.config.baseline
    kept = work.reuse("estimates", _stored_tallies) or {}
    wanted = work.roster.targets.keys() - {policy_of(key) for key in kept}
    if not wanted:
        return Totals(kept)
    # A policy's tally holds the baseline's on the same slates: the stored one, unless it has gaps.
    reuses_baseline = (
        baseline and baseline not in wanted and wanted.isdisjoint(validation.with_gaps)
    )
    slates, preparer = work.of({*wanted, baseline}, shape_for(work.slates, model.folder))
    score = _Score(preparer, model.folder.read("q.bin"), validation.segments, not reuses_baseline)
    totals = slates.total(slates.evaluated, score, many=bool(validation.segments))
    if reuses_baseline:
        _add_baseline(totals, kept, str(baseline))
    return Totals(totals.tallies | kept, totals.failures)


def _stored_tallies(folder: Folder, names: set[str]) -> Tallies:
    whole = load_tallies(folder, "tallies.zip", lambda key: policy_of(key) in names)
    parts = load_tallies(folder, "segments.zip", lambda key: policy_of(key[2:]) in names)
    return whole | {("segment", *key): tally for key, tally in parts.items()}


def _add_baseline(totals: Totals, kept: Tallies, baseline: str) -> None:
    for key, tally in totals.tallies.items():
        match key:
            case ("policy", policy, metric) | ("segment", _, _, "policy", policy, metric):
                theirs = kept.get((*key[:-2], baseline, metric), Tally())
                if theirs.size != tally.size:
                    totals.failures.setdefault(policy, _OTHER_SLATES)
                inner = theirs.renamed(lambda name: name if name.startswith("baseline/") else None)
                totals.tallies[key] = tally.beside(inner)


@dataclass(frozen=True)
class _Score:
    preparer: Preparer
    q: bytes
    segments: list[str]
    score_baseline: bool

    def __call__(self, rows: pa.RecordBatch, totals: Totals) -> None:
        baseline = self.preparer.shape.config.baseline
        for batch in self.preparer(rows, totals):
            for names, part in batch.scored(baseline):
                names = [name for name in names if self.score_baseline or name != baseline]
                for key, tally in self._tallies_or_failures(part, names, totals):
                    totals.add(key, tally)

    def _tallies_or_failures(
        self, batch: Prepared, names: list[str], totals: Totals
    ) -> Iterator[tuple[Key, Tally]]:
        """All policies together. If that fails, each alone, to find whose fault it is."""
        try:
            yield from list(self._tallies(batch, names))
        except Exception as error:
            if len(names) == 1:
                totals.fail(names[0], error)
                return
            for name in names:
                alone = batch.only(name, self.preparer.shape.config.baseline)
                yield from self._tallies_or_failures(alone, [name], totals)

    def _tallies(self, batch: Prepared, names: list[str]) -> Iterator[tuple[Key, Tally]]:
        if not self.segments:
            codes = np.zeros(len(batch.rows), np.int64)
            yield from ((key, tally) for _, key, tally in self._by_code(codes, batch, names))
        for column in self.segments:
            stored = batch.rows[self.preparer.shape.layout.stored("segment", column)]
            encoded = pc.fill_null(stored, NO_VALUE).dictionary_encode()
            codes = arrow.to_numpy(encoded.indices)
            segments = [("segment", column, value) for value in encoded.dictionary.to_pylist()]
            for code, key, tally in self._by_code(codes, batch, names):
                yield (*segments[code], *key), tally
                if column == self.segments[0]:  # its values add up to the whole
                    yield key, tally
            for name, policy in batch.only(*names).policies.items():
                supports = tally_support_by(codes, batch.slates, policy, batch.logging)
                yield from (((*segments[c], "support", name), t) for c, t in supports.items())

    def _by_code(
        self, codes: Array, batch: Prepared, names: list[str]
    ) -> Iterator[tuple[int, Key, Tally]]:
        config = self.preparer.shape.config
        scoring = Scoring(
            metrics_of(config),
            _load_q(self.q),
            baseline=config.baseline,
            score_baseline=self.score_baseline,
        )
        found = scoring.by_code(codes, Inputs(batch.slates, batch.policies, batch.logging))
        for code, tallies in found.items():
            for (name, metric), tally in tallies.items():
                if name in names:
                    yield code, ("policy", name, metric), tally
