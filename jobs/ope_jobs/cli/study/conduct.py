"""One study from start to end: run what is missing, summarise, and write the files."""

import json
from argparse import Namespace
from pathlib import Path

from ope_core.simulate.accuracy import count_verdicts, summarise
from ope_core.simulate.production import WORLDS
from ope_core.simulate.study import ACCURACY, EXPERIMENTS, Setting
from ope_jobs.base.errors import InputError, nearest
from ope_jobs.base.progress import log
from ope_jobs.cli.study import plots, runner
from ope_jobs.cli.study.result import Study, markdown


def conduct(args: Namespace, folder: Path) -> tuple[Study, list[Path]]:
    """The result for the command's options, and the files written to `folder`."""
    usual = ["accuracy", *EXPERIMENTS]
    default = ["accuracy"] if args.world else usual
    parts = _chosen("part", args.parts or default, [*usual, "production"])
    worlds = _worlds(args, parts)
    grids = {
        name: experiment.settings(args.generator, not args.paper_only)
        for name, experiment in EXPERIMENTS.items()
        if name in parts
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder} cannot be made ({error.strerror}). Give another --out."
        ) from None
    settings = [*worlds.values(), *(cell for grid in grids.values() for cell in grid.values())]
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    rows = runner.run_settings(settings, seeds, folder, args.jobs, args.ltr)
    result: Study = {
        "format": 1,
        "code": runner.code_fingerprint(),
        "generator": args.generator,
        "paper_only": args.paper_only,
        "seeds": args.seeds,
        "first_seed": args.first_seed,
        "accuracy": {w: summarise(rows[worlds[w]]) for w in worlds if w in ACCURACY},
        "production": {w: count_verdicts(rows[worlds[w]]) for w in worlds if w in WORLDS},
        "production_slates": args.slates,
        "experiments": {
            name: [
                {"structure": structure, "value": value, **summarise(rows[setting])}
                for (structure, value), setting in grid.items()
            ]
            for name, grid in grids.items()
        },
    }
    files = [folder / "study.json", folder / "study.md"]
    files[0].write_text(json.dumps(result, indent=1, allow_nan=False), encoding="utf-8")
    files[1].write_text(markdown(result), encoding="utf-8")
    for name, cells in result["experiments"].items():
        files += plots.draw(name, args.generator, cells, folder)
    return result, files


def _worlds(args: Namespace, parts: list[str]) -> dict[str, Setting]:
    """Those of the parts `accuracy` and `production` that are to be run."""
    known = dict(ACCURACY) if "accuracy" in parts else {}
    if "production" in parts:
        known |= {name: Setting(name, n=args.slates) for name in WORLDS}
    named = _chosen("world", args.world, list(known or ACCURACY))
    worlds = {name: setting for name, setting in known.items() if name in named}
    real = [name for name, setting in worlds.items() if setting.needs_judgements]
    if args.ltr or not real:
        return worlds
    if args.world:
        raise InputError(f"The world {real[0]!r} needs --ltr FILE: labelled queries in SVMlight.")
    log.info("study: no --ltr FILE was given, so %s are left out", " and ".join(real))
    return {name: setting for name, setting in worlds.items() if name not in real}


def _chosen(kind: str, names: list[str], known: list[str]) -> list[str]:
    for name in names:
        if name not in known:
            raise InputError(f"The study has no {kind} {name!r}. {nearest(name, known)}")
    return names or known
