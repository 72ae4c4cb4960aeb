"""The rankers' scores as features of an item's appeal, and the range in which the log knows them.

Scores are all that decides where a ranker puts an item, so a model that sees them is not misled
by the logger's habit of putting good items first. A policy's model sees the scores of the logger,
the baseline and that policy, and no others: an odd policy cannot spoil another's estimate.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ope_core.data.arrays import Array, divide, dot, pick
from ope_core.data.encoding import candidate_mask
from ope_core.data.slates import Slates
from ope_core.model import kernels
from ope_core.model.blocks import REAL, Block, Crossed
from ope_core.policies import Mixture, Policy, Uniform
from ope_core.policies.exposures import exposures
from ope_core.policies.padding import Padded
from ope_core.policies.scored import Pool, Scored, ranking

BENDS = (0.2, 0.8)  # quantiles of a shown score at which its slope may change
TAILS = (0.9, 0.99, 0.998)  # the same for a promotion, whose high tail is what a policy surfaces
EDGE = 5.0  # the known range ends where the shown slots beyond it should earn this many rewards
SPAN = 7.0  # in usual gaps between the scores near the top and at the end of a slate
FLAT = 0.05  # a promotion is never measured in units smaller than this share of a score's sd


def scores_of(slates: Slates, policy: Policy) -> list["ScoreTable"]:
    """Each score by which `policy` ranks. Its log exposure stands in if it shows none."""
    if isinstance(policy, Mixture):
        order = np.argsort(-policy.weights, kind="stable")  # the main ranker's come first
        return [table for k in order for table in scores_of(slates, policy.policies[k])]
    scores: Array | float
    if isinstance(policy, Scored) and policy.top_k is None and not slates.pinned:
        pool = policy._drawn_from(slates)  # whose ranking the policy needs anyway
        return [ScoreTable(pool.scores, slates, pool)]
    if isinstance(policy, Scored):
        scores = 0.0 if isinstance(policy, Uniform) else policy.scores
    elif isinstance(policy, Padded) and isinstance(policy.policy, Scored):
        scores = np.pad(scores_of(policy.requests, policy.policy)[0].values, [(0, 0), (0, 1)])
    elif (found := exposures(slates, policy, 1 / (1 + slates.slot_positions))) is None:
        return []
    else:
        scores = np.log(found + 1e-3)
    exists = candidate_mask(slates)
    if slates.candidates is not None or np.shape(scores) != exists.shape:
        scores = np.where(exists, scores, -np.inf)
    return [ScoreTable(np.asarray(scores), slates)]


@dataclass(frozen=True)
class Scale:
    """How one score is read: probabilities as log odds, and skewed amounts as logarithms.

    span: how far from a request's best items a score counts. Rules that bury or boost an item by
        adding a million must not drown the differences between the others.
    """

    kind: str
    bounds: Array
    span: Array

    @classmethod
    def fit(cls, table: Array, best: Array) -> "Scale":
        """`best` are each row's first few items, as `ScoreTable.best` has them."""
        values = table[np.isfinite(table)]
        inner = values[(values > 0) & (values != 1)]
        scale = cls("plain", np.array([-np.inf, np.inf]), np.array(np.inf))
        if len(inner) > len(values) / 2 and values.min() >= 0:
            bounds = np.array([inner.min(), inner.max()])
            if values.max() <= 1:
                scale = replace(scale, kind="odds", bounds=bounds)
            elif np.mean((values - values.mean()) ** 3) > values.std() ** 3:
                scale = replace(scale, kind="amount", bounds=bounds)
        few = np.count_nonzero(best >= 0, axis=1, keepdims=True)
        ranked = np.where(best >= 0, pick(scale.of(table), best), 0.0)
        gap = np.median(pick(ranked, few // 4) - pick(ranked, few - 1))
        return replace(scale, span=np.array(SPAN * gap)) if gap > 0 else scale

    def of(self, table: Array) -> Array:
        """The scores on this scale, and -inf for any that is not finite."""
        if self.kind == "plain":
            return _finite(table)
        inside = np.clip(table, *self.bounds)
        scaled = np.log(inside / (1 - inside) if self.kind == "odds" else inside)
        return np.where(np.isfinite(table), scaled, -np.inf)


@dataclass(frozen=True)
class Centred:
    centred: Array  # (n, A) the scores less their request's mean
    summary: Array  # (2, n) that mean, and the lead of the best ones
    best: Array  # (n, L) those
    buried: Array  # (n, A) true for the scores that lie below span


class ScoreTable:
    """One score of all candidates, (n, A). What several policies' models need of it is kept."""

    def __init__(self, values: Array, slates: Slates, pool: Pool | None = None) -> None:
        self.values, self._slates, self._pool = values, slates, pool
        self._readings: dict[tuple[str | float, ...], Centred] = {}

    def best(self, count: int) -> Array:
        """(n, count) the best items with a finite score; then -1."""
        found = np.full((len(self.values), count), -1)
        found[:, : self.values.shape[1]] = self._ranking[:, :count]
        return found

    @cached_property
    def _ranking(self) -> Array:
        return self._pool.ranking if self._pool else ranking(_finite(self.values))

    @cached_property
    def scale(self) -> Scale:
        return Scale.fit(self.values, self.best(max(self._slates.n_slots, 5)))

    def read(self, scale: Scale) -> Centred:
        if (key := (scale.kind, *scale.bounds, float(scale.span))) not in self._readings:
            table, slates = scale.of(self.values), self._slates
            best = self.best(slates.n_slots)
            centred, summary = np.empty(table.shape), np.empty((3, len(table)))
            kernels.centre(table, best, slates.lengths, float(scale.span), centred, summary)
            buried = centred <= summary[2, :, None]
            self._readings[key] = Centred(centred, summary[:2], best, buried)
        return self._readings[key]


@dataclass(frozen=True)
class Scores:
    """The encoding of k scores, of which the logger's is the first.

    A score's promotion is what is left of it once the earlier scores have predicted it: how much
    more this ranker likes the item than they would suggest. The first one's is the score itself.

    A rule that buries an item says nothing of its appeal. So a buried score has no promotion, and
    a column of its own marks it.
    """

    chosen: list[int]  # of the tables on offer; the others repeat these
    scales: list[Scale]
    limits: Array  # (k, 2) to which the scores are clipped, so that no sentinel sets the scale
    standard: Array  # (2, k) the mean and sd of the shown ones
    root: Array  # (k, k) lower triangular, from promotions to standardised scores
    known: Array  # (2, k) the range of promotions that the log can speak for
    bends: Array  # (len(BENDS), k)
    tails: Array  # (len(TAILS), k)
    requests: Array  # (4, 3k) the mean, sd, least and greatest of each of `_summaries`

    @classmethod
    def fit(cls, sample: Slates, tables: list[ScoreTable], events: float) -> "Scores":
        """`events` is the number of slots with a reward in the log that the model will see."""
        chosen = [
            j
            for j, table in enumerate(tables)
            if not any(np.array_equal(table.values, other.values) for other in tables[:j])
        ]
        scales = [tables[j].scale for j in chosen]
        read = [tables[j].read(tables[j].scale) for j in chosen]
        limits = np.array([_limits(reading, sample) for reading in read])
        shown = np.stack([pick(reading.centred, sample.items)[sample.filled] for reading in read])
        shown = np.clip(shown, limits[:, :1], limits[:, 1:])
        buried = np.stack([pick(reading.buried, sample.items)[sample.filled] for reading in read])
        buried[0] = False
        kept = np.ma.array(shown, mask=buried & ~buried.all(axis=1, keepdims=True))
        standard = np.array([kept.mean(axis=1), _sd(kept)])
        z = (shown - standard[0, :, None]) / standard[1, :, None]
        root, promotions = np.zeros((len(z), len(z))), np.zeros(z.shape)
        for j, rows in enumerate(~np.ma.getmaskarray(kept)):
            earlier, own = promotions[:j, rows], z[j, rows]
            ridge = FLAT**2 * len(own) * np.eye(j)
            root[j, :j] = np.linalg.solve(earlier @ earlier.T + ridge, earlier @ own)
            rest = own - root[j, :j] @ earlier
            root[j, j] = np.hypot(rest.std(), FLAT)
            promotions[j, rows] = rest / root[j, j]
        edge = float(np.clip(EDGE / max(events, 1), 2e-4, 0.02))
        about = _summaries(read, sample.lengths)
        return cls(
            chosen,
            scales,
            limits,
            standard,
            root,
            np.quantile(promotions, [edge, 1 - edge], axis=1),
            np.quantile(root @ promotions, BENDS, axis=1),
            np.quantile(promotions, TAILS, axis=1),
            np.stack([about.mean(axis=1), _sd(about), about.min(axis=1), about.max(axis=1)]),
        )

    def describe(self, slates: Slates, tables: list[ScoreTable]) -> "Described":
        """An item outside the known range is described as if it lay on the edge, so that the
        model never extrapolates."""
        pairs = zip(self.scales, self.chosen, strict=True)
        read = [tables[j].read(scale) for scale, j in pairs]
        mean, sd, low, high = self.requests[:, :, None]
        about = ((np.clip(_summaries(read, slates.lengths), low, high) - mean) / sd).astype(REAL)

        k, shape = len(read), read[0].centred.shape
        z = np.array([reading.centred for reading in read], REAL).reshape(k, -1)
        np.clip(z, *self.limits.T[:, :, None].astype(REAL), out=z)
        z -= self.standard[0, :, None].astype(REAL)
        z /= self.standard[1, :, None].astype(REAL)
        buried = np.array([reading.buried for reading in read])[1:]
        root, promotions = self.root.astype(REAL), z
        for j in range(k):  # in place
            promotions[j] = (z[j] - root[j, :j] @ promotions[:j]) / root[j, j]
            promotions[j] *= ~buried[j - 1].ravel() if j else 1
        columns = np.empty(((1 + len(BENDS)) * k + len(TAILS) * (k - 1), z.shape[1]), REAL)
        inside, bends, tails = np.split(columns, [k, (1 + len(BENDS)) * k])
        np.clip(promotions, *self.known[:, :, None].astype(REAL), out=inside)
        outside = np.minimum(np.abs(promotions - inside).max(axis=0), 1.0).reshape(shape)
        outside[np.isneginf(read[0].centred)] = 1.0  # barred, for a reason that no score tells
        _hinges(root @ inside, self.bends, bends)
        _hinges(inside[1:], self.tails[:, 1:], tails)

        marks = Block(buried.astype(REAL), ["buried"] * (k - 1))
        by_candidate = columns.reshape(-1, *shape)
        groups = ["score"] * k + ["score bend"] * (k * len(BENDS))
        groups += ["promotion"] * (k - 1) + ["high promotion"] * ((k - 1) * (len(TAILS) - 1))
        blocks = [
            Block(by_candidate, groups),
            Crossed(Block(by_candidate[:k], groups[:k]), about[:2], "request"),
            marks,
            Crossed(marks, about[: 2 * k : 2], "request"),
            Block(about[:, :, None], ["request"] * (2 * k) + ["best scores"] * k),
        ]
        summaries = np.vstack([promotions.reshape(k, *shape), marks.values])
        return Described(blocks, about[:2], summaries, outside)


@dataclass(frozen=True)
class Described:
    """The candidates of one batch, by some scores."""

    blocks: list[Block]
    request: Array  # (2, n) the level of the first score, and the lead of its best items
    promotions: Array  # (2 k - 1, n, A) of the scores, and the marks of buried ones
    outside: Array  # (n, A) from 0 to 1, how far each lies outside the known range


def _finite(scores: Array) -> Array:
    """With -inf for any that is not finite."""
    known = np.isfinite(scores)
    return scores if known.all() else np.where(known, scores, -np.inf)


def _hinges(values: Array, knots: Array, out: Array) -> None:
    """How far `values` (k, m) are above each of `knots` (j, k), as (j k, m)."""
    table = out.reshape(*knots.shape, values.shape[1])
    np.subtract(values, knots[:, :, None].astype(REAL), out=table)
    np.maximum(out, 0.0, out=out)


def _summaries(read: list[Centred], lengths: Array) -> Array:
    """(3k, n) each score's `Centred.summary`, and then its mean over the logger's best items.

    Good neighbours may be a sign of a keen user. Given the last, what they cost a slot is measured
    where the logger showed others than usual.
    """
    best = read[0].best
    place = np.arange(best.shape[1])
    shares = ((best >= 0) & (place < lengths[:, None])) / (place + 3)
    shares = divide(shares, shares.sum(axis=1, keepdims=True))
    tables = (pick(reading.centred, best) for reading in read)
    usual = [dot(shares, np.where(table > -np.inf, table, 0.0)) for table in tables]
    return np.vstack([*(reading.summary for reading in read), *usual])


def _limits(reading: Centred, sample: Slates) -> tuple[float, float]:
    """Well beyond the scores of the items that this score would itself put in a slate."""
    best = pick(reading.centred, reading.best)[(reading.best >= 0) & sample.shown]
    if not len(best):
        return 0.0, 0.0
    low, high = np.quantile(best, [0.001, 0.999])
    span = max(high - low, 1e-9)
    return float(low - span), float(high + span)


def _sd(rows: Array) -> Array:
    sd = rows.std(axis=1)
    return np.where(sd > 1e-12, sd, 1.0)
