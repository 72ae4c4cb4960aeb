"""The Spark plan from typed tables to groups of rows, and what assembles those into slates."""

from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ope_jobs.config import Config
from ope_jobs.night.extract.assemble import Assembler
from ope_jobs.night.extract.group import group
from ope_jobs.night.extract.side import collect_catalogue, keyed
from ope_jobs.night.extract.span import Span
from ope_jobs.night.extract.tables import Tables


@dataclass(frozen=True)
class Grouped:
    rows: DataFrame
    assembler: Assembler
    catalogue: pa.Table | None
    counts: dict[str, int]
    """The malformed rows of the side tables."""


def group_tables(
    tables: Tables, config: Config, span: Span, only: list[str] | None = None
) -> Grouped:
    """`only` names the slates that are wanted."""
    frames, counts = dict(tables.frames), {}
    for side, key, main in (("users", "user", "impressions"), ("items", "item", "candidates")):
        if side in frames:
            tolerated = config.gate.malformed_rows
            rows, counts[f"malformed_{side}"] = keyed(frames[side], key, side, tolerated)
            frames[main] = frames[main].join(rows, key, "left")
    catalogue = items = None
    if tables.layout.candidates == "catalogue":
        rows, _ = keyed(frames.pop("candidates"), "item", "candidates", tolerated=0)
        catalogue = collect_catalogue(rows)
        items = catalogue["item"].combine_chunks()
    shown, others = frames["impressions"], [tables.clicks(config, span), frames.get("candidates")]
    if only is not None:
        wanted = F.col("slate_id").isin(only)
        shown, others = shown.where(wanted), [frame and frame.where(wanted) for frame in others]
    groups = group(shown, others[0], others[1], span)
    return Grouped(groups, Assembler(config, tables.layout, span, items), catalogue, counts)
