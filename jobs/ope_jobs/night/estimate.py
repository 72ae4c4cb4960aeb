"""The estimate step: every policy and metric in one pass, inside Spark's workers."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc

from ope_core.diagnostics.support_tally import tally_support_by
from ope_core.inference.tally import Tally
from ope_core.q import FittedQ
from ope_core.scoring import tally_policies, tally_policies_by
from ope_jobs.base import arrow
from ope_jobs.night.fit import Model, shape_for
from ope_jobs.night.prepared import Prepared, Preparer, metrics_of, survivors
from ope_jobs.night.reuse import ByPolicy, Work
from ope_jobs.night.totals import Totals
from ope_jobs.store.nights import Folder, Output, fingerprint
from ope_jobs.store.tallies import Key, Tallies, dump_tallies, load_tallies, policy_of

NO_VALUE = "(none)"
_load_q = lru_cache(maxsize=1)(FittedQ.from_bytes)


def estimate(work: Work, model: Output[Model], segments: list[str]) -> Output[ByPolicy]:
    """`segments` are the columns that have few enough values."""
    slates, roster = work.slates, work.roster

    def build(folder: Folder) -> ByPolicy:
        kept, totals = work.reuse("estimates", _stored_tallies) or {}, Totals()
        if wanted := roster.targets.keys() - {policy_of(key) for key in kept}:
            needed = {*wanted, slates.config.baseline}
            targets = {name: spec for name, spec in roster.targets.items() if name in needed}
            preparer = Preparer(shape_for(slates, model.folder), targets, roster.resources)
            score = _Score(preparer, model.folder.read("q.bin"), segments)
            totals = slates.total(slates.evaluated, score, many=bool(segments))
        survivors(roster, totals)
        tallies = totals.tallies | kept
        whole = {key: tally for key, tally in tallies.items() if key[0] == "policy"}
        parts = {key[1:]: tally for key, tally in tallies.items() if key[0] == "segment"}
        folder.write("tallies.zip", dump_tallies(whole))
        folder.write("segments.zip", dump_tallies(parts))
        return ByPolicy(digests=work.digests(without=totals.failures), failures=totals.failures)

    digest, again = fingerprint(model.token, segments), work.must_retry("estimates")
    return work.night.publish("estimates", digest, build, again).typed(ByPolicy)


def _stored_tallies(folder: Folder, names: set[str]) -> Tallies:
    whole = load_tallies(folder, "tallies.zip", lambda key: policy_of(key) in names)
    parts = load_tallies(folder, "segments.zip", lambda key: policy_of(key[2:]) in names)
    return whole | {("segment", *key): tally for key, tally in parts.items()}


@dataclass(frozen=True)
class _Score:
    preparer: Preparer
    q: bytes
    segments: list[str]

    def __call__(self, rows: pa.RecordBatch, totals: Totals) -> None:
        for batch in self.preparer(rows, totals):
            for names, part in batch.scored(self.preparer.shape.config.baseline):
                try:
                    tallies = list(self._tallies(part, names))
                except Exception:  # find whose fault it is
                    tallies = list(self._one_by_one(part, names, totals))
                for key, tally in tallies:
                    totals.add(key, tally)

    def _one_by_one(
        self, batch: Prepared, names: list[str], totals: Totals
    ) -> Iterator[tuple[Key, Tally]]:
        baseline = self.preparer.shape.config.baseline
        for name in names:
            try:
                yield from self._tallies(batch.only(name, baseline), [name])
            except Exception as error:
                totals.fail(name, error)

    def _tallies(self, batch: Prepared, names: list[str]) -> Iterator[tuple[Key, Tally]]:
        config, q = self.preparer.shape.config, _load_q(self.q)
        given = batch.slates, batch.policies, metrics_of(config), q, batch.logging

        def own(tallies: dict[tuple[str, str], Tally]) -> Iterator[tuple[Key, Tally]]:
            return ((("policy", *key), tally) for key, tally in tallies.items() if key[0] in names)

        if not self.segments:
            yield from own(tally_policies(*given, baseline=config.baseline))
        for column in self.segments:
            stored = batch.rows[self.preparer.shape.layout.stored("segment", column)]
            encoded = pc.fill_null(stored, NO_VALUE).dictionary_encode()
            codes = arrow.to_numpy(encoded.indices)
            segments = [("segment", column, value) for value in encoded.dictionary.to_pylist()]
            for code, tallies in tally_policies_by(codes, *given, baseline=config.baseline).items():
                for key, tally in own(tallies):
                    yield (*segments[code], *key), tally
                    if column == self.segments[0]:  # its values add up to the whole
                        yield key, tally
            for name, policy in batch.only(*names).policies.items():
                supports = tally_support_by(codes, batch.slates, policy, batch.logging)
                yield from (((*segments[c], "support", name), t) for c, t in supports.items())
