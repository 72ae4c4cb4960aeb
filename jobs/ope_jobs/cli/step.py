"""One step of one night, for schedulers and spark-submit. Run them in the order listed."""

import argparse

from ope_jobs.cli.arguments import add_config, iso_day


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "step",
        choices=("extract", "validate", "fit", "estimate", "track", "recheck"),
        help="recheck extracts a finished night again, and notes whether anything came late",
    )
    parser.add_argument("--date", type=iso_day, required=True, metavar="D", help="one local day")


def run(args: argparse.Namespace) -> int:
    from ope_jobs.config import load_config

    config = load_config(args.config)

    from ope_jobs.night.pipeline import NightRun

    NightRun(config, args.date).step(args.step)
    return 0
