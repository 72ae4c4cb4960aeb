"""Run seeds in parallel and keep their rows, so that a stopped study goes on where it was."""

import hashlib
import json
import multiprocessing
import signal
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import asdict
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit on threads reaches it)
from threadpoolctl import threadpool_limits

from ope_core.simulate.ltr import Judgements
from ope_core.simulate.study import Row, Setting, replicate
from ope_jobs.base.code import code_digest
from ope_jobs.base.progress import counting, log
from ope_jobs.store.nights import fingerprint

Run = tuple[Setting, int]  # and a seed

read_judgements = cache(Judgements.read)


def code_fingerprint() -> str:
    """Changes with the statistics code or its libraries, so that no stale run is reused."""
    return fingerprint(version("numpy"), version("scikit-learn"), code_digest("ope_core"))[:12]


def run_settings(
    settings: Iterable[Setting], seeds: range, folder: Path, jobs: int, ltr: Path | None
) -> dict[Setting, list[Row]]:
    """Each setting's rows in the order of `seeds`. Those that `folder` holds are not run again."""
    names = {setting: _name(setting, ltr) for setting in settings}
    path = folder / f"runs-{code_fingerprint()}.jsonl"
    done = _read(path)
    missing = [(s, seed) for s, name in names.items() for seed in seeds if (name, seed) not in done]
    kept = len(names) * len(seeds) - len(missing)
    log.info("study: %d runs to do, %d kept from before", len(missing), kept)
    with path.open("a") as file, counting("study", len(missing), "runs") as advance:
        for (setting, seed), rows in zip(missing, _execute(missing, jobs, ltr), strict=True):
            done[names[setting], seed] = rows
            line = {"setting": names[setting], "seed": seed, "rows": list(map(asdict, rows))}
            # The line break comes first, to end a line that was cut short.
            print("\n" + json.dumps(line, allow_nan=False), end="", file=file, flush=True)
            advance()
    return {s: [row for seed in seeds for row in done[name, seed]] for s, name in names.items()}


def _execute(runs: list[Run], jobs: int, ltr: Path | None) -> Iterator[list[Row]]:
    if jobs == 1 or len(runs) < 2:
        yield from map(partial(_work, ltr), runs)
        return
    leave_ctrl_c_to_parent = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(jobs, len(runs)), context, leave_ctrl_c_to_parent) as pool:
        yield from pool.map(partial(_work, ltr), runs)


def _work(ltr: Path | None, run: Run) -> list[Row]:
    setting, seed = run
    judgements = read_judgements(ltr) if ltr and setting.needs_judgements else None
    with threadpool_limits(1):
        return replicate(setting, seed, judgements)


def _name(setting: Setting, ltr: Path | None) -> str:
    name = setting.data_key + ("" if setting.recommended else "-paper")
    if ltr and setting.needs_judgements:
        data = read_judgements(ltr)
        content = data.features.tobytes() + data.labels.tobytes() + data.documents.tobytes()
        name += f"-{hashlib.sha256(content).hexdigest()[:12]}"
    return name


def _read(path: Path) -> dict[tuple[str, int], list[Row]]:
    runs = {}
    for line in path.read_text().splitlines() if path.exists() else ():
        with suppress(ValueError):  # cut short by a kill, so that seed is run again
            run = json.loads(line)
            runs[run["setting"], run["seed"]] = [Row(**row) for row in run["rows"]]
    return runs
