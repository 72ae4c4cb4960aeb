"""Ranking policies: what each would show, and with what probability."""

from ope_core.policies.base import Policy
from ope_core.policies.greedy import Greedy, Uniform
from ope_core.policies.lists import Interleave, Listed
from ope_core.policies.mixture import Mixture
from ope_core.policies.softmax import Softmax
from ope_core.policies.swap import Swap
from ope_core.policies.tables import Logged, PositionTable

__all__ = [
    "Greedy",
    "Interleave",
    "Listed",
    "Logged",
    "Mixture",
    "Policy",
    "PositionTable",
    "Softmax",
    "Swap",
    "Uniform",
]
