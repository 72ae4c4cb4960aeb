"""Write the review of stored nights: one page, and the same as Markdown, JSON and CSV.

--date D reviews the longest rolling window that ends on D. With no day given, D is the latest
stored night.
"""

import argparse
import sys
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ope_jobs.base.errors import InputError
from ope_jobs.base.text import plain
from ope_jobs.cli.arguments import add_config, add_days, add_json, day_range
from ope_jobs.cli.output import print_json

if TYPE_CHECKING:
    from ope_jobs.config import Config

NOT_MET = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_days(parser)
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="the page; default: under $OPE_HOME/reviews"
    )
    parser.add_argument(
        "--require",
        metavar="POLICY",
        help=f"exit with {NOT_MET} unless this policy is better and its guardrails hold",
    )
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from ope_jobs.config import load_config
    from ope_jobs.review.step import default_page, review_paths, write_review

    config = load_config(args.config)
    first, last = _range(config, args)
    page = review_paths(args.out or default_page(config, first, last))[".html"]
    review = write_review(config, first, last, page, args.require)
    if args.json:
        print_json(review)
    print(review_summary(review, page), file=sys.stderr if args.json else sys.stdout)
    return NOT_MET if "required" in review and not review["required"]["met"] else 0


def review_summary(review: dict[str, Any], page: Path) -> str:
    """The page's first screen, as text."""
    from ope_jobs.cli.output import columns
    from ope_jobs.review.page.answer import card, top
    from ope_jobs.review.page.words import ascii_signs

    head = top(review)
    cards = (card(review, row) for row in review["decisions"])
    rows = [
        [c.policy, c.advice.text, f"{c.lift} {c.metric} ({c.interval})" if c.lift else ""]
        for c in cards
    ]
    lines = [f"{head.name}, {head.scope}", f"{head.answer}.", *columns(rows, "  "), head.trust]
    lines += [f"{state.text}. {text}" for state, text in head.alerts]
    lines.append(f"The review page: {page}")
    text = "\n".join(map(plain, filter(None, lines)))
    return ascii_signs(text)


def _range(config: "Config", args: argparse.Namespace) -> tuple[date, date]:
    from ope_jobs.results.windows import latest_night, window_start
    from ope_jobs.review.step import nothing_stored

    if args.first or args.last:
        return day_range(args)
    last = args.date or latest_night(config)
    if last is None:
        raise InputError(nothing_stored(config))
    return window_start(config, last, max(config.review.windows)), last
