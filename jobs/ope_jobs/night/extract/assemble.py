"""Turn Spark's groups of raw rows into stored slates, a batch at a time, inside the workers."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ope_core.data.arrays import Array
from ope_core.data.hashing import BUCKETS
from ope_jobs.base import arrow, limits
from ope_jobs.base.days import micros
from ope_jobs.base.layout import Layout
from ope_jobs.config import Config
from ope_jobs.night.extract.candidates import in_catalogue, join_candidates
from ope_jobs.night.extract.clicks import NO_TIME, attribute, clicks_of_night
from ope_jobs.night.extract.group import NO_ID
from ope_jobs.night.extract.ledger import ELSEWHERE, Ledger, Rows
from ope_jobs.night.extract.slots import is_probability, order_slots, propensities, slot_numbers
from ope_jobs.night.extract.span import Span
from ope_jobs.read.select import FAULT

_NO_CANDIDATES = pa.array([], pa.struct({"item": pa.string(), FAULT: pa.string()}))


@dataclass(frozen=True)
class Assembler:
    config: Config
    layout: Layout
    span: Span
    catalogue: pa.Array | None

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return map(self.assemble, batches)

    def assemble(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        ledger, source = Ledger(len(batch)), self.config.impressions
        first = arrow.to_numpy(batch["timestamp"], NO_TIME)
        rows = self._rows_of_night(batch, first, ledger)
        slots = order_slots(rows, ledger, source.first_position, self.layout.slot_level)
        columns = self._of_slate(batch, ledger)

        # An arm that is only compared with needs neither propensities nor candidates.
        logged = ~ledger.has(ELSEWHERE)
        if self.config.logging.arm:
            logged &= arrow.to_numpy(pc.is_in(columns["arm"], pa.array(self.config.logging.arm)))
        positions = slot_numbers(slots, source.first_position)
        pinned = np.isin(positions, source.pinned_slots)
        p, usable = propensities(slots, source)
        of_slot = {"positions": positions, "items": slots["item"], "propensities": p}
        if self.layout.has_marginals:
            marginals = np.where(pinned, 1.0, arrow.to_numpy(slots["marginal_propensity"]))
            of_slot["marginals"], usable = marginals, usable & is_probability(marginals)
        ledger.reject(slots.owner[~usable & logged[slots.owner]], "unusable_propensities")

        if self.catalogue is not None:
            of_slot["shown"] = in_catalogue(slots, self.catalogue, logged, ledger)
        else:
            listed = self.layout.candidates == "listed"
            candidates = Rows("candidates", np.empty(0, np.int64), _NO_CANDIDATES)
            if listed:
                candidates = Rows.of("candidates", batch["candidates"])
            exempt = pinned | (not listed)
            of_slot["shown"], lists = join_candidates(candidates, slots, exempt, logged, ledger)
            columns |= lists

        of_slot |= self._rewards(batch, slots, first, ledger)
        of_slot |= {name: slots[name] for name in self.layout.names("slot")}
        ledger.count(
            "used_impressions", ledger.set_aside_rejected(slots, "rejected_impressions").owner
        )
        for name, values in of_slot.items():
            columns[name] = arrow.as_lists(values, slots.owner, len(batch))
        return pa.record_batch(columns | ledger.columns())

    def _rows_of_night(self, batch: pa.RecordBatch, first: Array, ledger: Ledger) -> Rows:
        """The impressions of this day's slates, and the unreadable ones that belong to no slate."""
        today = (first >= micros(self.span.start)) & (first < micros(self.span.end))
        no_id = arrow.to_numpy(pc.starts_with(batch["slate_id"], NO_ID))
        ledger.reject(~today | no_id, ELSEWHERE)
        rows = Rows.of("impressions", batch["slots"])
        rows = rows.take((today | (first == NO_TIME))[rows.owner])
        ledger.count("impressions", rows.owner)
        for name, table in (("slots", "impressions"), ("clicks", "clicks"), ("candidates", None)):
            if name in batch.schema.names:
                cut = (arrow.to_numpy(batch[f"{name}_count"], 0) - limits.ROWS_PER_SLATE).clip(0)
                ledger.reject(cut > 0, "oversized_slates")
                if table:
                    ledger.counts[table] += cut * today
                    ledger.counts[f"rejected_{table}"] += cut * today
        return rows

    def _of_slate(self, batch: pa.RecordBatch, ledger: Ledger) -> dict[str, pa.Array]:
        head = dict(zip(batch["head"].type.names, batch["head"].flatten(), strict=True))
        weight, kept = (
            arrow.to_numpy(head.pop(name), 1.0) for name in ("sample_weight", "keep_probability")
        )
        ledger.reject(~((weight > 0) & is_probability(kept)), "bad_weight_slates")
        key, user = arrow.hash_text(batch["slate_id"]), head["user"]
        cluster = np.where(arrow.is_valid(user), arrow.hash_text(user), key)
        return {
            "slate_id": batch["slate_id"],
            "timestamp": batch["timestamp"],
            "key": pa.array(key),
            "bucket": pa.array(cluster % BUCKETS),
            "weight": pa.array(weight / np.where(kept > 0, kept, 1.0)),
            **head,
        }

    def _rewards(
        self, batch: pa.RecordBatch, slots: Rows, first: Array, ledger: Ledger
    ) -> dict[str, Array]:
        names, rewards = self.layout.names("reward"), {}
        for stored, name in names.items():
            if name not in self.layout.click_rewards:
                values = arrow.to_numpy(slots[stored])
                ledger.count("blank_rewards", slots.owner[np.isnan(values)])
                rewards[stored] = np.nan_to_num(values)
        if source := self.config.click_sources.get("clicks"):
            clicks = clicks_of_night(Rows.of("clicks", batch["clicks"]), first, self.span, ledger)
            valued = [stored for stored in names if stored in clicks]
            clicked, sums = attribute(clicks, slots, source, valued, ledger)
            rewards |= {stored: sums.get(stored, clicked) for stored in names.keys() - rewards}
        return {stored: rewards[stored] for stored in names}
