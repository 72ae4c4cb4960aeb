"""Compare ways to explore within a budget, and print the best as a block of the config.

The log may be fully deterministic. It needs each ranker's scores, or its lists.
"""

import argparse
from pathlib import Path

from ope_jobs.cli.arguments import add_config, add_days, add_json, day_range
from ope_jobs.cli.output import print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_days(parser)
    for flag, default, meaning in (
        ("--budget", 0.01, "the share of the primary metric that exploring may give up"),
        ("--unseen-worth", 0.7, "price items not shown today at this share of the model's figure"),
        ("--max-share", 0.9, "the most of the requests that the live ranker may give up"),
    ):
        text = f"{meaning}; default {default}"
        parser.add_argument(flag, type=float, default=default, metavar="X", help=text)
    parser.add_argument(
        "--policy",
        action="append",
        default=[],
        metavar="NAME",
        help="plan only for this candidate; may be repeated",
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="the plot; default: a PNG under $OPE_HOME/plans"
    )
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from ope_core.explore.planning import Goal
    from ope_jobs.cli.plan.plot import plot_path, write_plot
    from ope_jobs.cli.plan.step import make_plan
    from ope_jobs.cli.plan.text import plan_text
    from ope_jobs.config import load_config

    first, last = day_range(args)
    config = load_config(args.config)
    losses = {
        k: m.tolerated_loss for k, m in config.metrics.items() if m.tolerated_loss is not None
    }
    lift, horizon = min(config.review.lifts), config.review.planned_nights
    goal = Goal(args.budget, losses, args.unseen_worth, args.max_share, lift, horizon)
    path = plot_path(args.out, f"{config.name}-{last}")
    plan = make_plan(config, first, last, goal, args.policy, path)
    write_plot(plan, path)
    if args.json:
        print_json(plan)
    else:
        print(plan_text(plan))
    return 0
