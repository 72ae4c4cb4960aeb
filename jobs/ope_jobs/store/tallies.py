"""A night's tallies in one file.

The keys:
    ("arm", arm, metric)          the rewards of all of the arm's slates
    ("policy", policy, metric)    the estimators' sums
    ("support", policy)           the policy's weights
    ("propensities",)             the tests of the logged propensities
    ("unscored", policy)          slates for which the policy has no scores
    ("unlogged",)                 slates for which the declared logging policy has none
A segment's keys are (column, value, *key), for the "policy" and "support" keys.
"""

import io
import json
import mmap
import os
import struct
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import IO

from ope_core.inference.tally import Tally, tallies_from_bytes, tallies_to_bytes
from ope_jobs.base.errors import InputError
from ope_jobs.spark.files import local_path
from ope_jobs.store.nights import Folder

Key = tuple[str, ...]
Tallies = dict[Key, Tally]
_LARGE = 2**22  # each mapped file stays open while it waits to be added
_LOCAL_HEADER = 30  # bytes before a member's name in a zip file
_ALL = "tallies.f8"
"""The first member. With a name of this length, its doubles are aligned."""


def policy_of(key: Key) -> str | None:
    return key[1] if key[0] in ("policy", "support", "unscored") else None


def dump_tallies(tallies: Mapping[Key, Tally]) -> bytes:
    buffer, keys = io.BytesIO(), sorted(tallies)
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(_ALL, tallies_to_bytes([tallies[key] for key in keys]))
        archive.writestr("keys.json", json.dumps(keys), zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def load_tallies(folder: Folder, name: str, wanted: Callable[[Key], bool] = bool) -> Tallies:
    path = f"{folder.path}/{name}"
    try:
        data, file = _opened(folder, name)
        with file, zipfile.ZipFile(file) as archive:
            keys = map(tuple, json.loads(archive.read("keys.json")))
            if _ALL not in archive.namelist():  # format 1 had a member for each
                members = {key: f"{index}.tally" for index, key in enumerate(keys) if wanted(key)}
                return {key: Tally.from_bytes(archive.read(own)) for key, own in members.items()}
            tallies = tallies_from_bytes(_member(archive, data))
            return {key: tally for key, tally in zip(keys, tallies, strict=True) if wanted(key)}
    except (zipfile.BadZipFile, zlib.error, struct.error, KeyError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). Remove its folder and run again.") from None


def _opened(folder: Folder, name: str) -> tuple[memoryview, IO[bytes]]:
    """A large local file is mapped, since copying it would cost as much as adding it up."""
    if (local := local_path(f"{folder.path}/{name}")) and local.stat().st_size > _LARGE:
        with local.open("rb") as file, suppress(OSError):  # not every mount can
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            return memoryview(mapped), os.fdopen(os.dup(file.fileno()), "rb")
    data = folder.read(name)
    return memoryview(data), io.BytesIO(data)


def _member(archive: zipfile.ZipFile, data: memoryview) -> bytes | memoryview:
    """Where it lies in the archive, with no copy and no CRC: it has a checksum of its own."""
    member = archive.getinfo(_ALL)
    if member.compress_type != zipfile.ZIP_STORED:
        return archive.read(member)
    lengths = struct.unpack_from("<HH", data, member.header_offset + _LOCAL_HEADER - 4)
    start = member.header_offset + _LOCAL_HEADER + sum(lengths)
    return data[start : start + member.file_size]
