"""A night's stored slates, as the later steps read them."""

from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ope_jobs.base.arrow import from_ipc
from ope_jobs.base.layout import MEASURABLE, USED, Layout
from ope_jobs.config import Config
from ope_jobs.night.extract.ledger import NOT_SLATES
from ope_jobs.night.extract.summary import Summary
from ope_jobs.spark.session import session
from ope_jobs.store.batch import Shape
from ope_jobs.store.nights import Output

_KEYS = 2**40
_LEDGER = ("counts", "rejected", "traces")


@dataclass(frozen=True)
class StoredSlates:
    config: Config
    output: Output

    def is_provisional(self, day: date) -> bool:
        """Whether clicks could still come when the logs were read."""
        read_at = datetime.fromisoformat(self.output.created)
        return bool(self.output.info["dated"]) and read_at < self.config.closes(day)

    @cached_property
    def layout(self) -> Layout:
        return Layout(**self.output.info["layout"])

    @cached_property
    def summary(self) -> Summary:
        return Summary(**self.output.info["summary"])

    @cached_property
    def catalogue(self) -> pa.Table | None:
        if self.layout.candidates != "catalogue":
            return None
        return from_ipc(self.output.folder.read("catalogue.arrow")).combine_chunks()

    @cached_property
    def frame(self) -> DataFrame:
        """Every slate of the day, also those left out."""
        folder = self.output.folder.below("slates")
        size = sum(entry.size for entry in folder.files.children(folder.path))
        spark = session(self.config.spark, size)
        reader = spark.read.schema(self.output.info["schema"])
        return reader.parquet(folder.read_by(spark)).where(~F.col("outcome").isin(*NOT_SLATES))

    @property
    def used(self) -> DataFrame:
        return self.frame.where(F.col("outcome") == USED)

    @property
    def measurable(self) -> DataFrame:
        """Also the slates that an estimate cannot use, but that count in their arm's own value."""
        outcomes = MEASURABLE if self.has_all_rewards else (USED,)
        return self.frame.where(F.col("outcome").isin(*outcomes))

    @property
    def has_all_rewards(self) -> bool:
        """Format 1 did not credit clicks to the slates that it left out."""
        return self.output.format > 1

    @property
    def shape(self) -> Shape:
        return Shape(self.config, self.layout, self.catalogue)

    def arrays(self, frame: DataFrame) -> DataFrame:
        """Only the columns that batches are made of: text is slow to hand to Python."""
        return frame.drop("slate_id", "timestamp", "user", "items", "candidate_items", *_LEDGER)

    def logged(self, frame: DataFrame) -> DataFrame:
        """The rows of the logging arms."""
        arms = self.config.logging.arm
        return frame.where(F.col("arm").isin(*arms)) if arms else frame


def sample(frame: DataFrame, size: int, wanted: int) -> DataFrame:
    """About `wanted` of a frame's `size` slates: the same ones however they are partitioned."""
    if size <= wanted:
        return frame
    # The key's low bits choose the bucket, and with it the fold, so use its high ones, unsigned.
    # The files are sorted by key, so that Parquet can skip the other slates' pages.
    end, key = int(_KEYS * wanted / size) << 24, F.col("key")
    return frame.where(
        (key >= 0) & (key < end) if end < 2**63 else (key >= 0) | (key < end - 2**64)
    )
