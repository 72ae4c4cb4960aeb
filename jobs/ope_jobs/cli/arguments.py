"""Arguments that several commands share."""

import argparse
from datetime import date
from pathlib import Path

from ope_jobs.base.errors import InputError

LONGEST_RANGE = 3660


def iso_day(text: str) -> date:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        day = date.min
    if not 1970 < day.year < 2200:
        raise argparse.ArgumentTypeError(f"{text!r} is not a day. Write it as 2026-03-02.")
    return day


def port(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 2**16):
        raise argparse.ArgumentTypeError(f"{text!r} is not a port. Give one from 1 to 65535.")
    return int(text)


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the surface's YAML file")


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON document")


def add_days(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--date", type=iso_day, metavar="D", help="one local day, as 2026-03-02")
    parser.add_argument("--from", dest="first", type=iso_day, metavar="D1", help="the first day")
    parser.add_argument("--to", dest="last", type=iso_day, metavar="D2", help="the last, included")


def day_range(args: argparse.Namespace) -> tuple[date, date]:
    if args.date and not (args.first or args.last):
        return args.date, args.date
    if args.date or not (args.first and args.last):
        raise InputError("Give either --date, or both --from and --to.")
    if not 0 <= (args.last - args.first).days <= LONGEST_RANGE:
        raise InputError(f"--to must be from 0 to {LONGEST_RANGE:,} days after --from.")
    return args.first, args.last
