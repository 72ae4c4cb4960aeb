"""Measure the estimators in simulated worlds: the paper's three experiments with their nine plots,
the accuracy table of `recommended`, and its answers on production logs. A stopped study goes on
where it was."""

import argparse
import os
from pathlib import Path

from ope_jobs.base.errors import InputError
from ope_jobs.base.home import ope_home
from ope_jobs.cli.arguments import add_json
from ope_jobs.cli.output import print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "parts",
        nargs="*",
        metavar="PART",
        help="accuracy, data-size, slate-size, similarity or production; default: all but the last",
    )
    add("--seeds", type=int, default=50, metavar="N", help="for each setting; default: %(default)s")
    add("--first-seed", type=int, default=0, metavar="S", help="default: %(default)s")
    add(
        "--generator",
        choices=("text", "code"),
        default="text",
        help="of the three experiments: as the paper's text defines it (default), or its code",
    )
    add("--paper-only", action="store_true", help="leave `recommended` out of the experiments")
    add("--world", action="append", default=[], help="only this world; may be repeated")
    add(
        "--slates",
        type=int,
        default=50_000,
        metavar="N",
        help="in a production log; default: %(default)s",
    )
    add("--ltr", type=Path, metavar="FILE", help="an SVMlight file, for the world of real features")
    add("--jobs", type=int, default=os.cpu_count() or 1, metavar="N", help="default: one a core")
    add("--out", type=Path, metavar="FOLDER", help="default: study, in OPE_HOME")
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    for option, least in (("seeds", 2), ("first_seed", 0), ("jobs", 1), ("slates", 100)):
        if (value := getattr(args, option)) < least:
            raise InputError(f"--{option.replace('_', '-')} must be at least {least}, not {value}.")

    from ope_jobs.cli.study.conduct import conduct
    from ope_jobs.cli.study.result import markdown
    from ope_jobs.cli.study.tracking import EXPERIMENT, log_study

    folder = args.out or ope_home() / "study"
    result, files = conduct(args, folder)
    run_id = log_study(result, files)
    if args.json:
        print_json({**result, "files": [str(path) for path in files], "mlflow_run": run_id})
    else:
        print(markdown(result))
        print(f"Tables and plots are in {folder}, and in the MLflow experiment {EXPERIMENT}.")
    return 0
