"""Compile the numerical kernels and archive Spark's classes, so that later runs start sooner.

It is optional. It evaluates a small simulated night, and writes only into this Python environment.
"""

import argparse
import os
import tempfile
from datetime import date
from pathlib import Path
from typing import Any

from ope_jobs.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(args: argparse.Namespace) -> int:
    from ope_jobs.config import load_config
    from ope_jobs.config.settings import Spark
    from ope_jobs.demo.logs import write_demo
    from ope_jobs.pipeline import NightRun
    from ope_jobs.spark.archive import ARCHIVE, recording, write_archive
    from ope_jobs.spark.session import session

    try:
        ARCHIVE.parent.mkdir(parents=True, exist_ok=True)
        ARCHIVE.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{ARCHIVE}: {error.strerror}. Run it as the installer's user.") from None
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["OPE_HOME"] = scratch
        day, classes = date(2026, 1, 1), Path(scratch) / "classes"
        config = load_config(write_demo(Path(scratch) / "logs", day, nights=1, slates=3000))
        settings = Spark(settings={"spark.driver.extraJavaOptions": recording(classes)})
        spark: Any = session(settings, input_bytes=0)
        night = NightRun(config, day)
        night.step("extract")
        night.step("estimate")
        spark.stop()
        write_archive(classes, spark._jvm.ProcessHandle.current().pid())
    print(f"Wrote {ARCHIVE}")
    return 0
