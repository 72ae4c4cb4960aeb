"""Time a production night beside its baselines, each in a process of its own.

python benchmarks/night.py [--slates 1000000] [--repeats 1] [--folder DIR] [CASE ...]

The cases that compare formats or shapes take a fifth of `--slates`, and each night of a week takes
a tenth. Logs are generated once, and kept in the folder.
"""

import argparse
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any

import psutil
import pyspark
from night_logs import FIRST_DAY, Log

from ope_jobs.spark.java import java_home

OPE = [sys.executable, "-m", "ope_jobs"]
Figures = dict[str, float]

START = """
from ope_jobs.config.settings import Spark
from ope_jobs.spark.session import session
spark = session(Spark(), {size})
"""
IMPORTS = "import great_expectations, mlflow"
# The least that any pipeline must do, under the same Spark settings. It writes nothing.
BARE = """
from pyspark.sql import functions as F
def grouped(name):
    rows = spark.read.parquet({folder!r} + "/" + name)
    return rows.groupBy("slate_id").agg(F.collect_list(F.struct(*rows.columns[1:])).alias(name))
slates = grouped("impressions").join(grouped("clicks"), "slate_id", "left")
slates.join(grouped("candidates"), "slate_id").write.format("noop").mode("overwrite").save()
"""
STEP_DONE = re.compile(r"(\w+): done in ([\d.]+) s")


class Usage:
    """What some processes and all their descendants use, as sampled while they run."""

    def __init__(self, roots: Sequence[psutil.Process]) -> None:
        self.roots, self.peak_bytes = roots, 0
        self._cpu: dict[psutil.Process, float] = {}
        self.sample()
        self._cpu_before = sum(self._cpu.values())

    @property
    def cpu_seconds(self) -> float:
        return sum(self._cpu.values()) - self._cpu_before

    def sample(self) -> None:
        resident = 0
        for process in self._processes():
            with suppress(psutil.Error):
                times = process.cpu_times()
                self._cpu[process] = times.user + times.system
                resident += process.memory_info().rss
        self.peak_bytes = max(self.peak_bytes, resident)

    def _processes(self) -> Iterator[psutil.Process]:
        for root in self.roots:
            with suppress(psutil.Error):
                yield from (root, *root.children(recursive=True))


def measure(command: list, home: Path, daemons: Sequence[psutil.Process] = ()) -> Figures:
    """Wall and CPU seconds, in all and by step, and the peak memory of all processes together."""
    environment = os.environ | {"OPE_HOME": str(home), "SPARK_LOCAL_IP": "127.0.0.1"}
    environment |= {"GX_ANALYTICS_ENABLED": "false", "MLFLOW_DISABLE_TELEMETRY": "true"}
    path, steps = home.with_name("output.txt"), {}
    with path.open("w") as output, path.open() as printed:
        began, cpu_of_steps = time.perf_counter(), 0.0
        process = psutil.Popen(
            list(map(str, command)), env=environment, stdout=output, stderr=output
        )
        usage = Usage([process, *daemons])
        while process.poll() is None:
            time.sleep(0.25)
            usage.sample()
            for step, seconds in STEP_DONE.findall(printed.read()):
                steps[step] = steps.get(step, 0) + float(seconds)
                steps[f"{step} cpu"] = (
                    steps.get(f"{step} cpu", 0) + usage.cpu_seconds - cpu_of_steps
                )
                cpu_of_steps = usage.cpu_seconds
    if process.returncode:
        raise SystemExit("\n".join(path.read_text().splitlines()[-20:]))
    figures = {"seconds": time.perf_counter() - began, "cpu": usage.cpu_seconds}
    return figures | {"GiB": usage.peak_bytes / 2**30} | steps


