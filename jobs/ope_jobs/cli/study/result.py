"""A study's result, in the shape of study.json."""

from typing import TypedDict

from ope_core.simulate import production_study
from ope_core.simulate.accuracy import Summary


class Cell(Summary):
    """One point of an experiment."""

    structure: str
    value: float


class Study(TypedDict):
    format: int
    code: str
    generator: str
    paper_only: bool
    seeds: int
    first_seed: int
    accuracy: dict[str, Summary]
    production: dict[str, production_study.Summary]
    production_slates: int
    experiments: dict[str, list[Cell]]
