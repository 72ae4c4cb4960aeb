"""A policy's support as a table: a row for each position, with the limits that hold there."""

from dataclasses import dataclass, field

from ope_core.data.arrays import Array

FIGURES = (
    "position",  # from 1; 0 for whole-slate weights
    "slates",
    "mean_weight",
    "effective_sample_size",
    "largest_weight",  # as a share of all weight
    "unsupported_mass",  # on what the logger could never show
    "unseen_mass",  # on what the log never shows, as estimated from the weights
)


@dataclass(frozen=True, eq=False)
class Limit:
    """A check passes where every position keeps all of its limits.

    values: by position, and infinite where that one is not judged.
    """

    check: str
    figure: str
    name: str
    is_floor: bool
    values: Array


@dataclass(frozen=True, eq=False)
class SupportTable:
    figures: dict[str, Array] = field(default_factory=dict)
    limits: list[Limit] = field(default_factory=list)