@contextmanager
def standalone_cluster(folder: Path) -> Iterator[tuple[str, list[psutil.Popen]]]:
    """Spark's own master, and a worker with two cores, on loopback. Yields its URL and the two."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    spark, url = Path(pyspark.__file__).parent, f"spark://127.0.0.1:{port}"
    environment = os.environ | {
        "JAVA_HOME": str(java_home()),
        "SPARK_HOME": str(spark),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_DAEMON_JAVA_OPTS": "-XX:TieredStopAtLevel=1 -Dspark.master.rest.enabled=false",
    }
    roles = {
        "master.Master": ["--port", str(port)],
        "worker.Worker": ["--cores", "2", "--memory", "4g", "--work-dir", str(folder), url],
    }
    daemons = []
    try:
        for role, arguments in roles.items():
            command = [str(spark / "bin/spark-class"), f"org.apache.spark.deploy.{role}"]
            command += ["--host", "127.0.0.1", "--webui-port", "0", *arguments]
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            daemons.append(psutil.Popen(command, env=environment, **quiet))
            _await_port(port, daemons[0])
        yield url, daemons
    finally:
        for daemon in reversed(daemons):
            daemon.terminate()
            daemon.wait()


def _await_port(port: int, server: psutil.Popen) -> None:
    while server.poll() is None:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.2)
    raise SystemExit("Spark's master did not start.")


def _bytes(files: Iterable[Path]) -> int:
    return sum(file.stat().st_size for file in files if file.is_file())


class Bench:
    def __init__(self, folder: Path, slates: int) -> None:
        self.folder, self.home = folder, folder / "home"
        self.whole, self.fifth = Log(slates), Log(slates // 5)
        self.week = Log(slates // 10, days=7)

    def python(self, code: str) -> Figures:
        script = self.folder / "baseline.py"  # under -c, PySpark takes itself to be in a doctest
        script.write_text(code)
        return measure([sys.executable, script], self.home)

    def bare(self) -> Figures:
        folder = self.whole.write(self.folder / "logs")
        size = _bytes(folder.glob("*/*.parquet"))
        return self.python(START.format(size=size) + BARE.format(folder=str(folder)))

    def night(self, log: Log, daemons: Sequence[psutil.Process] = (), **sections: Any) -> Figures:
        """With nothing stored."""
        config = log.config(self.folder, **sections)
        shutil.rmtree(self.home / "store", ignore_errors=True)
        days = ["--from", FIRST_DAY, "--to", log.dates[-1]]
        return measure([*OPE, "run", config, *days], self.home, daemons)

    def cluster(self) -> Figures:
        """Two executors of one core each. The master and the worker count too."""
        settings = {
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.executor.cores": "1",
            "spark.executor.memory": "1500m",
        }
        with (
            tempfile.TemporaryDirectory(dir=self.folder) as work,
            standalone_cluster(Path(work)) as (url, daemons),
        ):
            return self.night(self.whole, daemons, spark={"master": url, "settings": settings})

    def sizes(self) -> Figures:
        """Megabytes of the log, and those that Spark shuffled and stored."""
        with tempfile.TemporaryDirectory(dir=self.folder) as events:
            logged = {"enabled": True, "dir": events, "compress": False, "rolling.enabled": False}
            settings = {f"spark.eventLog.{key}": value for key, value in logged.items()}
            figures = self.night(self.whole, spark={"settings": settings})
            lines = next(Path(events).glob("local-*")).read_text().splitlines()
        tasks = [each["Task Metrics"] for each in map(json.loads, lines) if "Task Metrics" in each]
        sizes = {
            "log": _bytes(self.whole.write(self.folder / "logs").glob("*/*")),
            "shuffled": sum(t["Shuffle Write Metrics"]["Shuffle Bytes Written"] for t in tasks),
            "slates": _bytes(self.home.glob("store/bench/*/slates-*/**/*")),
            "record": _bytes(self.home.glob("store/bench/*/record-*/**/*")),
        }
        return figures | {f"{name} MB": size / 1e6 for name, size in sizes.items()}

    def new_policy(self) -> Figures:
        """One more policy on the week that the case `week` stored."""
        days = ["--from", FIRST_DAY, "--to", self.week.dates[-1]]
        config = self.week.config(self.folder, scores="abcd")
        return measure([*OPE, "run", config, *days, "--policy", "d"], self.home)

    def review(self) -> Figures:
        """The page of the week that the case `week` stored."""
        days = ["--from", FIRST_DAY, "--to", self.week.dates[-1]]
        config, page = self.week.config(self.folder), self.folder / "review.html"
        return measure([*OPE, "review", config, *days, "--out", page], self.home)


THIRTY_POLICIES = {
    "live": {"kind": "greedy", "score": "live"},
    "a": {"kind": "softmax", "score": "a", "temperature": [1 + n / 50 for n in range(29)]},
}
CASES: dict[str, Callable[[Bench], Figures]] = {
    "bare": Bench.bare,
    "default": lambda b: b.night(b.whole),
    "no-shortcuts": lambda b: b.night(b.whole, spark={"shortcuts": False}),
    "cluster": Bench.cluster,
    "parquet": lambda b: b.night(b.fifth),
    "json": lambda b: b.night(replace(b.fifth, form="json")),
    "week": lambda b: b.night(b.week),
    "new-policy": Bench.new_policy,
}
ON_REQUEST: dict[str, Callable[[Bench], Figures]] = {
    "sizes": Bench.sizes,
    "review": Bench.review,
    "start": lambda b: b.python(START.format(size=0) + IMPORTS),
    "small": lambda b: b.night(Log(5000)),
    "nested": lambda b: b.night(replace(b.fifth, form="nested")),
    "nested-json": lambda b: b.night(replace(b.fifth, form="nested-json")),
    "scattered": lambda b: b.night(replace(b.fifth, form="scattered")),
    "500-candidates": lambda b: b.night(replace(b.fifth, candidates=500)),
    "100-slots": lambda b: b.night(replace(b.fifth, candidates=150, slots=100)),
    "30-policies": lambda b: b.night(b.fifth, policies=THIRTY_POLICIES),
    "50-segments": lambda b: b.night(b.fifth, **b.fifth.segment(b.folder, values=50)),
    "bot": lambda b: b.night(replace(b.fifth, bot_rows=1_000_000)),
}
BASELINES = {
    **dict.fromkeys(["default", "no-shortcuts", "cluster"], "bare"),
    **dict.fromkeys(["json", "nested", "scattered", "bot"], "parquet"),
    **dict.fromkeys(["500-candidates", "100-slots", "30-policies", "50-segments"], "parquet"),
    "nested-json": "nested",
    "new-policy": "week",
    "small": "start",
}


def main() -> None:
    cases = CASES | ON_REQUEST
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(cases))
    parser.add_argument("--slates", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=Path(".ope/benchmarks"))
    args = parser.parse_args()
    if unknown := set(args.cases) - cases.keys():
        parser.error(f"there is no case {min(unknown)!r}")
    for before, case in pairwise([None, *args.cases]):
        if case in ("new-policy", "review") and before not in ("week", "new-policy"):
            parser.error(f"{case} needs the store that week leaves, so put it after week")
    bench = Bench(args.folder.resolve(), args.slates)
    if not (bench.home / "mlflow.db").exists():  # creates it, and compiles the kernels
        bench.night(Log(5000))
    runs: dict[str, list[Figures]] = {name: [] for name in args.cases}
    for _ in range(args.repeats):  # in rounds, so that a slow spell of the machine hits every case
        for name, done in runs.items():
            done.append(cases[name](bench))
            print(name, _rounded(done[-1]), flush=True)
    medians = {
        name: {key: median(run.get(key, 0) for run in done) for key in done[0]}
        for name, done in runs.items()
    }
    for name, figures in medians.items():
        if args.repeats > 1:
            print("median of", name, _rounded(figures))
        if baseline := medians.get(BASELINES.get(name, "")):
            ratios = {key: figures[key] / baseline[key] for key in ("seconds", "cpu")}
            print(name, "/", BASELINES[name], _rounded(ratios))


def _rounded(figures: Figures) -> str:
    return json.dumps({key: round(value, 2) for key, value in figures.items()})


if __name__ == "__main__":
    main()
