"""A night's tallies in one file.

The keys:
    ("arm", arm, metric)          the rewards of all of the arm's slates
    ("policy", policy, metric)    the estimators' sums
    ("support", policy)           the policy's weights
    ("propensities",)             the tests of the logged propensities
    ("unscored", policy)          slates for which the policy has no scores
    ("unlogged",)                 slates for which the declared logging policy has none
    ("unlogged", need)            those among them that lack a list or a score
A segment's keys are (column, value, *key), for the "policy" and "support" keys.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Callable, Mapping

from ope_core.inference.tally import Tally, tallies_from_bytes, tallies_to_bytes
from ope_jobs.base.errors import InputError
from ope_jobs.store.nights import Folder

Key = tuple[str, ...]
Tallies = dict[Key, Tally]
_ALL = "tallies.f8"


def policy_of(key: Key) -> str | None:
    """None for a tally of the log itself."""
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
        with zipfile.ZipFile(io.BytesIO(folder.read(name))) as archive:
            keys = map(tuple, json.loads(archive.read("keys.json")))
            if _ALL not in archive.namelist():  # format 1 had a member for each
                members = {key: f"{index}.tally" for index, key in enumerate(keys) if wanted(key)}
                return {key: Tally.from_bytes(archive.read(own)) for key, own in members.items()}
            tallies = tallies_from_bytes(archive.read(_ALL))
            return {key: tally for key, tally in zip(keys, tallies, strict=True) if wanted(key)}
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). Remove its folder and run again.") from None
