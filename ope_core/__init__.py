"""Off-policy evaluation of ranking policies, on numpy arrays."""

from ope_core.data.metrics import Metric
from ope_core.data.slates import Slates
from ope_core.diagnostics.support import SupportLimits
from ope_core.errors import InputError
from ope_core.evaluate import Evaluation, evaluate
from ope_core.policies import Greedy, Logged, Mixture, Policy, PositionTable, Softmax, Uniform
from ope_core.report import Estimate, PolicyResult

__all__ = [
    "Estimate",
    "Evaluation",
    "Greedy",
    "InputError",
    "Logged",
    "Metric",
    "Mixture",
    "Policy",
    "PolicyResult",
    "PositionTable",
    "Slates",
    "Softmax",
    "SupportLimits",
    "Uniform",
    "evaluate",
]
