"""Evaluate a simulated week of a shop, compare with the truth, and write the review page."""

import argparse
import shlex
from dataclasses import dataclass
from datetime import date, timedelta
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from ope_jobs.base.errors import InputError
from ope_jobs.base.home import ope_home
from ope_jobs.base.progress import expecting, log, progress
from ope_jobs.cli.arguments import add_json
from ope_jobs.cli.output import columns, print_json
from ope_jobs.cli.review import review_summary
from ope_jobs.cli.run import night_steps, run_nights

if TYPE_CHECKING:
    from ope_jobs.config import Config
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
    if not (1 <= args.nights <= 366 and 100 <= args.slates <= 1_000_000):
        raise InputError("--nights must be from 1 to 366, and --slates from 100 to 1,000,000.")
    days = [_FIRST + timedelta(days=n) for n in range(args.nights)]
    with progress("simulating the logs"):
        from ope_jobs.cli.demo.logs import true_values, write_demo
        from ope_jobs.config import load_config
        from ope_jobs.review.step import default_page, make_review, write_review

        path = write_demo(ope_home() / "demo", days, args.slates)
        config = load_config(path)
    log.info("Simulated %s to %s. The config is %s", _FIRST, days[-1], path)
    _evaluate(path, config, days, not args.no_airflow)
    with progress("writing the review"):
        review = make_review(config, _FIRST, days[-1])
        write_review(review, page := default_page(review))
        truth = true_values(config, days, args.slates)
    rows = []
    for row in review.verdicts:
        if row.estimate and row.policy != config.baseline:
            own, base = truth[row.policy, row.metric], truth[str(config.baseline), row.metric]
            rows.append(_Row(row.policy, row.metric, row.verdict, row.estimate, own, own - base))
    if args.json:
        print_json(
            {"format": review.format, "config": str(path), "page": str(page), "results": rows}
        )
    else:
        print("", *_beside_truth(rows), "", sep="\n")
        print(f"To open MLflow: OPE_HOME={_shown(ope_home())} ope ui\n")
        print(review_summary(review, page))
    return 0


def _evaluate(path: Path, config: "Config", days: list[date], airflow: bool) -> None:
    if airflow and not find_spec("airflow"):
        log.info("Airflow is not installed (the extra `airflow`), so the last night runs directly.")
        airflow = False
    direct = days[:-1] if airflow else days
    by_dag = {f"{days[-1]} through the Airflow DAG": _DAG_SHARE} if airflow else {}
    log.info(
        "The first night waits for Spark to start and for loops to compile. Verdicts follow each "
        "night, and are `unsupported` until the logger has explored enough."
    )
    with expecting(night_steps(direct) | by_dag):
        for day in direct:
            run_nights(config, day, day, [])
            log.info("%s", _verdicts_so_far(config, day))
        for label in by_dag:
            from ope_jobs.airflow.embedded import run_nightly

            with progress(label):
                run_nightly(path, days[-1])


def _verdicts_so_far(config: "Config", last: date) -> str:
    from ope_jobs.results.document import result_of
    from ope_jobs.results.history import History
    from ope_jobs.review.page.words import ascii_signs, lift_texts

    metric = next(iter(config.metrics))
    verdicts = ", ".join(
        f"{row.policy} {row.verdict} ({lift_texts(row.estimate)[0]})"
        for row in result_of(History(config).pool(_FIRST, last)).verdicts
        if row.metric == metric and row.policy != config.baseline
    )
    return ascii_signs(f"Verdicts on {metric} up to {last}: {verdicts or 'none'}")


def _beside_truth(rows: list[_Row]) -> list[str]:
    from ope_jobs.review.page.words import amount, ascii_signs, lift_texts

    table = [["metric", "policy", "verdict", "lift", "95% interval", "true lift"]]
    for row in sorted(rows, key=lambda row: row.metric):
        truth = amount(row.true_lift, row.truth - row.true_lift, signed=True)
        table.append([row.metric, row.policy, row.verdict, *lift_texts(row.estimate), truth])
    title = "Ten slots, a logger that explores in 5% of them, and lifts over the live ranker:"
    return [title, *map(ascii_signs, columns(table, "  "))]


def _shown(folder: Path) -> str:
    here = Path.cwd()
    return shlex.quote(str(folder.relative_to(here) if folder.is_relative_to(here) else folder))
