"""What an estimator takes its sums from: one batch of slates, for one policy and one metric."""

from dataclasses import dataclass
from typing import Literal

from ope_core.data.arrays import Array
from ope_core.data.metrics import Metric
from ope_core.data.slates import Slates
from ope_core.exposure.scorer import Exposed
from ope_core.inference.tally import POSITION, Along
from ope_core.policies import Policy
from ope_core.policies.weights import Weights

Family = Literal["slate", "marginal", "prefix"]  # w(x, a), w_l(x, a_l) and w_1:l(x, a_1:l)
FAMILIES: tuple[Family, ...] = ("slate", "marginal", "prefix")


@dataclass(frozen=True)
class Prediction:
    """A slot model's q̂_l, the expected reward of slot l."""

    shown: Array  # (n, L) in the logged slate
    target: Array  # (n, L) its mean over the policy's slates
    error: float | None  # the model's posterior sd of the policy's lift; None for constants


@dataclass(frozen=True)
class Chain:
    """The paper's Q̂_l, the expected Σ α r from slot l down."""

    shown: Array  # (n, L) Q̂_l(x, a_1:l)
    expected: Array  # (n, L) its mean over the policy's item at l
    in_sample: bool  # whether it was fitted on these very slates


@dataclass(frozen=True)
class Batch:
    """Every term of a sum must carry the down-sampling weight: use `u`, or `alpha`, which has it.

    rewards, alpha: (n, L) r_l and u α_l, 0 past a slate's end.
    q: the Q̂ that `q_model` chose, if it applies to this policy and log.
    model, whole_model: the default model given the items above, and given the whole slate.
    exposure: the weights by exposure and their reward model, if the logger's are known.
    pseudo_inverse: (n,) its weights, for a reward of the whole slate.
    """

    slates: Slates
    policy: Policy
    logging: Policy | None
    metric: Metric
    weights: Weights
    rewards: Array
    alpha: Array
    q: Prediction | Chain | None
    model: Prediction | None
    whole_model: Prediction | None
    exposure: Exposed | None = None
    pseudo_inverse: Array | None = None

    @property
    def u(self) -> Array:
        return self.slates.weights

    def by_position(self, values: Array) -> Along:
        """Per-slot `values` (n, L) as the terms of a sum for each position."""
        return Along(self.slates.by_position(values), POSITION)
