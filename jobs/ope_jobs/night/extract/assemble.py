"""Turn the runs of raw rows into stored slates, a batch at a time, inside the workers."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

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
from ope_jobs.night.extract.clicks import Attribution, clicks_of_night
from ope_jobs.night.extract.group import Groups, censuses, whole_slates
from ope_jobs.night.extract.ledger import ELSEWHERE, Ledger, Rows
from ope_jobs.night.extract.lists import join_lists
from ope_jobs.night.extract.propensities import is_probability, read_propensities
from ope_jobs.night.extract.runs import NO_ID, RUNS
from ope_jobs.night.extract.slate_rewards import Amounts, blank_slates, on_top_slots
from ope_jobs.night.extract.slots import RESERVED, Filled, Slots, in_order, order_slots
from ope_jobs.night.extract.span import NO_TIME, Span
from ope_jobs.night.extract.summary import with_terms
from ope_jobs.read.select import FAULT

_OF_SLATE = ("arm", "user", "sample_weight", "keep_probability", "context_", "segment_")
_NO_CANDIDATES = pa.array([], pa.struct({"item": pa.string(), FAULT: pa.string()}))


@dataclass(frozen=True)
class Assembler:
    config: Config
    layout: Layout
    span: Span
    catalogue: pa.Array | None
    schemas: dict[str, pa.Schema]
    """By table, the columns in its runs."""

    def __call__(self, runs: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return map(self.assemble, whole_slates(runs))

    @cached_property
    def schema(self) -> pa.Schema:
        """Of the stored slates."""
        return self.assemble(pa.RecordBatch.from_pylist([], RUNS)).schema

    def assemble(self, runs: pa.RecordBatch) -> pa.RecordBatch:
        groups, source = Groups.of(runs, self.schemas), self.config.impressions
        ledger = Ledger(len(groups.ids), self.layout.names("reward"))
        for term in chain.from_iterable(censuses(runs)):
            ledger.add(*term)
        impressions = in_order(groups.rows["impressions"])
        rows = self._rows_of_night(groups, impressions, ledger)
        slots = order_slots(rows, ledger, source, self.layout.slot_level)
        filled = Filled.of(slots, ledger.used & (not self.layout.slot_level))
        columns = _of_slate(groups, impressions, ledger)

        # An arm that is only compared with needs neither propensities nor candidates.
        logged = ~ledger.has(ELSEWHERE)
        if self.config.logging.arm:
            logged &= arrow.to_numpy(pc.is_in(columns["arm"], pa.array(self.config.logging.arm)))
        of_slot, pinned = self._propensities(slots, filled, logged, ledger)
        of_slot |= {
            "positions": filled.numbers,
            "items": filled.spread(slots.rows["item"], RESERVED),
        }
        if "pinned" in slots.rows:
            numbers = pa.array(filled.numbers[pinned].astype(np.int32))
            columns["pinned"] = arrow.as_lists(numbers, filled.owner[pinned], ledger.size)

        items = pa.StructArray.from_arrays([of_slot["items"]], ["item"])
        shown = Rows("impressions", filled.owner, items)
        if self.catalogue is not None:
            of_slot["shown"] = in_catalogue(shown, self.catalogue, pinned, logged, ledger)
        else:
            nothing = Rows("candidates", np.empty(0, np.int64), _NO_CANDIDATES)
            candidates = groups.rows.get("candidates", nothing)
            exempt = pinned | (self.layout.candidates != "listed" or self.config.has_only_lists)
            join = join_lists if self.config.lists else join_candidates
            of_slot["shown"], packed = join(candidates, shown, exempt, logged, ledger)
            columns |= packed

        rewards = self._rewards(groups, slots, arrow.to_numpy(columns["weight"]), ledger)
        of_slot |= {name: filled.spread(values, 0.0) for name, values in rewards.items()}
        of_slot |= {
            name: filled.spread(slots.rows[name], 1.0) for name in self.layout.names("slot")
        }
        used = ledger.set_aside_rejected(slots.rows, "rejected_impressions")
        ledger.count("used_impressions", len(used))
        for name, values in of_slot.items():
            columns[name] = arrow.as_lists(values, filled.owner, ledger.size)
        return with_terms(pa.record_batch(columns | ledger.columns()), ledger)

    def _propensities(
        self, slots: Slots, filled: Filled, logged: Array, ledger: Ledger
    ) -> tuple[dict[str, pa.Array], Array]:
        """The stored columns, and which of the filled slots are pinned."""
        owner, found = slots.rows.owner, read_propensities(slots, self.config.impressions)
        columns, usable = {"propensities": filled.spread(found.values, 1.0)}, found.usable
        if self.config.impressions.kind == "slate":  # every slot repeats it
            columns["propensities"] = found.values[np.searchsorted(owner, filled.owner)]
        if self.layout.has_marginals:
            marginals = np.where(
                found.pinned, 1.0, arrow.to_numpy(slots.rows["marginal_propensity"])
            )
            columns["marginals"] = filled.spread(marginals, 1.0)
            usable = usable & is_probability(marginals)
        suspect = [(symptom, owner[mask]) for symptom, mask in found.suspect.items()]
        suspect.append(("pinned_and_fixed", filled.owner[filled.logged < 0]))
        for symptom, slates in suspect:
            ledger.add("propensities", symptom, "slates", logged[np.unique(slates)].sum())
        ledger.reject(owner[~usable & logged[owner]], "unusable_propensities")
        return columns, arrow.to_numpy(filled.spread(found.pinned, True))

    def _rows_of_night(self, groups: Groups, rows: Rows, ledger: Ledger) -> Rows:
        """The impressions of this day's slates, and the unreadable ones that belong to no slate."""
        first = groups.first
        today = (first >= micros(self.span.start)) & (first < micros(self.span.end))
        ledger.reject(~today | arrow.to_numpy(pc.starts_with(groups.ids, NO_ID)), ELSEWHERE)
        rows = rows.take((today | (first == NO_TIME))[rows.owner])
        ledger.count("impressions", len(rows))
        ledger.account_rows(rows, np.ones(len(rows), dtype=bool), "read")
        for table, sizes in groups.sizes.items():
            cut = (sizes - limits.ROWS_PER_SLATE).clip(0)
            ledger.reject(cut > 0, "oversized_slates")
            if table != "candidates":
                ledger.count(table, cut[today].sum())
                ledger.count(f"rejected_{table}", cut[today].sum())
        return rows

    def _rewards(
        self, groups: Groups, slots: Slots, weights: Array, ledger: Ledger
    ) -> dict[str, Array]:
        """The logged slots' rewards by stored name, also in the slates that are left out."""
        names, rows, rewards = self.layout.names("reward"), slots.rows, {}
        whole, of_slates = self.config.slate_rewards, {}
        for stored, name in names.items():
            if name not in self.layout.click_rewards:
                blank = np.isnan(arrow.to_numpy(rows[stored]))
                blanks = blank_slates(rows.owner, blank) if name in whole else rows.owner[blank]
                ledger.count("blank_rewards", len(blanks))
                rewards[name] = rows.amounts(stored)
                if name in whole:
                    shared = np.full(len(blank), name in self.layout.totals)
                    of_slates[name] = Amounts(rows.owner, rewards[name], shared)
        used = ledger.used[rows.owner]
        ledger.account_rows(rows, ~used, "rejected")
        if self.config.clicks:
            clicks = clicks_of_night(groups.rows["clicks"], groups.first, self.span, ledger)
            valued = {name: stored for stored, name in names.items() if stored in clicks}
            attribution = Attribution(self.config, clicks, slots, ledger, valued)
            rewards = attribution.rewards(weights) | rewards  # `click` may be the impressions'
            of_slates |= {name: attribution.amounts(name) for name in whole if name in valued}
        if "click" in rewards.keys() - self.layout.totals:
            for name in self.layout.totals:
                rewards[name] = _to_clicked(rewards[name], rewards["click"] > 0, rows.owner)
        for name, values in rewards.items():
            ledger.account(name, "credited", values[used])
        rewards |= {name: on_top_slots(own, rows.owner, ledger) for name, own in of_slates.items()}
        return {stored: rewards[name] for stored, name in names.items()}


