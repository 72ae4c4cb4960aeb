"""Tallies of format 1, which did not describe themselves, in the names and axes of format 2.

The values here are those that wrote such tallies. They must not follow later changes to the code.
"""

import io
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ope_core.data.arrays import Array
from ope_core.inference.packing import Packed

_Axis = tuple[str, list[str]]
_BUCKETS = 1024
_CAPS = (0.5, 1, 2, 4, 8, 16, 32, 64, 128, 512, 2048, 16384, np.inf)
_CAP = ("cap", [str(float(cap)) for cap in _CAPS])
_MOMENT = ("moment", ["residual", "log_ratio", "residual * log_ratio", "log_ratio ** 2"])
_PROBE = ("probe", ["favourite", "above mean", "below mean"])
_SIDE = ("side", ["high", "low"])
_POSITION: _Axis = ("position", [])
_CAPPED = ("cascade", "none", "independence")


def read(header: Any, data: bytes) -> Packed:
    """After its line of JSON: a bit for each bucket, each sum's rows in use, the largest values."""
    stream = io.BytesIO(data)

    def doubles(*shape: int) -> Array:
        return np.frombuffer(stream.read(8 * math.prod(shape)), "<f8").reshape(shape)

    bits = np.frombuffer(stream.read(_BUCKETS // 8), np.uint8).reshape(_BUCKETS // 8)
    used = np.flatnonzero(np.unpackbits(bits))
    old = {name: doubles(len(used), *shape) for name, shape in header["sums"].items()}
    largest = {name: doubles(*shape) for name, shape in header["largest"].items()}
    rows, fields = _upgrade(old, largest)
    return Packed(json.dumps(fields), used, rows, largest, {})


def _upgrade(
    sums: dict[str, Array], largest: Mapping[str, Array]
) -> tuple[dict[str, Array], dict[str, object]]:
    """The sums under their new names, and the fields that a header of format 2 adds."""
    about: dict[str, str] = {}
    reasons: dict[str, str] = {}
    partial: list[str] = []
    if "logged" in sums:
        about["unit"] = "slate" if sums.pop("single_slots", None) is None else "slot"
        about |= {"log_ratio_clip": "20.0", "cascade_test_cap": "4.0", "viewed_only": "False"}
        sums, reasons, partial = _estimates(sums)
    elif "rows" in sums:
        for name in sums.keys() & {"probe", "probe_base"}:
            rows, width = sums[name].shape
            pairs = sums.pop(name).reshape(rows, width // 2, 2).swapaxes(0, 1)
            sums |= {f"{name}/{j}": pair for j, pair in enumerate(pairs, 1)}
        sums = {name.replace("twin", "redraw"): values for name, values in sums.items()}
    elif "reach" in sums:
        sums["above"] = sums.pop("reach")
    whole = "whole" in sums and sums.pop("whole").any()

    def axis(name: str) -> _Axis:
        part = name.partition("/")[0]
        if part in _CAPPED:
            return _MOMENT if name.endswith("/moments") else _CAP
        if part in ("probe", "probe_base"):
            return _SIDE if "/" in name else _PROBE
        if name == "reward":
            return "sign", ["+", "-"]
        return ("slate", ["whole"]) if whole else _POSITION

    axes = {name: [axis(name)] for name, x in {**sums, **largest}.items() if x.ndim == 2}
    return sums, {"axes": axes, "about": about, "reasons": reasons, "partial": partial}


def _estimates(old: dict[str, Array]) -> tuple[dict[str, Array], dict[str, str], list[str]]:
    """Format 1 counted the slates behind each part, and kept reasons in the names of sums."""
    missing = [name.split("/missing: ") for name in old if "/missing: " in name]
    reasons = dict(sorted(missing, reverse=True))
    counts = {name.partition("/")[0]: x.sum() for name, x in old.items() if "/slates" in name}
    short = {*reasons, *(part for part, n in counts.items() if n != old["slates"].sum())}
    if "cascade" in short:
        short.add("below")
    if "model/dr" in old:
        old.setdefault("model/in_sample", np.zeros_like(old["slates"]))
    names = {f"{part}/tilt": f"{part}/log_ratio" for part in _CAPPED} | {
        "reach": "alpha",
        "model/dr": "cdr/score" if "slate/weight" in old else "dr/score",
        "model/dm": "dm/score",
        "model/error": "dm/error",
        "model/residual": "dm/residual",
        "model/in_sample": "in_sample",
    }
    kept = [name for name in old if "/slates" not in name and "/missing: " not in name]
    sums = {names.get(name, name): old[name] for name in kept}
    sums |= {name: sums[name][:, 0] for name in sums.keys() & {"slate/reward", "slate/weight"}}
    partial = [names.get(name, name) for name in kept if name.partition("/")[0] in short]
    return sums, reasons, partial
