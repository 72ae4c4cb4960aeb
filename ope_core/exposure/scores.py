"""The rankers' scores as features of an item's appeal, and the range in which the log knows them.

Scores are all that decides where a ranker puts an item, so a model that sees them is not misled
by the logger's habit of putting good items first. A policy's model sees the scores of the logger,
the baseline and that policy, and no others: a strange candidate cannot spoil another's estimate.
"""

from dataclasses import dataclass, replace

import numpy as np

from ope_core.data.arrays import Array, divide, dot, pick
from ope_core.data.encoding import candidate_mask
from ope_core.data.slates import Slates
from ope_core.exposure.exposures import exposures
from ope_core.exposure.matrix import Block
from ope_core.policies import Mixture, Policy, Uniform
from ope_core.policies.scored import Scored, ranking

BENDS = (0.1, 0.5, 0.9)  # quantiles of a shown score at which its slope may change
TAILS = (0.9, 0.99, 0.998)  # the same for a promotion, whose high tail is what a policy surfaces
EDGE = 5.0  # the known range ends where the shown slots beyond it should earn this many rewards
REACH = 7.0  # in usual gaps between the scores near the top and at the end of a slate
FLAT = 0.05  # a promotion is never measured in units smaller than this share of a score's sd


def scores_of(slates: Slates, policy: Policy) -> list[Array]:
    """(n, A) each score by which `policy` ranks. Its log exposure stands in if it shows none."""
    if isinstance(policy, Mixture):
        order = np.argsort(-policy.weights, kind="stable")  # the main ranker's come first
        return [table for k in order for table in scores_of(slates, policy.policies[k])]
    exists = candidate_mask(slates)
    if isinstance(policy, Uniform):
        return [np.where(exists, 0.0, -np.inf)]
    if isinstance(policy, Scored):
        return [np.where(exists, policy.scores, -np.inf)]
    found = exposures(slates, policy, 1 / np.arange(1, slates.n_slots + 1))
    return [] if found is None else [np.where(exists, np.log(found + 1e-3), -np.inf)]


