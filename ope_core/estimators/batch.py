"""What an estimator takes its sums from: one batch of slates, for one policy and one metric."""

from dataclasses import dataclass
from typing import Literal

from ope_core.corrections.scorer import ModelOutput
from ope_core.data.arrays import Array
from ope_core.data.metrics import Metric
from ope_core.data.slates import Slates
from ope_core.inference.tally import POSITION, Along
from ope_core.policies import Policy
from ope_core.policies.weights import Weights

Family = Literal["slate", "marginal", "prefix"]  # w(x, a), w_l(x, a_l) and w_1:l(x, a_1:l)
FAMILIES: tuple[Family, ...] = ("slate", "marginal", "prefix")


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
    scored: what the reward model says, if an estimator needs it.
    chain: the Q̂ of a `q_model` other than "default", if it applies to this policy and log.
    pseudo_inverse: (n,) its weights, for a reward of the whole slate.
    """

    slates: Slates
    policy: Policy
    logging: Policy | None
    metric: Metric
    weights: Weights
    rewards: Array
    alpha: Array
    scored: ModelOutput | None
    q_model: str = "default"
    chain: Chain | None = None
    pseudo_inverse: Array | None = None

    @property
    def default_q(self) -> ModelOutput | None:
        """`scored`, where it is the Q̂ of `cdr`, `dr` and `dm`."""
        if self.q_model != "default" or self.scored is None:
            return None
        # Any Q̂ leaves the first two unbiased, but one that ignores the policy is of no use.
        useful = not self.scored.comparison.modelled.is_blind or self.slates.viewed_only
        return self.scored if useful else None

    @property
    def u(self) -> Array:
        return self.slates.weights

    def by_position(self, values: Array) -> Along:
        """Per-slot `values` (n, L) as the terms of a sum for each position."""
        return Along(self.slates.by_position(values), POSITION)
