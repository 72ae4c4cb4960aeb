"""Draft a commented config from the columns of a log."""

import argparse
import sys
from pathlib import Path

from ope_jobs.base.errors import InputError
from ope_jobs.base.progress import busy


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="PATH", help="the impressions: a file, folder, glob or URI")
    parser.add_argument("--clicks", metavar="PATH", help="default: a neighbour named like clicks")
    parser.add_argument("--candidates", metavar="PATH", help="default: one named like candidates")
    parser.add_argument("--lists", metavar="PATH", help="default: one named like lists")
    parser.add_argument("--out", type=Path, metavar="FILE", help="write it here; default: print it")


def run(args: argparse.Namespace) -> int:
    if args.out and args.out.exists():
        raise InputError(f"{args.out} exists already. Choose another --out, or remove it.")

    from ope_jobs.cli.init.write import draft_config

    folder = args.out.resolve().parent if args.out else Path.cwd()
    with busy("looking at the logs"):
        text = draft_config(args.path, args.clicks, args.candidates, folder, args.lists)
    if args.out:
        folder.mkdir(parents=True, exist_ok=True)
        args.out.write_text(text, encoding="utf-8")
    else:
        print(text, end="")
    if "slot-level log" in text:
        print("No slate id was found, so the draft is of a slot-level log.", file=sys.stderr)
    print(
        f"Read the lines marked CHECK, then run: ope check {args.out or 'CONFIG'}", file=sys.stderr
    )
    return 0