def _of_slate(groups: Groups, impressions: Rows, ledger: Ledger) -> dict[str, pa.Array]:
    """What belongs to the whole slate, as its top slot first had it."""
    tops = arrow.lookup(impressions.owner, np.arange(ledger.size))
    names = [field.name for field in impressions.fields.type if field.name.startswith(_OF_SLATE)]
    head = {name: impressions[name].take(pa.array(tops, mask=tops < 0)) for name in names}
    weight, kept = (arrow.to_numpy(head.pop(n), 1.0) for n in ("sample_weight", "keep_probability"))
    ledger.reject(~((weight > 0) & is_probability(kept)), "bad_weight_slates")
    key, user, first = arrow.to_numpy(groups.keys), head["user"], groups.first
    cluster = np.where(arrow.is_valid(user), arrow.hash_text(user), key)
    return {
        "slate_id": groups.ids,
        "timestamp": pa.array(first, pa.timestamp("us", "UTC"), mask=first == NO_TIME),
        "key": groups.keys,
        "bucket": pa.array(cluster % BUCKETS),
        "weight": pa.array(weight / np.where(kept > 0, kept, 1.0)),
        **head,
    }


def _to_clicked(shares: Array, clicked: Array, owner: Array) -> Array:
    """A slate's total goes to its clicked slots in equal parts, if it has any."""
    total, clicks = np.bincount(owner, shares)[owner], np.bincount(owner, clicked)[owner]
    return np.where(clicks > 0, clicked * total / np.maximum(clicks, 1), shares)
