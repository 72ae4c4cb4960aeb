"""Run seeds in parallel and keep each result, so that a stopped study goes on where it was."""

import hashlib
import json
import multiprocessing
import signal
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import cache
from importlib.metadata import version
from pathlib import Path

from ope_core.simulate.ltr import Judgements
from ope_core.simulate.production_study import ProductionSetting, calls
from ope_core.simulate.study import Run, Setting, replicate
from ope_jobs.base.code import code_digest
from ope_jobs.base.progress import counting, log
from ope_jobs.store.nights import fingerprint

FORMAT = 1
CHUNK = 5  # seeds a task

AnySetting = Setting | ProductionSetting
Task = tuple[AnySetting, list[int]]


def run_settings(
    settings: Iterable[AnySetting], seeds: range, folder: Path, jobs: int, ltr: Path | None
) -> dict[AnySetting, list[Run]]:
    """Each setting's runs in the order of `seeds`. Those that `folder` holds are not run again."""
    files = {setting: _file(folder, setting, ltr) for setting in settings}
    done = {setting: _read(path) for setting, path in files.items()}
    tasks: list[Task] = []
    for setting in files:
        missing = [seed for seed in seeds if seed not in done[setting]]
        tasks += [(setting, missing[i : i + CHUNK]) for i in range(0, len(missing), CHUNK)]
    total = sum(len(chunk) for _, chunk in tasks)
    log.info("study: %d runs to do, %d kept from before", total, len(files) * len(seeds) - total)

    with counting("study", total, "runs") as advance:
        for setting, runs in _execute(tasks, jobs, ltr):
            _append(files[setting], runs)
            done[setting] |= {run["seed"]: run for run in runs}
            for _ in runs:
                advance()
    return {setting: [done[setting][seed] for seed in seeds] for setting in files}


@cache
def read_judgements(path: Path) -> Judgements:
    return Judgements.read(path)


@cache
def code_fingerprint() -> str:
    """Changes with the statistics code or its libraries, so that no stale run is reused."""
    return fingerprint(version("numpy"), version("scikit-learn"), code_digest("ope_core"))[:12]


def _execute(
    tasks: list[Task], jobs: int, ltr: Path | None
) -> Iterator[tuple[AnySetting, list[Run]]]:
    if jobs == 1 or len(tasks) < 2:
        yield from (_work(task, ltr) for task in tasks)
        return
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(jobs, len(tasks)), context, initializer=_leave_ctrl_c_to_parent)
    try:
        for future in as_completed([pool.submit(_work, task, ltr) for task in tasks]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _leave_ctrl_c_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _work(task: Task, ltr: Path | None) -> tuple[AnySetting, list[Run]]:
    import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit below reaches it)
    from threadpoolctl import threadpool_limits

    setting, seeds = task
    judgements = read_judgements(ltr) if ltr and setting.needs_judgements else None
    with threadpool_limits(1):
        if isinstance(setting, ProductionSetting):
            return setting, [{"seed": seed, "calls": calls(setting, seed)} for seed in seeds]
        return setting, [replicate(setting, seed, judgements) for seed in seeds]


def _file(folder: Path, setting: AnySetting, ltr: Path | None) -> Path:
    name = setting.data_key + ("" if setting.recommended else "-paper")
    if ltr and setting.needs_judgements:
        data = read_judgements(ltr)
        content = data.features.tobytes() + data.labels.tobytes() + data.documents.tobytes()
        name += f"-{hashlib.sha256(content).hexdigest()[:12]}"
    return folder / code_fingerprint() / f"{name}.jsonl"


def _read(path: Path) -> dict[int, Run]:
    runs: dict[int, Run] = {}
    for line in path.read_text().splitlines() if path.exists() else ():
        try:
            stored = json.loads(line)
        except ValueError:  # cut short by a kill: those seeds are run again
            continue
        if stored["format"] == FORMAT:
            runs |= {run["seed"]: run for run in stored["runs"]}
    return runs


def _append(path: Path, runs: list[Run]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        # The line break comes first, to end a line that was cut short.
        file.write("\n" + json.dumps({"format": FORMAT, "runs": runs}, allow_nan=False))
