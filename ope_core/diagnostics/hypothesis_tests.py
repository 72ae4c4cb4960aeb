"""Tests on per-bucket sums that hold for small samples, heavy tails and returning users.

Arrays are (BUCKETS, tests). Only the buckets are taken to be independent.
"""

import numpy as np

from ope_core.data.arrays import Array, divide

BETS = 0.95 / 2.0 ** np.arange(12)  # the values of λ in `log_evidence_above`


def bucket_caps(rows: Array) -> Array:
    """(BUCKETS, 1) factors that cut the fullest buckets down, so that no bot decides a test."""
    ceiling = np.quantile(rows[rows > 0], 0.95, method="higher") if rows.any() else 0.0
    return np.minimum(divide(ceiling, rows), 1.0)[:, None]


def log_evidence_above(sums: Array, bases: Array) -> Array:
    """The log of an e-value against E[sums] ≤ E[bases], for sums that are not negative.

    A gambler bets a fixed share λ of her wealth on each bucket in turn, and ends with
    Π_b (1 + λ (sums_b - bases_b) / max bases). If the hypothesis holds the game is fair at
    best, so by Markov's inequality her wealth, averaged over λ, reaches 1 / α with probability at
    most α. No variance has to exist.
    """
    returns = divide(sums - bases, bases.max(axis=0))
    return log_mean_exp(np.stack([np.log1p(bet * returns).sum(axis=0) for bet in BETS]))


def log_mean_exp(values: Array) -> Array:
    """log mean exp along the first axis. The mean of e-values is one, however they depend."""
    return np.logaddexp.reduce(values, axis=0) - np.log(len(values))


def sign_score(differences: Array, slack: Array) -> Array:
    """(|Σ d| - slack) / √Σ d², and 0 within the slack.

    If each bucket's d is symmetric about 0, Hoeffding's inequality says that this exceeds
    `sign_limit(α)` with probability at most α.
    """
    excess = np.maximum(np.abs(differences.sum(axis=0)) - slack, 0.0)
    return divide(excess, np.linalg.norm(differences, axis=0))


def sign_limit(alpha: float) -> float:
    return float(np.sqrt(2 * np.log(2 / alpha)))


def pareto_k(largest: Array, count: float) -> float | None:
    """The shape k̂ of the tail of `count` weights, from the `largest` in falling order.

    It is Zhang and Stephens's estimate on the top min(0.2 n, 3 √n), as in Pareto smoothed
    importance sampling (Vehtari et al.). None if the tail is too short or mostly ties.
    """
    size = int(min(0.2 * count, 3 * np.sqrt(count), len(largest) - 1))
    if size < 20:
        return None
    x = largest[:size][::-1] / largest[size] - 1
    quartile = x[int(size / 4 + 0.5) - 1]
    if np.mean(np.diff(x) > 1e-6 * (1 + x[1:])) < 0.5 or quartile < 1e-6:
        return None
    points = 30 + int(np.sqrt(size))
    theta = 1 / x[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    k = np.log1p(-theta[:, None] * x).mean(axis=1)
    likelihood = size * (np.log(-theta / k) - k - 1)
    posterior = np.exp(likelihood - np.logaddexp.reduce(likelihood))
    estimate = np.log1p(-(posterior @ theta) * x).mean()
    return float((size * estimate + 10 * 0.5) / (size + 10))  # a weak prior at 0.5
