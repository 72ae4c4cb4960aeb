"""Tables with one row for each item or user: side tables and the catalogue."""

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ope_jobs.base import limits
from ope_jobs.base.arrow import hash_text, id_order
from ope_jobs.base.errors import InputError
from ope_jobs.night.extract.slots import RESERVED
from ope_jobs.read.select import FAULT, describe_fault
from ope_jobs.spark.versions import to_arrow


def keyed(frame: DataFrame, key: str, section: str, tolerated: float) -> tuple[DataFrame, int]:
    """One row for each key, and the number of malformed rows that were left out."""
    fault = F.col(FAULT)
    rows, malformed, example = frame.agg(F.count("*"), F.count(fault), F.min(fault)).collect()[0]
    if malformed > tolerated * rows:
        raise InputError(
            f"{malformed:,} of {rows:,} rows of `{section}` cannot be read. "
            f"{describe_fault(example)}"
        )
    distinct = frame.where(fault.isNull()).drop(FAULT).distinct()
    twice = distinct.groupBy(key).count().where("count > 1").agg(F.min(key)).collect()[0][0]
    if twice is not None:
        hint = ", or map `columns.slate_id` if they differ by slate"
        raise InputError(
            f"`{section}` has rows that disagree for {key} {twice!r}. "
            f"Keep one row for each {key}{hint if section == 'candidates' else ''}."
        )
    return distinct, malformed


def collect_catalogue(frame: DataFrame) -> pa.Table:
    """The candidates of every slate, in the order of their ids."""
    rows, _ = keyed(frame, "item", "candidates", tolerated=0)
    table = to_arrow(rows.limit(limits.CATALOGUE + 1)).combine_chunks()
    if not 0 < len(table) <= limits.CATALOGUE:
        raise InputError(
            f"`candidates` has no slate_id, so it is one catalogue, which must have from 1 to "
            f"{limits.CATALOGUE:,} items. Otherwise map `candidates.columns.slate_id`."
        )
    table = table.take(id_order(table["item"].chunk(0)))
    return table.append_column("id", pa.array(hash_text(table["item"].combine_chunks())))


def with_reserved(catalogue: pa.Table) -> pa.Table:
    """With a last row that stands for the pinned items which the catalogue lacks."""
    row = {"item": RESERVED, "id": int(hash_text(pa.array([RESERVED]))[0])}
    reserved = pa.Table.from_pylist(
        [row], pa.schema(f.with_nullable(True) for f in catalogue.schema)
    )
    return pa.concat_tables([catalogue.cast(reserved.schema), reserved]).combine_chunks()
