"""`ope run` as a function, for a notebook or a job that has its own Spark session."""

import argparse
import os
import threading
from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from ope_jobs.base.errors import InputError
from ope_jobs.cli.arguments import LONGEST_RANGE, iso_day
from ope_jobs.cli.run import evaluate_range
from ope_jobs.config import load_config
from ope_jobs.notebook.document import Document
from ope_jobs.notebook.host import as_guest
from ope_jobs.spark.scope import spark_scope

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_one_at_a_time = threading.RLock()  # a session's settings and the environment are shared


def run(
    config: str | os.PathLike[str],
    first: str | date,
    last: str | date | None = None,
    spark: "SparkSession | None" = None,
) -> Document:
    """Evaluate the nights from `first` to `last`, as `ope run` does, and return the result.

    Args:
        config: The path of the surface's YAML file.
        first: A day, as a date or as "2026-03-02".
        last: The last day, included. Default: `first`.
        spark: A classic or a Spark Connect session. Default: the config's `spark.remote`, else
            the active session, else a new one. Some of its SQL settings change during the call,
            and are put back when it ends, so run no other query in it meanwhile.

    Returns:
        The dict that `ope run --json` prints. A notebook shows it as tables. A night that the gate
        blocks raises nothing: it adds to no estimate, and its row of `nights` says why.

    Raises:
        ope_core.InputError: The config, the logs or the session must be mended. Any other error
            is worth a retry. Either way, the steps that had finished are kept.
    """
    first = _day("first", first)
    last = first if last is None else _day("last", last)
    if not 0 <= (last - first).days <= LONGEST_RANGE:
        raise InputError(f"`last` must be from 0 to {LONGEST_RANGE:,} days after `first`.")
    if not isinstance(config, str | os.PathLike):
        raise InputError(f"`config` is the path of a YAML file, not a {type(config).__name__}.")
    if spark is not None and not hasattr(type(spark), "readStream"):
        raise InputError(f"`spark` is a SparkSession, not a {type(spark).__name__}.")
    with _one_at_a_time, as_guest(), spark_scope(spark, hosted=True):
        result, _ = evaluate_range(load_config(Path(config)), first, last, [])
    return Document.of(result)


def _day(name: str, value: object) -> date:
    """A time of day is refused: which day it falls on depends on the config's time zone."""
    if isinstance(value, datetime) and not value.tzinfo and value.time() == datetime.min.time():
        value = value.date()  # as pandas gives days
    try:
        return iso_day(str(value))
    except argparse.ArgumentTypeError as error:
        raise InputError(f"`{name}`: {error}") from None
