"""Test a config against the first rows of each table, and show a few slates. Nothing is stored."""

import argparse
from dataclasses import asdict

from ope_jobs.base.progress import busy
from ope_jobs.base.text import plain
from ope_jobs.cli.arguments import add_config, add_json, iso_day
from ope_jobs.cli.output import columns, print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--date", type=iso_day, metavar="D", help="the day to look at; default the latest folder"
    )
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from ope_jobs.config import load_config

    config = load_config(args.config)

    from ope_jobs.cli.check.preflight import preflight

    with busy("trying the first rows"):
        report = preflight(config, args.date)
    if args.json:
        print_json(asdict(report))
        return 0
    print(*columns([table.cells for table in report.tables]), sep="\n")
    print("", *(plain(str(join)) for join in report.joins), sep="\n")
    if report.rankers:
        table = [report.rankers[0].HEAD, *(ranker.cells for ranker in report.rankers)]
        print("", "Of the slates tried:", *columns(table, "  "), sep="\n")
    for slate in report.slates:
        print("", plain(slate.title), *(f"  {line}" for line in columns(slate.table)), sep="\n")
    print()
    for note in report.notes:
        print(plain(f"Note: {note}"))
    print(f"{args.config} fits its input. Next: ope run {args.config} --date {report.day}")
    return 0
