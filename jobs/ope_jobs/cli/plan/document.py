"""What `ope plan --json` prints. Costs, widths and lifts are shares of the baseline's value."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from math import isfinite

from ope_core.explore.costs import Cost
from ope_core.explore.planning import ABTest, Design


@dataclass(frozen=True)
class DesignRow:
    name: str
    budget: float
    cost: float
    costs: Mapping[str, Cost]
    half_width: Mapping[str, float | None]
    """None for a candidate that would stay unsupported."""
    nights: Mapping[str, int | None]
    config: str

    @classmethod
    def of(cls, design: Design, budget: float, config: str) -> "DesignRow":
        widths = {name: x if isfinite(x) else None for name, x in design.half_width.items()}
        return cls(design.name, budget, design.cost, design.costs, widths, design.nights, config)


@dataclass(frozen=True)
class Plan:
    format: int
    name: str
    from_: date
    to: date
    metric: str
    baseline: str
    budget: float
    slates_a_night: float
    lifts: Mapping[str, float]
    """By candidate, the lift that the nights are for."""
    designs: list[DesignRow]
    """The best first."""
    ab_test: Mapping[str, ABTest]
    other_budgets: list[DesignRow]
    """The combined design, with less and with more to spend."""
    config: str
    plot: str
    notes: list[str]
