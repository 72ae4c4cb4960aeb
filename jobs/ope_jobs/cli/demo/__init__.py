"""Evaluate a simulated week of a shop, compare with the truth, and write the review page."""

import argparse
import shlex
from dataclasses import dataclass
from datetime import date, timedelta
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from ope_jobs.base.days import days_between
from ope_jobs.base.errors import InputError
from ope_jobs.base.home import ope_home
from ope_jobs.base.progress import busy, expecting, log, progress
from ope_jobs.cli.arguments import add_json
from ope_jobs.cli.output import columns, print_json

if TYPE_CHECKING:
    from ope_jobs.results.headline import Headline

_FIRST = date(2026, 3, 2)
_DAG_SHARE = 6  # in nights run directly, as it starts Airflow and a second Spark


@dataclass(frozen=True)
class _Row:
    policy: str
    metric: str
    verdict: str
    estimate: "Headline"
    truth: float
    true_lift: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--nights", type=int, default=7, help="default: %(default)s")
    parser.add_argument("--slates", type=int, default=6000, help="a night; default: %(default)s")
    parser.add_argument("--no-airflow", action="store_true", help="run the last night directly too")
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from ope_jobs.cli.demo.logs import true_values, write_demo
    from ope_jobs.cli.review import review_summary
    from ope_jobs.config import load_config
    from ope_jobs.review.step import default_page, make_review, write_review

    if not (1 <= args.nights <= 366 and 100 <= args.slates <= 1_000_000):
        raise InputError("--nights must be from 1 to 366, and --slates from 100 to 1,000,000.")
    last = _FIRST + timedelta(days=args.nights - 1)
    with busy("simulating the logs"):
        path = write_demo(ope_home() / "demo", _FIRST, args.nights, args.slates)
    log.info("Simulated %s to %s. The config is %s", _FIRST, last, path)
    _evaluate(path, last, not args.no_airflow)

    config = load_config(path)
    with busy("writing the review"):
        review = make_review(config, _FIRST, last)
        write_review(review, page := default_page(review))
        truth = true_values(config, days_between(_FIRST, last), args.slates)
    rows = [
        _Row(
            row.policy,
            row.metric,
            row.verdict,
            row.estimate,
            own,
            own - truth[str(config.baseline), row.metric],
        )
        for row in review.verdicts
        if row.estimate and row.policy != config.baseline
        for own in [truth[row.policy, row.metric]]
    ]
    if args.json:
        print_json(
            {"format": review.format, "config": str(path), "page": str(page), "results": rows}
        )
    else:
        print("", *_beside_truth(rows), "", sep="\n")
        print(f"To open MLflow: OPE_HOME={_shown(ope_home())} ope ui\n")
        print(review_summary(review, page))
    return 0


def _evaluate(path: Path, last: date, airflow: bool) -> None:
    from ope_jobs.cli.run import night_steps, run_nights
    from ope_jobs.config import load_config

    if airflow and not find_spec("airflow"):
        log.info("Airflow is not installed (the extra `airflow`), so the last night runs directly.")
        airflow = False
    direct = last - timedelta(days=airflow)
    steps = night_steps(_FIRST, direct)
    by_dag = f"{last} through the Airflow DAG"
    with expecting(steps | {by_dag: _DAG_SHARE} if airflow else steps):
        if direct >= _FIRST:
            run_nights(load_config(path), _FIRST, direct, [])
        if airflow:
            from ope_jobs.airflow.once import run_nightly

            with progress(by_dag):
                run_nightly(path, last)


def _beside_truth(rows: list[_Row]) -> list[str]:
    from ope_jobs.review.page.words import Lifts, amount, ascii_signs

    table = [["metric", "policy", "verdict", "lift", "95% interval", "true lift"]]
    for row in sorted(rows, key=lambda row: row.metric):
        truth = amount(row.true_lift, row.truth - row.true_lift, signed=True)
        table.append([row.metric, row.policy, row.verdict, *Lifts.of([row]).texts(row), truth])
    title = "Ten slots, a logger that explores in 5% of them, and lifts over the live ranker:"
    return [title, *map(ascii_signs, columns(table, "  "))]


def _shown(folder: Path) -> str:
    here = Path.cwd()
    return shlex.quote(str(folder.relative_to(here) if folder.is_relative_to(here) else folder))
