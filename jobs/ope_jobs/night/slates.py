"""A night's stored slates, as the later steps read them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import cached_property, partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ope_jobs.base.arrow import from_ipc
from ope_jobs.base.errors import InputError
from ope_jobs.base.layout import MEASURABLE, USED, Layout
from ope_jobs.base.progress import log
from ope_jobs.config import Config
from ope_jobs.config.policies import PolicySpec
from ope_jobs.night.extract.ledger import NOT_SLATES
from ope_jobs.night.extract.summary import Extraction, Summary
from ope_jobs.night.totals import Count, Totals, counted, total
from ope_jobs.spark.files import Entry, Files
from ope_jobs.spark.files.hadoop import HadoopFiles
from ope_jobs.spark.session import session
from ope_jobs.spark.tasks import numbered
from ope_jobs.spark.versions import to_arrow
from ope_jobs.store.batch import Shape
from ope_jobs.store.nights import Folder, Output
from ope_jobs.store.parquet import parts, read_batches

_KEYS = 2**40
_UNUSED = ["slate_id", "timestamp", "user", "items", "candidate_items"]
_UNUSED += ["counts", "rejected", "traces"]
"""The columns that batches are not made of. Only format 1 has `counts`."""
_SMALL = 48 * 2**20  # stored bytes that the driver works through sooner than Spark's workers do
_FEW_FILES = 100  # in which the driver finds a sample sooner
_UNREAD = "store.path"
"""Stands among a pass's failures for files that a worker could not read."""


@dataclass(frozen=True)
class StoredSlates:
    config: Config
    output: Output
    idle_scores: Sequence[str] = ()
    """Candidates' columns that batches are to be without."""

    def for_policies(self, policies: dict[str, PolicySpec]) -> "StoredSlates":
        """Without the scores that neither these policies nor the logger read."""
        config, candidates = self.config, self.config.candidates
        candidates = candidates and candidates.model_copy(update={"keep": []})
        needed = config.model_copy(update={"policies": policies, "candidates": candidates})
        idle = [name for name in config.scores if name not in needed.candidate_columns]
        return replace(self, idle_scores=idle)

    @cached_property
    def info(self) -> Extraction:
        return self.output.typed(Extraction).info

    def is_provisional(self, day: date) -> bool:
        """Whether clicks could still come when the logs were read."""
        read_at = datetime.fromisoformat(self.output.created)
        return self.info.dated and read_at < self.config.closes(day)

    @property
    def layout(self) -> Layout:
        return self.info.layout

    @property
    def summary(self) -> Summary:
        return self.info.summary

    @cached_property
    def catalogue(self) -> pa.Table | None:
        if self.layout.candidates != "catalogue":
            return None
        return from_ipc(self.output.folder.read("catalogue.arrow")).combine_chunks()

    @cached_property
    def frame(self) -> DataFrame:
        """Every slate of the day, also those left out."""
        spark = session(self.config.spark, self._bytes)
        reader = spark.read.schema(self.info.schema)
        return reader.parquet(self._folder.read_by(spark)).where(
            ~F.col("outcome").isin(*NOT_SLATES)
        )

    @property
    def used(self) -> DataFrame:
        return self.frame.where(F.col("outcome") == USED)

    @property
    def measurable(self) -> "Choice":
        """Also the slates that an estimate cannot use, but that count in their arm's own value."""
        return Choice(MEASURABLE if self.has_all_rewards else (USED,))

    @property
    def evaluated(self) -> "Choice":
        """The slates that estimates are made from."""
        return Choice((USED,), self.config.logging.arm)

    @property
    def has_all_rewards(self) -> bool:
        """Format 1 did not credit clicks to the slates that it left out."""
        return self.output.format > 1

    @property
    def shape(self) -> Shape:
        return Shape(self.config, self.layout, self.catalogue)

    def total(self, choice: "Choice", count: Count, *, many: bool = False) -> Totals:
        """What `count` adds up over the chosen slates. See `totals.total` for `many`.

        Arrow reads them inside Spark's workers, where it can: Spark's reader has to take each value
        through Java, at several times the cost.
        """
        reader = self._reader(choice)
        if self._is_small:
            return counted(count, reader.batches(range(len(self._parts))))
        if self._arrow_reads:
            tasks = numbered(session(self.config.spark, self._bytes), len(self._parts))
            totals = total(tasks, partial(reader.count, count), many=many)
            if _UNREAD not in totals.failures:
                return totals
            log.info("Spark reads the stored slates, as Arrow cannot: %s", totals.failures[_UNREAD])
        return total(self._arrays(choice), count, many=many)

    def collect(self, choice: "Choice") -> pa.Table:
        if self._arrow_reads and len(self._parts) <= _FEW_FILES:
            batches = list(self._reader(choice).batches(range(len(self._parts))))
            if batches:
                return pa.Table.from_batches(batches)
        return to_arrow(self._arrays(choice))

    def _arrays(self, choice: "Choice") -> DataFrame:
        return self.frame.where(choice.test(F.col)).drop(*self._unused)

    def _reader(self, choice: "Choice") -> "_Reader":
        return _Reader(self._folder.files, self._parts, choice, self._unused)

    @property
    def _unused(self) -> list[str]:
        return _UNUSED + [self.layout.stored("candidate", name) for name in self.idle_scores]

    @property
    def _folder(self) -> Folder:
        return self.output.folder.below("slates")

    @cached_property
    def _parts(self) -> list[Entry]:
        found, written = parts(self._folder), self.info.parts
        if written not in (None, len(found)):
            raise InputError(
                f"{self._folder.path} has {len(found)} files, but {written} were stored. Restore "
                "them, or remove the night's slates.json and run it again from the raw logs."
            )
        return found

    @property
    def _bytes(self) -> int:
        return sum(entry.size for entry in self._parts)

    @property
    def _is_small(self) -> bool:
        return self.config.spark.shortcuts and self._bytes < _SMALL

    @property
    def _arrow_reads(self) -> bool:
        """Python's workers have no way to Hadoop's file systems."""
        return self.config.spark.shortcuts and not isinstance(self._folder.files, HadoopFiles)

    def logged(self, frame: DataFrame) -> DataFrame:
        """The rows of the logging arms."""
        arms = self.config.logging.arm
        return frame.where(F.col("arm").isin(*arms)) if arms else frame


