"""Time `ope` beside its baselines, each in a process of its own, and report medians.

python benchmarks/night.py [--repeats 3] [--folder DIR] [CASE ...]
"""

import argparse
import json
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from statistics import median

import psutil
from night_logs import DAY, Log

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


def measure(command: list, home: Path) -> Figures:
    """Wall seconds, and peak resident GiB of the driver's Python and of all processes."""
    environment = os.environ | {"OPE_HOME": str(home), "GX_ANALYTICS_ENABLED": "false"}
    environment["MLFLOW_DISABLE_TELEMETRY"] = "true"
    with tempfile.TemporaryFile("w+") as log:
        began, driver, everything = time.perf_counter(), 0, 0
        process = psutil.Popen(command, env=environment, stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error):
                if time.perf_counter() - began > 1:
                    sizes = [p.memory_info().rss for p in (process, *process.children(True))]
                    driver, everything = max(driver, sizes[0]), max(everything, sum(sizes))
            time.sleep(min(0.25, (time.perf_counter() - began) / 100))
        figures = {"seconds": time.perf_counter() - began}
        log.seek(0)
        lines = log.read().splitlines()
    if process.returncode:
        raise SystemExit("\n".join(lines[-20:]))
    steps = (line.split() for line in lines if ": done in " in line)
    figures |= {words[1].rstrip(":"): float(words[-2]) for words in steps}
    return figures | {"driver GiB": driver / 2**30, "all GiB": everything / 2**30}


def _bytes(files: Iterable[Path]) -> int:
    return sum(file.stat().st_size for file in files)


def _text_scans(plan: dict) -> Iterator[int]:
    """The ids of the counters of the lines that a plan reads."""
    if plan.get("nodeName", "").startswith("Scan text"):
        yield from (m["accumulatorId"] for m in plan["metrics"] if "output rows" in m["name"])
    for child in plan.get("children", []):
        yield from _text_scans(child)


class Bench:
    def __init__(self, folder: Path) -> None:
        self.folder, self.home = folder, folder / "home"

    def python(self, code: str) -> Figures:
        script = self.folder / "baseline.py"  # under -c, PySpark takes itself to be in a doctest
        script.write_text(code)
        return measure([sys.executable, script], self.home)

    def night(self, log: Log, policies: int = 3, regions: int = 0, **spark: object) -> Figures:
        """With nothing stored. MLflow's database and the compiled kernels exist already."""
        config = log.config(self.folder, policies, regions, **spark)
        shutil.rmtree(self.home / "store", ignore_errors=True)
        return measure([*OPE, "run", config, "--date", DAY], self.home)

    def sizes(self, log: Log, **spark: object) -> Figures:
        """Megabytes of the log, and those that Spark shuffled and stored, and JSON's scans."""
        events = Path(tempfile.mkdtemp(dir=self.folder))
        logged = {"enabled": True, "dir": str(events), "compress": False, "rolling.enabled": False}
        settings = {f"spark.eventLog.{key}": value for key, value in logged.items()}
        figures = self.night(log, settings=settings, **spark)
        lines = next(events.glob("local-*")).read_text().splitlines()
        logged_events = list(map(json.loads, lines))
        ended = [event for event in logged_events if "Task Metrics" in event]
        tasks = [event["Task Metrics"] for event in ended]
        sizes = {
            "log": _bytes(log.write(self.folder).glob("*/*")),
            "shuffled": sum(t["Shuffle Write Metrics"]["Shuffle Bytes Written"] for t in tasks),
            "slates": _bytes(self.home.glob("store/bench/*/slates-*/*/*")),
            "record": _bytes(self.home.glob("store/bench/*/record-*/*")),
        }
        if texts := list(log.write(self.folder).glob("*/*.jsonl")):
            counters = {n for e in logged_events for n in _text_scans(e.get("sparkPlanInfo", {}))}
            updates = (each for event in ended for each in event["Task Info"]["Accumulables"])
            read = sum(int(each["Update"]) for each in updates if each["ID"] in counters)
            figures["scans"] = read / sum(text.read_bytes().count(b"\n") for text in texts)
        return figures | {f"{name} MB": size / 1e6 for name, size in sizes.items()}

    def bare(self, log: Log) -> Figures:
        folder = log.write(self.folder)
        size = _bytes(folder.glob("*/*.parquet"))
        return self.python(START.format(size=size) + BARE.format(folder=str(folder)))

    def month(self, regions: int) -> Figures:
        """The review of 28 stored nights, each a copy of one of 20,000 slates."""
        home, log = self.folder / f"month-{regions}", Log(20_000)
        config, store = log.config(self.folder, regions=regions), home / "store/bench"
        nights = [str(date.fromisoformat(DAY) + timedelta(days=n)) for n in range(28)]
        if not (store / nights[-1]).exists():
            measure([*OPE, "run", config, "--date", DAY], home)
            for night in nights[1:]:
                shutil.copytree(
                    store / DAY, store / night, ignore=shutil.ignore_patterns("slates*")
                )
        days = ["--from", DAY, "--to", nights[-1], "--out", home / "review.html"]
        return measure([*OPE, "review", config, *days], home)


