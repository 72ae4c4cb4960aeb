"""Off-policy evaluation of ranking policies, on numpy arrays."""

from ope_core.errors import InputError
from ope_core.evaluate import Evaluation, evaluate
from ope_core.metrics import Metric
from ope_core.policies import Greedy, Logged, Mixture, Policy, PositionTable, Softmax, Uniform
from ope_core.report import Estimate, PolicyResult
from ope_core.slates import Slates
from ope_core.support import SupportLimits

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