@dataclass(frozen=True)
class Scale:
    """How one score is read: probabilities as log odds, and skewed amounts as logarithms.

    reach: how far from a request's best items a score counts. Rules that bury or boost an item by
        adding a million must not drown the differences between the others.
    """

    kind: str
    bounds: Array
    reach: Array

    @classmethod
    def fit(cls, table: Array, slots: int) -> "Scale":
        values = table[np.isfinite(table)]
        inner = values[(values > 0) & (values != 1)]
        scale = cls("plain", np.array([-np.inf, np.inf]), np.array(np.inf))
        if len(inner) > len(values) / 2 and values.min() >= 0:
            bounds = np.array([inner.min(), inner.max()])
            if values.max() <= 1:
                scale = replace(scale, kind="odds", bounds=bounds)
            elif np.mean((values - values.mean()) ** 3) > values.std() ** 3:
                scale = replace(scale, kind="amount", bounds=bounds)
        _, best, counts = scale._sorted(table)
        few = np.minimum(counts, max(slots, 5))[:, None]
        gap = np.median(pick(best, few // 4) - pick(best, few - 1))
        return replace(scale, reach=np.array(REACH * gap)) if gap > 0 else scale

    def read(self, table: Array, lengths: Array) -> tuple[Array, Array]:
        """(n, A) scores less their request's mean; (2, n) that mean, and the best ones' lead."""
        known, (table, best, counts) = np.isfinite(table), self._sorted(table)
        few = np.minimum(counts, lengths)
        middle = pick(best, few[:, None] // 2)
        table, best = (np.clip(x, middle - self.reach, middle + self.reach) for x in (table, best))
        mean = divide(np.sum(table, axis=1, where=known), counts)
        top = np.sum(best, axis=1, where=np.arange(table.shape[1]) < few[:, None])
        centred = np.where(known, table - mean[:, None], -np.inf)
        return centred, np.stack([mean, divide(top, few) - mean])

    def _sorted(self, table: Array) -> tuple[Array, Array, Array]:
        """The scores on this scale; each request's from the best down, then zeros; their count."""
        known = np.isfinite(table)
        if self.kind != "plain":
            table = np.clip(table, *self.bounds)
            table = np.log(table / (1 - table) if self.kind == "odds" else table)
        best = np.sort(np.where(known, table, -np.inf), axis=1)[:, ::-1]
        return table, np.where(best > -np.inf, best, 0.0), known.sum(axis=1)


@dataclass(frozen=True)
class Scores:
    """The encoding of k scores, of which the logger's is the first.

    A score's promotion is what is left of it once the earlier scores have predicted it: how much
    more this ranker likes the item than they would suggest. The first one's is the score itself.
    """

    chosen: list[int]  # of the tables on offer; the others repeat these
    scales: list[Scale]
    limits: Array  # (k, 2) to which the scores are clipped, so that no sentinel sets the scale
    standard: Array  # (2, k) the mean and sd of the shown ones
    promote: Array  # (k, k) from standardised scores to promotions
    known: Array  # (2, k) the range of promotions that the log can speak for
    bends: Array  # (len(BENDS), k)
    tails: Array  # (len(TAILS), k)
    requests: Array  # (4, 3k) the mean, sd, least and greatest of each of `_summaries`

    @classmethod
    def fit(cls, sample: Slates, tables: list[Array], events: float) -> "Scores":
        """`events` is the number of slots with a reward in the log that the model will see."""
        chosen = [
            j
            for j, table in enumerate(tables)
            if not any(np.array_equal(table, other) for other in tables[:j])
        ]
        scales = [Scale.fit(tables[j], sample.n_slots) for j in chosen]
        read = [s.read(tables[j], sample.lengths) for s, j in zip(scales, chosen, strict=True)]
        limits = np.array([_limits(centred, sample) for centred, _ in read])
        shown = np.stack([pick(centred, sample.items)[sample.shown] for centred, _ in read])
        shown = np.clip(shown, limits[:, :1], limits[:, 1:])
        standard = np.stack([shown.mean(axis=1), _sd(shown)])
        z = (shown - standard[0, :, None]) / standard[1, :, None]
        root = np.linalg.cholesky(z @ z.T / z.shape[1] + FLAT**2 * np.eye(len(z)))
        promote = np.linalg.inv(root)
        promotions = promote @ z
        edge = float(np.clip(EDGE / max(events, 1), 2e-4, 0.02))
        about = _summaries(read, sample.lengths)
        return cls(
            chosen,
            scales,
            limits,
            standard,
            promote,
            np.quantile(promotions, [edge, 1 - edge], axis=1),
            np.quantile(z, BENDS, axis=1),
            np.quantile(promotions, TAILS, axis=1),
            np.stack([about.mean(axis=1), _sd(about), about.min(axis=1), about.max(axis=1)]),
        )

    def read(self, slates: Slates, tables: list[Array]) -> tuple[list[Array], Array]:
        """The centred scores, and their standardised summaries by request (3k, n, 1)."""
        pairs = zip(self.scales, self.chosen, strict=True)
        read = [scale.read(tables[j], slates.lengths) for scale, j in pairs]
        mean, sd, low, high = self.requests[:, :, None]
        about = (np.clip(_summaries(read, slates.lengths), low, high) - mean) / sd
        return [centred for centred, _ in read], about[:, :, None]

    def blocks(self, centred: list[Array], about: Array, items: Array) -> tuple[list[Block], Array]:
        """The columns for `items` (n, L), and from 0 to 1 how far each is outside the known range.

        An item outside is described as if it lay on the edge, so the model never extrapolates.
        """
        each = (slice(None), None, None)
        z = np.stack([pick(table, items) for table in centred])
        barred = np.isneginf(z[0])  # the logger leaves it out for a reason that no score tells
        z = np.clip(z, self.limits[:, 0][each], self.limits[:, 1][each])
        z = (z - self.standard[0][each]) / self.standard[1][each]
        promotions = np.tensordot(self.promote, z, axes=1)
        inside = np.clip(promotions, self.known[0][each], self.known[1][each])
        outside = np.clip(np.abs(promotions - inside).max(axis=0), barred, 1.0)
        z = np.tensordot(np.linalg.inv(self.promote), inside, axes=1)
        k = len(z)
        columns = [inside, inside * about[0], inside * about[1]]
        columns += [np.maximum(z - knots[each], 0) for knots in self.bends]
        columns += [np.maximum(inside[1:] - knots[1:][each], 0) for knots in self.tails]
        groups = ["score"] * k + ["score × request"] * (2 * k) + ["score bend"] * (k * len(BENDS))
        groups += ["promotion"] * (k - 1) + ["high promotion"] * ((k - 1) * (len(TAILS) - 1))
        request = Block(about, ["request"] * (2 * k) + ["usual slate"] * k)
        return [Block(np.concatenate(columns), groups), request], outside


def _summaries(read: list[tuple[Array, Array]], lengths: Array) -> Array:
    """(3k, n) what `Scale.read` says of each score, and then its mean over the logger's best items.

    Good neighbours may be a sign of a keen user. Given the last, what they cost a slot is measured
    where the logger showed others than usual.
    """
    best = ranking(read[0][0])[:, : lengths.max()]
    place = np.arange(best.shape[1])
    shares = ((best >= 0) & (place < lengths[:, None])) / (place + 3)
    tables = (np.nan_to_num(pick(centred, best), neginf=0.0) for centred, _ in read)
    usual = [divide(dot(shares, table), shares.sum(axis=1)) for table in tables]
    return np.vstack([*(summary for _, summary in read), *usual])


def _limits(centred: Array, sample: Slates) -> tuple[float, float]:
    """Well beyond the scores of the items that this score would itself put in a slate."""
    best = np.sort(centred, axis=1)[:, ::-1][:, : sample.n_slots]
    best = best[np.isfinite(best) & sample.shown[:, : best.shape[1]]]
    if not len(best):
        return 0.0, 0.0
    low, high = np.quantile(best, [0.001, 0.999])
    span = max(high - low, 1e-9)
    return float(low - span), float(high + span)


def _sd(rows: Array) -> Array:
    sd = rows.std(axis=1)
    return np.where(sd > 1e-12, sd, 1.0)
