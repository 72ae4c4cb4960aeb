"""Errors of the reward model, in a form that adds up over batches and nights.

A model's error is common to all the slates that it scores, so it is no sum over users. It is kept
as a vector whose length is its standard deviation. Parts that land in one place of the vector add
up, and parts that land in different places are independent.
"""

import zlib
from collections.abc import Sequence

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.hashing import mix
from ope_core.data.runs import Runs
from ope_core.exposure.features import PRIORS
from ope_core.exposure.poisson import Posterior

PLACES = 512
_ROOM = PLACES // len(PRIORS)


def of_noise(posterior: Posterior, gradients: Array) -> Array:
    """(runs, PLACES, k) for `gradients` (runs, k, p). Each fit has places of its own, so nights
    average."""
    fit = zlib.crc32(posterior.beta.tobytes())
    places = fit + np.arange(len(posterior.noise))
    return _laid(places, _signs(mix(places + (fit << 20)))[:, None] * posterior.noise, gradients)


def of_doubt(posterior: Posterior, groups: Sequence[str], gradients: Array) -> Array:
    """The same. A coefficient has one place on every night, so its doubt never averages out."""
    order, seen, places = list(PRIORS), dict.fromkeys(PRIORS, 0), []
    for name in groups:
        places.append(_ROOM * order.index(name) + seen[name])
        seen[name] += 1
    return _laid(np.array(places), posterior.doubt, gradients)


def of_items(ids: Array, earnings: Array, runs: Runs, rows: Array) -> Array:
    """(runs, PLACES, k) if each item's `earnings` (k, ...) in the slates `rows` are off by an
    unknown factor of sd 1."""
    some = earnings.any(axis=0)
    hashes = mix(ids[some])
    cells = runs.index[rows[some]] * PLACES + (hashes % np.uint64(PLACES)).astype(np.int64)
    sums = [np.bincount(cells, x, len(runs) * PLACES) for x in earnings[:, some] * _signs(hashes)]
    return np.column_stack(sums).reshape(len(runs), PLACES, len(earnings))


def _signs(hashes: Array) -> Array:
    return 1.0 - 2.0 * (hashes >> np.uint64(63))


def _laid(places: Array, factor: Array, gradients: Array) -> Array:
    laid = np.zeros((PLACES, *gradients.shape[:2]))
    np.add.at(laid, places % PLACES, np.tensordot(factor, gradients, axes=(1, 2)))
    return laid.swapaxes(0, 1)
