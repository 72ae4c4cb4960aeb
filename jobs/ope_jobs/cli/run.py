"""Extract, validate, fit, estimate and log to MLflow: one night, or a range, pooled."""

import argparse
from datetime import date
from typing import TYPE_CHECKING

from ope_jobs.base.days import days_between
from ope_jobs.base.errors import BlockedError, EmptyDayError, InputError, nearest
from ope_jobs.base.progress import expecting, log
from ope_jobs.cli.arguments import add_config, add_days, add_json, day_range
from ope_jobs.cli.output import print_error, print_json

if TYPE_CHECKING:
    from ope_jobs.config import Config
    from ope_jobs.results.document import Result
    from ope_jobs.store.record import Record

_SHARES = {"extract": 0.6, "validate": 0.12, "fit": 0.1, "estimate": 0.12, "track": 0.06}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_days(parser)
    parser.add_argument(
        "--policy",
        action="append",
        default=[],
        metavar="NAME",
        help="evaluate only this policy, and keep the others' stored results; may be repeated",
    )
    parser.add_argument(
        "--stored", action="store_true", help="start from the stored slates, not the raw logs"
    )
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from ope_jobs.config import load_config

    first, last = day_range(args)
    config = load_config(args.config)
    only = [target for name in args.policy for target in named_targets(config, name)]
    result, blocked = evaluate_range(config, first, last, only, args.stored)

    from ope_jobs.cli.table import result_table

    if args.json:
        print_json(result)
    else:
        print(result_table(result))
    return BlockedError.exit_status if blocked else 0


def evaluate_range(
    config: "Config", first: date, last: date, only: list[str], stored: bool = False
) -> "tuple[Result, bool]":
    """The nights, pooled, and whether the gate blocked any."""
    from ope_jobs.results.document import range_result
    from ope_jobs.results.history import History, rereading

    if not (only or stored):
        _redo_provisional(config, first)
    with expecting(night_steps(days_between(first, last), stored)):
        nights = run_nights(config, first, last, only, stored)
    empty = {day: None for day, record in nights.items() if record is None}
    result = rereading(lambda: range_result(History(config, empty), first, last))
    return result, any(record and record.status == "blocked" for record in nights.values())


def night_steps(days: list[date], stored: bool = False) -> dict[str, float]:
    """Each step's label in the display, and its rough share of a night."""
    return {
        f"{day} {name}": share
        for day in days
        for name, share in _SHARES.items()
        if name != "extract" or not stored
    }


def run_nights(
    config: "Config", first: date, last: date, only: list[str], stored: bool = False
) -> "dict[date, Record | None]":
    """In a range, a night that is empty or blocked is reported, and the others go on."""
    from ope_jobs.night.pipeline import NightRun
    from ope_jobs.store.retention import expire

    nights: dict[date, Record | None] = {}
    empty: list[EmptyDayError] = []
    for day in days_between(first, last):
        night = NightRun(config, day, only)
        try:
            nights[day] = night.run(stored=stored)
        except BlockedError as error:
            print_error(error)
            nights[day] = night.record
        except EmptyDayError as error:
            nights[day] = None
            empty.append(error)
            continue
        expire(config, day)
    if len(empty) == len(nights):
        raise empty[0]
    for missing in empty:
        print_error(missing)
    return nights


def _redo_provisional(config: "Config", before: date) -> None:
    """Earlier nights that have closed since they were read. Their faults do not stop this run."""
    from ope_jobs.store.record import closed_since

    for day in closed_since(config, before):
        log.info("%s was provisional and has closed, so it is evaluated again", day)
        try:
            with expecting(night_steps([day])):
                run_nights(config, day, day, [])
        except InputError as error:
            print_error(error)


def named_targets(config: "Config", name: str) -> list[str]:
    if name in config.policies:
        return list(config.policies[name].expand(name))
    if name in config.targets:
        return [name]
    raise InputError(
        f"--policy: the config has no policy {name!r}. {nearest(name, config.policies)}"
    )
