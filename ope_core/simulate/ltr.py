"""Clicks simulated on the real features and relevance labels of a learning-to-rank data set.

Any SVMlight file will do that has `qid:` fields, or a LightGBM .query file beside it. The logger
and the target are softmaxes over ridge rankers trained on different samples of the queries.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ope_core.data.arrays import Array, divide, pick
from ope_core.errors import InputError
from ope_core.policies import Greedy, Softmax
from ope_core.simulate.world import Browsing, Trial, blank, mean_reward, serve

_BROWSING = Browsing(stay_after_skip=0.9, stay_after_click=0.5)
LOGGED_FEATURES = 40  # the rankers see every feature; the log holds the most variable ones
MOST_DOCUMENTS = 100  # kept of each query


@dataclass(frozen=True)
class Judgements:
    """Queries, each with its documents' features and graded labels."""

    features: Array  # (documents, f), standardised, the most variable first
    labels: Array  # (documents,)
    documents: Array  # (queries, A) row numbers, -1 past a query's last

    @classmethod
    def read(cls, path: Path) -> "Judgements":
        """An SVMlight file, maybe gzipped, with `qid:` fields or LightGBM's `.query` file."""
        from sklearn.datasets import load_svmlight_file

        try:
            matrix, labels, queries = load_svmlight_file(str(path), query_id=True)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"{path} cannot be read as an SVMlight file: {error}") from None
        if len(queries):
            sizes = np.diff([0, *np.flatnonzero(np.diff(queries)) + 1, len(queries)])
        else:
            sizes = _query_sizes(path, len(labels))
        if not labels.max(initial=0) > 0:
            raise InputError(f"{path} has no relevance label above 0")
        features = matrix.toarray()
        features = features[:, np.argsort(-features.std(axis=0), kind="stable")]
        rank = np.arange(min(sizes.max(), MOST_DOCUMENTS))
        documents = np.where(rank < sizes[:, None], (sizes.cumsum() - sizes)[:, None] + rank, -1)
        return cls(divide(features - features.mean(0), features.std(0)), labels, documents)

    def trial(self, n: int, slots: int, rng: np.random.Generator, greedy: bool = False) -> Trial:
        """n searches. Logger and target are ridge rankers, each trained on a few of the queries."""
        exists = self.documents >= 0
        grade = (2 ** self.labels.clip(0) - 1) / (2 ** self.labels.max() - 1)
        appeal = (0.05 + 0.85 * grade)[self.documents]
        everyone = blank(np.minimum(exists.sum(axis=1), slots), candidates=exists)
        live = Softmax(self._ranker(0.1, rng))
        new = (Greedy if greedy else Softmax)(self._ranker(rng.uniform(0.05, 0.3), rng))
        live_values, values = (
            mean_reward(everyone, policy, lambda a: _BROWSING.click_rates(pick(appeal, a)), 64, rng)
            for policy in (live, new)
        )
        asked = rng.integers(len(exists), size=n)
        requests = everyone.take(asked).replace(
            item_ids=self.documents[asked],
            item_features=self.features[:, :LOGGED_FEATURES][self.documents[asked]],
            keys=np.arange(n),
            buckets=None,
        )
        slates = serve(requests, live.take(asked), rng)
        slates = slates.replace(rewards=_BROWSING.clicks(pick(appeal[asked], slates.items), rng))
        value, population = values[asked].mean(), (values.mean(), live_values.mean())
        return Trial(slates, new.take(asked), live.take(asked), value, lambda: population)

    def _ranker(self, share: float, rng: np.random.Generator) -> Array:
        """(queries, A) scores with sd 1 within a query."""
        queries = rng.permutation(self.documents)[: max(round(share * len(self.documents)), 1)]
        rows = queries[queries >= 0]
        x, y = self.features[rows], self.labels[rows] - self.labels[rows].mean()
        coefficients = np.linalg.solve(x.T @ x + len(rows) * np.eye(x.shape[1]), x.T @ y)
        scores = np.where(
            self.documents >= 0, (self.features @ coefficients)[self.documents], np.nan
        )
        scores -= np.nanmean(scores, axis=1, keepdims=True)
        return np.nan_to_num(divide(scores, np.nanstd(scores)))


def _query_sizes(path: Path, rows: int) -> Array:
    listing = path.with_name(path.name.removesuffix(".gz") + ".query")
    try:
        sizes = np.array(listing.read_text().split(), dtype=np.int64)
    except (OSError, ValueError):
        raise InputError(
            f"{path} has no qid: fields, so it needs {listing} with the size of each query"
        ) from None
    if sizes.sum() != rows or not rows or sizes.min() < 1:
        raise InputError(
            f"{listing} must list query sizes that add up to {rows}, the rows of {path}"
        )
    return sizes
