"""Print the JSON Schema of the config, for an editor to complete and check it."""

import argparse

from ope_jobs.cli.output import print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(args: argparse.Namespace) -> int:
    from ope_jobs.config import Config

    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    print_json(dialect | Config.model_json_schema() | {"title": "slate-ope config"})
    return 0
