"""Off-policy evaluation of ranking policies, on numpy arrays."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ope_core.data.metrics import Metric
    from ope_core.data.slates import Slates
    from ope_core.diagnostics.support import SupportLimits
    from ope_core.errors import InputError
    from ope_core.evaluation import Evaluation, combine, evaluate
    from ope_core.explore.drawing import draw
    from ope_core.explore.planning import plan
    from ope_core.policies import (
        Greedy,
        Interleave,
        Listed,
        Logged,
        Mixture,
        Policy,
        PositionTable,
        Softmax,
        Swap,
        Uniform,
    )
    from ope_core.report import Estimate, PolicyResult

__all__ = [
    "Estimate",
    "Evaluation",
    "Greedy",
    "InputError",
    "Interleave",
    "Listed",
    "Logged",
    "Metric",
    "Mixture",
    "Policy",
    "PolicyResult",
    "PositionTable",
    "Slates",
    "Softmax",
    "SupportLimits",
    "Swap",
    "Uniform",
    "combine",
    "draw",
    "evaluate",
    "plan",
]


def __getattr__(name: str) -> object:
    """Names load on first use, so `ope --help` needs no numpy, and a server no estimator."""
    modules = "errors", "policies", "explore.drawing", "evaluation", "explore.planning"
    for module in modules if name in __all__ else ():
        if found := getattr(import_module(f"ope_core.{module}"), name, None):
            globals()[name] = found
            return found
    raise AttributeError(f"module 'ope_core' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
