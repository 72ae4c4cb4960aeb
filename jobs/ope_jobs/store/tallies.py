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
import zipfile
from collections.abc import Callable, Mapping

from ope_core.inference.tally import Tally
from ope_jobs.base.errors import InputError
from ope_jobs.store.nights import Folder

Key = tuple[str, ...]
Tallies = dict[Key, Tally]


def policy_of(key: Key) -> str | None:
    return key[1] if key[0] in ("policy", "support", "unscored") else None


def dump_tallies(tallies: Mapping[Key, Tally]) -> bytes:
    buffer = io.BytesIO()
    keys = sorted(tallies)
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("keys.json", json.dumps(keys))
        for index, key in enumerate(keys):
            archive.writestr(f"{index}.tally", tallies[key].to_bytes())
    return buffer.getvalue()


def load_tallies(
    folder: Folder, name: str, wanted: Callable[[Key], bool] = bool
) -> dict[Key, Tally]:
    data, path = folder.read(name), f"{folder.path}/{name}"
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return {
                tuple(key): Tally.from_bytes(archive.read(f"{index}.tally"))
                for index, key in enumerate(json.loads(archive.read("keys.json")))
                if wanted(tuple(key))
            }
    except (zipfile.BadZipFile, KeyError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). Remove its folder and run again.") from None