USUAL, MILLION = Log(100_000), Log(1_000_000)
OWN_CODEC = {"spark.sql.parquet.compression.codec": "snappy"}  # means Spark's shuffle and writer
CASES: dict[str, Callable[[Bench], Figures]] = {
    "numpy": lambda b: b.python("import numpy"),
    "help": lambda b: measure([*OPE, "--help"], b.home),
    "start": lambda b: b.python(START.format(size=0) + IMPORTS),
    "5k": lambda b: b.night(Log(5000)),
    "28-days": lambda b: b.month(regions=0),
    "28-days-50-segments": lambda b: b.month(regions=50),
    "20k-json": lambda b: b.sizes(Log(20_000, form="json")),
    "20k-nested-json": lambda b: b.sizes(Log(20_000, form="nested-json")),
    "100k": lambda b: b.sizes(USUAL),
    "100k-500-candidates": lambda b: b.night(replace(USUAL, candidates=500)),
    "100k-100-slots": lambda b: b.night(replace(USUAL, candidates=150, slots=100)),
    "100k-30-policies": lambda b: b.night(USUAL, policies=30),
    "100k-50-segments": lambda b: b.night(USUAL, regions=50),
    "100k-bot": lambda b: b.night(replace(USUAL, bot_rows=1_000_000)),
    "100k-scattered": lambda b: b.night(replace(USUAL, form="scattered")),
    "100k-no-shortcuts": lambda b: b.sizes(USUAL, shortcuts=False),
    "1m-bare": lambda b: b.bare(MILLION),
    "1m": lambda b: b.night(MILLION),
    "1m-spark-shuffle": lambda b: b.night(MILLION, settings=OWN_CODEC),
    "1m-no-shortcuts": lambda b: b.sizes(MILLION, shortcuts=False),
    "1m-nested": lambda b: b.night(replace(MILLION, form="nested")),
}
RATIOS = [
    ("help", "numpy"),
    ("5k", "start"),
    ("28-days-50-segments", "28-days"),
    ("1m", "1m-bare"),
    ("1m-nested", "1m-bare"),
    ("1m-spark-shuffle", "1m-bare"),
    ("1m-no-shortcuts", "1m-bare"),
    ("1m", "100k"),
    *((name, "100k") for name in CASES if name.startswith("100k-")),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", type=Path, default=Path(".ope/benchmarks"))
    args = parser.parse_args()
    bench, seconds = Bench(args.folder.resolve()), {}
    if not (bench.home / "mlflow.db").exists():
        bench.night(Log(5000))
    runs: dict[str, list[Figures]] = {name: [] for name in args.cases}
    for _ in range(args.repeats):  # in rounds, so that a slow spell of the machine hits every case
        for name, done in runs.items():
            done.append(CASES[name](bench))
            print(name, json.dumps(done[-1]), file=sys.stderr, flush=True)
    for name, done in runs.items():
        figures = {key: round(median(run[key] for run in done), 3) for key in done[0]}
        seconds[name] = figures.get("seconds", 0)
        print(name, json.dumps(figures))
    for ours, baseline in RATIOS:
        if {ours, baseline} <= seconds.keys():
            print(f"{ours} / {baseline}: {seconds[ours] / seconds[baseline]:.2f}")


if __name__ == "__main__":
    main()
