"""Hashes that never change: stored tallies rely on a user staying in one bucket."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike

from ope_core.data.arrays import Array, shaped

BUCKETS = 1024


def mix(values: Array) -> Array:
    """The SplitMix64 finaliser: integers to well-spread uint64."""
    z = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def hash_ids(ids: Array) -> Array:
    """A uint64 for each id. Anything but an integer array is hashed as text."""
    if ids.dtype.kind in "iub":
        return mix(ids)
    distinct, index = np.unique(ids.astype(str), return_inverse=True)
    digests = b"".join(hashlib.blake2b(text.encode(), digest_size=8).digest() for text in distinct)
    return np.frombuffer(digests, dtype="<u8")[index]


def user_buckets(users: ArrayLike, own: Array) -> Array:
    """Each user's bucket. A slate whose user is None or NaN stays in its `own` bucket."""
    ids = shaped("users", np.asarray(users), own.shape)
    buckets = (hash_ids(ids) % np.uint64(BUCKETS)).astype(np.int64)
    if ids.dtype.kind in "fO":
        return np.where(np.isin(ids.astype(str), ["None", "nan", "<NA>"]), own, buckets)
    return buckets


def keyed_uniforms(keys: Array, slots: int, stream: int) -> Array:
    """(n, slots) numbers in [0, 1) that depend only on the key, the slot and the `stream`."""
    state = mix(mix(keys) + np.uint64(stream))
    return (mix(state[:, None] + np.arange(slots, dtype=np.uint64)) >> np.uint64(11)) / 2.0**53
