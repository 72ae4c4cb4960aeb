"""Write the review of stored nights: one page, and the same as Markdown, JSON and CSV.

--date D reviews the longest rolling window that ends on D. With no day given, D is the latest
stored night.
"""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ope_jobs.base.progress import busy
from ope_jobs.base.text import plain
from ope_jobs.cli.arguments import add_config, add_days, add_json, day_range
from ope_jobs.cli.output import columns, print_json

if TYPE_CHECKING:
    from ope_jobs.review.document import Review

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
        help=f"exit with {NOT_MET} unless recent nights show it better, with its guardrails held",
    )
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from ope_jobs.config import load_config
    from ope_jobs.review.step import default_page, make_review, review_paths, write_review

    config = load_config(args.config)
    first, last = day_range(args) if args.first or args.last else (None, args.date)
    with busy("writing the review"):
        review = make_review(config, first, last, args.require)
        page = review_paths(args.out or default_page(review))[".html"]
        write_review(review, page)
    if args.json:
        print_json(review)
    print(review_summary(review, page), file=sys.stderr if args.json else sys.stdout)
    return NOT_MET if review.required and not review.required.met else 0


def review_summary(review: "Review", page: Path) -> str:
    """The page's first screen, as text."""
    from ope_jobs.review.page.answer import card, top
    from ope_jobs.review.page.sentences import check_in_brief
    from ope_jobs.review.page.words import ascii_signs

    head = top(review)
    rows = []
    for row in review.decisions:
        shown = card(review, row)
        lift = f"{shown.lift} {shown.metric} ({shown.interval})" if shown.lift else ""
        rows.append([shown.policy, str(shown.advice), lift])
        if shown.check:
            rows.append(["", "  check", check_in_brief(row)])
    lines = [f"{head.name}, {head.scope}", f"{head.answer}.", *columns(rows, "  "), head.trust]
    lines += [f"{state}. {text}" for state, text in head.alerts]
    lines.append(f"The review page: {page}")
    return ascii_signs("\n".join(map(plain, filter(None, lines))))