@dataclass(frozen=True)
class Choice:
    """Some of the stored slates."""

    outcomes: Sequence[str]
    arms: Sequence[str] = ()
    """Default: all."""
    share: float = 1.0
    """A sample: the same slates however they are partitioned."""

    def test(self, column: Callable[[str], Any]) -> Any:
        """The condition, for Spark or for Arrow, as `column` makes the one's or the other's."""
        chosen = column("outcome").isin(list(self.outcomes))
        if self.arms:
            chosen &= column("arm").isin(list(self.arms))
        if self.share >= 1:
            return chosen
        key, (after, before) = column("key"), self._keys
        return chosen & ((key >= 0) & (key <= after) | (key < before))

    def among(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        chosen = pa.table(rows).filter(self.test(pc.field)).combine_chunks().to_batches()
        return chosen[0] if chosen else rows.slice(0, 0)

    def may_hold(self, least: int, most: int) -> bool:
        """Whether any key in that range is in the sample."""
        after, before = self._keys
        return least < before or (most >= 0 and least <= after)

    @property
    def _keys(self) -> tuple[int, int]:
        """The last chosen key from 0 on, and the first negative one that is not chosen.

        The sample is the slates whose keys are lowest when read as unsigned. Their low 24 bits,
        which may choose the bucket and the fold, play no part. The files are sorted by key, so
        Parquet can skip the other slates.
        """
        end = int(_KEYS * min(self.share, 1)) << 24
        return min(end, 2**63) - 1, max(end, 2**63) - 2**64


@dataclass(frozen=True)
class _Reader:
    """The chosen slates, read by Arrow on the driver or in a worker."""

    files: Files
    parts: list[Entry]
    choice: Choice
    without: list[str]

    def batches(self, indices: Iterable[int]) -> Iterator[pa.RecordBatch]:
        for index in indices:
            stored = read_batches(self.files, self.parts[index], self.without, self.choice.may_hold)
            yield from filter(len, map(self.choice.among, stored))

    def count(self, count: Count, tasks: pa.RecordBatch, totals: Totals) -> None:
        try:
            for batch in self.batches(tasks["id"].to_pylist()):
                count(batch, totals)
        except OSError as error:  # such as a worker that lacks the driver's credentials
            totals.fail(_UNREAD, error)
