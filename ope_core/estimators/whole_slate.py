"""What the estimators read of a reward that belongs to the whole slate.

It is booked on the top slot, with α = (1, 0, …), and only whole-slate weights apply. So IPS, the
capped estimates and their intervals need nothing new.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.metrics import Metric
from ope_core.data.runs import Runs
from ope_core.data.slates import Slates
from ope_core.estimators.batch import Prediction
from ope_core.exposure.additive.scorer import AdditiveScorer
from ope_core.exposure.served import as_served
from ope_core.inference.tally import Terms
from ope_core.policies import Policy
from ope_core.policies.pairs import PseudoInverse
from ope_core.q.fitted import FittedQ

NO_LOGGER = "it needs the logger's probabilities of slates not shown: declare the logging policy"
NO_MODEL = (
    "the additive model needs ten rewards a night, and the item-position probabilities of one "
    "declared logging policy, of the policy and of the baseline"
)


@dataclass(frozen=True)
class WholeSlate:
    """One policy and metric on one batch."""

    model: Prediction | None
    pseudo_inverse: Array | None
    terms: Terms
    reasons: dict[str, str]


class WholeSlates:
    """One batch. What does not depend on the policy is worked out once."""

    def __init__(
        self,
        slates: Slates,
        policies: Mapping[str, Policy],
        logging: Policy | None,
        q: FittedQ,
        baseline: str | None,
        needs: Collection[str],
        runs: Runs,
    ) -> None:
        self.slates, self.policies, self.additive = slates, policies, q.additive
        self.scorer = self.inverse = None
        if q.additive and q.additive.looking:
            given = slates, policies, logging, q.additive, baseline
            self.scorer = AdditiveScorer(*given, q.rollouts, q.seed, runs)
        if logging and "pseudo_inverse" in needs and (served := as_served(slates, logging)):
            self.inverse = PseudoInverse(served, logging)

    def score(self, name: str, metrics: Mapping[str, Metric]) -> Iterator[tuple[str, WholeSlate]]:
        w = self.inverse.weights(self.policies[name]) if self.inverse else NO_LOGGER
        inverse, reasons = (None, {"pseudo_inverse": w}) if isinstance(w, str) else (w, {})
        modelled = self.scorer.score(name, metrics) if self.scorer else {}
        top = 1.0 * (np.arange(self.slates.n_slots) == 0)
        for label, metric in metrics.items():
            found, model = modelled.get(label), None
            # The weights of viewed slots stop where the user did, and the model does not.
            if found and not self.slates.viewed_only:
                model = Prediction(
                    np.outer(found.shown, top), np.outer(found.target, top), found.error
                )
            elif self.additive:
                flat = self.additive.means[label] * metric.alpha(self.slates)
                model = Prediction(flat, flat, None)
            terms = found.terms if found else {}
            yield label, WholeSlate(model, inverse, terms, reasons | {"exposure": NO_MODEL})
