"""One study from start to end: run what is missing, summarise, and write the files."""

import json
from dataclasses import dataclass
from pathlib import Path

from ope_core.simulate.accuracy import summarise
from ope_core.simulate.production import WORLDS
from ope_core.simulate.production_study import ProductionSetting, summarise_calls
from ope_core.simulate.study import ACCURACY, EXPERIMENTS
from ope_jobs.base.errors import InputError, nearest
from ope_jobs.base.progress import log
from ope_jobs.cli.study import plots, runner, tables
from ope_jobs.cli.study.result import Study


@dataclass(frozen=True)
class Plan:
    parts: list[str]  # "accuracy", "production" and names in EXPERIMENTS; empty for the default
    worlds: list[str]  # of those two tables; empty for all
    generator: str
    paper_only: bool
    seeds: range
    ltr: Path | None
    slates: int  # in a production log


def conduct(plan: Plan, folder: Path, jobs: int) -> tuple[Study, list[Path]]:
    """The result, and the files written to `folder`."""
    usual = ["accuracy", *EXPERIMENTS]
    parts = _chosen("part", plan.parts or usual, [*usual, "production"])
    known = [*ACCURACY] * ("accuracy" in parts) + [*WORLDS] * ("production" in parts)
    named = _chosen("world", plan.worlds, known or [*ACCURACY])
    production = {name: ProductionSetting(name, plan.slates) for name in named if name in WORLDS}
    worlds = {name: ACCURACY[name] for name in _worlds(plan, named)} if "accuracy" in parts else {}
    grids = {
        name: experiment.settings(plan.generator, not plan.paper_only)
        for name, experiment in EXPERIMENTS.items()
        if name in parts
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder} cannot be made ({error.strerror}). Give another --out."
        ) from None
    settings: list[runner.AnySetting] = [
        *production.values(),
        *worlds.values(),
        *(setting for grid in grids.values() for setting in grid.values()),
    ]
    runs = runner.run_settings(settings, plan.seeds, folder / "runs", jobs, plan.ltr)
    result: Study = {
        "format": runner.FORMAT,
        "code": runner.code_fingerprint(),
        "generator": plan.generator,
        "paper_only": plan.paper_only,
        "seeds": len(plan.seeds),
        "first_seed": plan.seeds.start,
        "accuracy": {name: summarise(runs[setting]) for name, setting in worlds.items()},
        "production": {
            name: summarise_calls([call for run in runs[setting] for call in run["calls"]])
            for name, setting in production.items()
        },
        "production_slates": plan.slates,
        "experiments": {
            name: [
                {"structure": structure, "value": value, **summarise(runs[setting])}
                for (structure, value), setting in grid.items()
            ]
            for name, grid in grids.items()
        },
    }
    files = [folder / "study.json", folder / "study.md"]
    files[0].write_text(json.dumps(result, indent=1, allow_nan=False), encoding="utf-8")
    files[1].write_text(tables.markdown(result), encoding="utf-8")
    for name, cells in result["experiments"].items():
        files += plots.draw(name, plan.generator, cells, folder)
    return result, files


def _worlds(plan: Plan, named: list[str]) -> list[str]:
    worlds = [name for name in named if name in ACCURACY]
    real = [world for world in worlds if ACCURACY[world].needs_judgements]
    if not real:
        return worlds
    if plan.ltr is None and plan.worlds:
        raise InputError(f"The world {real[0]!r} needs --ltr FILE: labelled queries in SVMlight.")
    if plan.ltr is None:
        log.info("study: no --ltr FILE was given, so %s are left out", " and ".join(real))
        return [world for world in worlds if world not in real]
    runner.read_judgements(plan.ltr)
    return worlds


def _chosen(kind: str, names: list[str], known: list[str]) -> list[str]:
    for name in names:
        if name not in known:
            raise InputError(f"The study has no {kind} {name!r}. {nearest(name, known)}")
    return [name for name in known if name in names or not names]
