"""What differs between Spark 3.5 and Spark 4, and between a classic session and Spark Connect.

Every other module uses only what all four have, and comes here for the rest.
"""

import logging
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas import types as conversions

_BATCH_BYTES = 24 * 2**20
_BATCH_ROWS = 4096
_LIKELY_CORES = 16


def major(version: str) -> int:
    return int(version.partition(".")[0])


def is_connect(spark: SparkSession) -> bool:
    """Whether the session is a client of a server, with no JVM of its own."""
    return not hasattr(spark, "_jsparkSession")


def javas(version: str) -> range:
    """The Javas on which a Spark can talk to Python. The Arrow in Spark 3.5 fails on Java 21."""
    if major(version) < 4:
        return range(8, 21)
    # Until 4.2, its Hadoop calls a method that Java refuses from 23 on.
    return range(17, 23 if version.startswith(("4.0.", "4.1.")) else 1000)


def channel_builder(address: str) -> Any:
    """PySpark's reading of an sc:// address. Raises ValueError."""
    from pyspark.sql.connect.client import core

    return (vars(core).get("DefaultChannelBuilder") or vars(core)["ChannelBuilder"])(address)


def query_loggers() -> list[logging.Logger]:
    """Spark 4 prints each failed query through these, as JSON with a stack."""
    try:
        from pyspark.logger import PySparkLogger
    except ImportError:
        return []
    # Made by `logging.getLogger`, they would be of a class that fails on PySpark's arguments.
    return [PySparkLogger.getLogger(f"{kind}QueryContextLogger") for kind in ("SQL", "DataFrame")]


def analysed(frame: DataFrame) -> DataFrame:
    """Raise now what is wrong with the query. Spark Connect would wait until it is used."""
    if is_connect(frame.sparkSession):
        _ = frame.select("*").schema  # after a filter alone, it would reuse the input's schema
    return frame


def batch_settings(version: str) -> dict[str, str]:
    """Bounds on the Arrow batches that workers get. Spark 3.5 can count only their rows."""
    if major(version) < 4:
        return {"spark.sql.execution.arrow.maxRecordsPerBatch": str(_BATCH_ROWS)}
    return {
        "spark.sql.execution.arrow.maxRecordsPerBatch": "0",
        "spark.sql.execution.arrow.maxBytesPerBatch": str(_BATCH_BYTES),
    }


def try_cast(column: Column, kind: str) -> Column:
    """The column as the SQL type `kind`, or null where a value does not fit, in any ANSI mode."""
    if hasattr(Column, "try_cast"):
        return column.try_cast(kind)
    # Spark 3.5 has it as SQL syntax alone, and only a lambda can apply SQL to a Column.
    cast = F.expr(f"_ope_value -> try_cast(_ope_value AS {kind})")
    return F.call_function("transform", F.array(column), cast)[0]


def to_arrow(frame: DataFrame) -> pa.Table:
    """All of a frame's rows, on the driver."""
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow()
    old: Any = frame
    schema = arrow_schema(frame.schema)
    if is_connect(frame.sparkSession):
        client = old.sparkSession.client
        batches = client.to_table(old._plan.to_proto(client))[0].to_batches()
    else:
        batches = old._collect_as_arrow()
    return pa.Table.from_batches(batches).cast(schema) if batches else schema.empty_table()


def arrow_schema(schema: T.StructType) -> pa.Schema:
    """The schema of the batches that `mapInArrow` hands over, in a session whose zone is UTC."""
    try:
        return conversions.to_arrow_schema(schema, timezone="UTC")
    except TypeError:  # before it took a zone, it always gave UTC
        return conversions.to_arrow_schema(schema)


def spark_type(kind: pa.DataType) -> T.DataType:
    """Raises TypeError where Spark has none."""
    if pa.types.is_fixed_size_binary(kind):
        return T.BinaryType()
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return T.ArrayType(spark_type(kind.value_type), kind.value_field.nullable)
    if pa.types.is_struct(kind):
        return spark_schema(pa.schema(kind))
    return conversions.from_arrow_type(kind, prefer_timestamp_ntz=True)


def spark_schema(schema: pa.Schema) -> T.StructType:
    return T.StructType([T.StructField(f.name, spark_type(f.type), f.nullable) for f in schema])


def ddl(schema: T.StructType) -> str:
    """Text for `spark.read.schema`, if nested names are plain. `StructType.toDDL` needs a JVM."""
    return ",".join(f"`{field.name}` {field.dataType.simpleString()}" for field in schema)


def parallelism(spark: SparkSession) -> int:
    """How many tasks run at once. Spark Connect does not tell, so there it is a guess."""
    return _LIKELY_CORES if is_connect(spark) else spark.sparkContext.defaultParallelism


def is_local(spark: SparkSession) -> bool:
    """Whether the session is known to run on this machine alone."""
    return not is_connect(spark) and str(spark.sparkContext.master).startswith("local")


def partition_count(frame: DataFrame) -> int | None:
    """None under Spark Connect, which does not tell."""
    return None if is_connect(frame.sparkSession) else frame._jdf.rdd().getNumPartitions()
