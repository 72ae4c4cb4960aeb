"""What each part would show on the logged requests, and what today's log says that would earn.

It is the reward model of `exposure`, fitted once on all the rankers' scores. An item that the
logger does not show to a request is unseen. It may earn anything from nothing to the model's
figure, which is held to twice what the items of the last slots would earn in its place. If its
scores are unlike those of any item shown, it is expected to earn half of what they would.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from ope_core.data.arrays import Array, divide, dot, pick
from ope_core.data.slates import Rows, Slates
from ope_core.exposure.exposures import exposures
from ope_core.exposure.fitting import fit_exposure
from ope_core.exposure.matrix import Matrix
from ope_core.exposure.model import Columns, ExposureModel, RewardModel
from ope_core.exposure.scorer import CAPS
from ope_core.exposure.scores import Scores, Table, scores_of
from ope_core.exposure.views import Log, Shown
from ope_core.policies import Mixture, Policy
from ope_core.policies.sampling import uniforms

MODEL = "all"  # the name under which the model is fitted
RANGED = 5_000  # slates from which the known ranges are taken
STREAM = 0x9147
LAST = 0.3  # the share of the slots that count as the last
MOST, STRANGE = 2.0, 0.5  # what an unseen item earns, in units of what their items would


@dataclass(frozen=True)
class Prediction:
    """One reward on one slate for each request. The arrays are (n, L)."""

    items: Array
    ids: Array
    expected: Array
    seen: Array  # the part of that on seen items
    ordinary: Array  # and on unseen items that are not strange
    high: Array
    strange: Array  # from 0 to 1, how unlike any shown item this unseen one is
    x: Matrix


@dataclass(frozen=True)
class Fitted:
    """ranges: for each part, the scores that the log knows of its rankers and the logger alone.

    In the model's own ranges, one candidate's odd scores would make the others' items look strange.
    """

    model: ExposureModel
    ranges: list[Scores]

    def of(self, reward: str) -> RewardModel:
        return self.model.rewards[MODEL][reward]

    @property
    def rewards(self) -> Collection[str]:
        return self.model.rewards.get(MODEL, {}).keys()


@dataclass(frozen=True)
class Setting:
    """Some requests, with the logger and the parts' policies on them. The baseline is the first."""

    requests: Slates
    logging: Policy
    policies: list[Policy]
    candidates: int

    def take(self, rows: Rows) -> "Setting":
        policies = [policy.take(rows) for policy in self.policies]
        return Setting(self.requests.take(rows), self.logging.take(rows), policies, self.candidates)

    @property
    def rankers(self) -> Policy:
        """One policy that has all the scores."""
        parts = [self.logging, *self.policies[: self.candidates + 1]]
        return Mixture(parts, np.ones(len(parts)))

    def scores(self, policy: Policy) -> list[Table]:
        return [*scores_of(self.requests, self.logging), *scores_of(self.requests, policy)]


def fit(
    setting: Setting, rewards: Sequence[str], curve: Array | None, first_only: Collection[str] = ()
) -> Fitted | None:
    sample, rankers = setting.requests, setting.rankers
    model = fit_exposure(sample, {MODEL: rankers}, rewards, rankers, None, curve, first_only)
    if model is None:
        return None
    head = setting.take(slice(RANGED))
    events = max(int(np.count_nonzero(head.requests.rewards[reward])) for reward in rewards)
    ranges = [Scores.fit(head.requests, head.scores(p), events) for p in head.policies]
    return Fitted(model, ranges)


class Predictor:
    def __init__(self, setting: Setting, fitted: Fitted) -> None:
        self.setting, self.fitted, self.requests = setting, fitted, setting.requests
        self._log = Log(self.requests, setting.rankers, fitted.model)
        self.theta = self._log.theta

    def exposure(self, policy: Policy, alpha: Array | float = 1.0) -> Array:
        found = exposures(self.requests, policy, alpha * self.theta)
        assert found is not None
        return found

    def predict(self, rewards: Sequence[str]) -> Iterator[dict[str, Prediction]]:
        """For each part, by reward. All parts draw with the same random numbers."""
        requests, setting, model = self.requests, self.setting, self.fitted.model
        read = model.scores[MODEL].read(requests, self._log.scores)
        depth = self._log.requests.depth(read[1], requests.n_slots)
        logged, points = self.exposure(setting.logging), uniforms(requests, STREAM)
        last: dict[str, Array] = {}
        for policy, known in zip(setting.policies, self.fitted.ranges, strict=True):
            items = policy.sample(requests, points)
            assert items is not None
            slate = Shown(self._log.requests, items)
            blocks, _ = model.scores[MODEL].blocks(*read, items)
            columns = Columns(items, [*slate.appeal, *blocks], [slate.sameness, depth])
            _, outside = known.blocks(*known.read(requests, setting.scores(policy)), items)
            cover = divide(pick(logged, items), pick(self.exposure(policy), items))
            unseen, found = np.maximum(1 - CAPS[-1] * cover, 0) * (items >= 0), {}
            for reward in rewards:
                q, x = self.fitted.of(reward).predict(model.layout, columns)
                if reward not in last:
                    last[reward] = self._of_last_slots(q)
                seen, most = (1 - unseen) * q, unseen * np.minimum(q, MOST * last[reward])
                ordinary = (1 - outside) * most
                odd = unseen * outside * STRANGE * np.minimum(q, last[reward])
                earned = seen + ordinary + odd, seen, ordinary, seen + most
                found[reward] = Prediction(items, slate.ids, *earned, unseen * outside, x)
            yield found

    def _of_last_slots(self, q: Array) -> Array:
        """(n, L) what the items in the baseline's last slots would earn in each slot."""
        free = self.requests.free
        last = free & (free[:, ::-1].cumsum(axis=1)[:, ::-1] <= ceil(LAST * free.shape[1]))
        return self.theta * divide(dot(last, q), dot(last, self.theta))[:, None]
