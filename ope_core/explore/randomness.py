"""A request's random numbers, as docs/reference/drawing.md defines them. They must not change.

The key is the first 8 bytes of SHA-256 of "seed:request id". The numbers are SplitMix64's from it.
"""

import hashlib
import os
from collections.abc import Iterable
from uuid import UUID

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.hashing import mix
from ope_core.errors import InputError

Id = int | str | UUID

_STEP = 0x9E3779B97F4A7C15
_BITS = 2**64 - 1
_NAMES = (str, int, np.integer, UUID)


def seed_text(seed: Id | None, request_id: object) -> str:
    """With neither a seed nor an id, the draw is a fresh one."""
    if seed is None:
        return os.urandom(16).hex() if request_id is None else ""
    return _text("seed", seed)


def uniforms_of_one(seed: str, request_id: Id | None, count: int) -> list[float]:
    state = int.from_bytes(_key(seed, 0 if request_id is None else request_id), "big")
    numbers = []
    for _ in range(count):
        state = (state + _STEP) & _BITS
        z = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9 & _BITS
        z = (z ^ (z >> 27)) * 0x94D049BB133111EB & _BITS
        numbers.append(((z ^ (z >> 31)) >> 11) * 2.0**-53)
    return numbers


def uniforms_of_many(seed: str, request_ids: Iterable[Id], count: int) -> Array:
    keys = np.frombuffer(b"".join(_key(seed, one) for one in request_ids), ">u8")
    states = keys[:, None] + np.arange(count, dtype=np.uint64) * np.uint64(_STEP)
    return (mix(states) >> np.uint64(11)) * 2.0**-53


def _key(seed: str, request_id: Id) -> bytes:
    text = _text("request_id", request_id)
    if not text:
        raise InputError("request_id is empty, and all such requests would get the same draw")
    return hashlib.sha256(f"{seed}:{text}".encode()).digest()[:8]


def _text(name: str, value: object) -> str:
    if not isinstance(value, _NAMES) or value is True or value is False:
        raise InputError(f"{name} must be text or a whole number, not {value!r}")
    return str(value)
