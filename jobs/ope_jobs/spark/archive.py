"""Spark's classes, parsed and verified ahead of time: Java's class data sharing.

A small night spends most of its time loading those classes. Java ignores an archive that does not
fit its jars or its runtime, so a stale one costs only the gain.
"""

import subprocess
import sys
from pathlib import Path

import psutil

from ope_jobs.errors import InputError

ARCHIVE = Path(sys.prefix) / "share" / "slate-ope" / "spark.jsa"
"""It belongs to the installation, like compiled bytecode, and only `ope precompile` writes it."""


def java_options() -> list[str]:
    return [f'"-XX:SharedArchiveFile={ARCHIVE}"', "-Xlog:disable"] if ARCHIVE.exists() else []


def recording(classes: Path) -> str:
    """The option that makes Java list the classes that it loads."""
    return f'"-XX:DumpLoadedClassList={classes}"'


def write_archive(classes: Path, jvm: int) -> None:
    """Archive the listed classes, for the runtime and the jars of the running process `jvm`."""
    command = psutil.Process(jvm).cmdline()
    draft = ARCHIVE.with_suffix(".draft")
    options = [f"-XX:SharedClassListFile={classes}", f"-XX:SharedArchiveFile={draft}"]
    jars = command[command.index("-cp") + 1]
    dump = subprocess.run([command[0], "-Xshare:dump", *options, "-cp", jars], capture_output=True)
    if dump.returncode:
        raise InputError(f"Java could not archive Spark's classes: {dump.stdout.decode()[-300:]}")
    draft.replace(ARCHIVE)
