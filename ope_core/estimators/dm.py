"""The direct method, V = E_n[E_π[Q̂_1]]. It is as right as the Q model is."""

from dataclasses import replace

from ope_core.data.arrays import Array, dot
from ope_core.estimators.base import NO_Q_MODEL, Estimator
from ope_core.estimators.batch import Batch
from ope_core.inference.jackknife import Jackknife, Sums, Uncertain, mean
from ope_core.inference.tally import Tally, Terms, Unavailable
from ope_core.model.blocks import Reach

NOT_VIEWED = "the model needs the slots that were not viewed: declare the logging policy"
NOTE = "It trusts the Q model entirely, and its interval leaves out the model's bias."


class DM(Estimator):
    needs = ("q_model",)

    def sums(self, batch: Batch) -> Terms:
        if batch.chain:
            return {"dm/score": batch.u * batch.chain.expected[:, 0]}
        if (q := batch.default_q) is None or q.comparison.modelled.is_blind:
            return {}
        shown, target = q.predictions(Reach.SLATE)
        return {
            "dm/score": dot(batch.alpha, target),
            "dm/residual": dot(batch.alpha, batch.rewards - shown),
            "dm/error": batch.u * q.error,
        }

    def value(self, s: Sums) -> Array:
        return mean("dm/score", s)

    def check(self, tally: Tally) -> None:
        if "dm/score" not in tally.sums:
            viewed_only = tally.about.get("viewed_only", "False") != "False"
            raise Unavailable(NOT_VIEWED if viewed_only else NO_Q_MODEL)

    def uncertainty(self, s: Jackknife, replicates: Array) -> Uncertain:
        if "dm/error" not in s.tally:
            return replace(super().uncertainty(s, replicates), notes=[NOTE])
        # The reward model's level follows the mean residual, and its lift has a known posterior sd.
        level = mean("dm/residual", s)
        found = super().uncertainty(s, replicates + level - level[0])
        found = found.widened(float(mean("dm/error", s)[0]))
        return replace(found, replicates=replicates, notes=[NOTE])
