"""Tallies of format 2, whose `recommended` had no check, with the sums that format 3 reads.

Their capped estimates become the corrections of today, and they are marked as unchecked. Format 2
did not keep how much attention a policy moves, so a bound stands in, which widens the interval.

The values here are those that wrote such tallies. They must not follow later changes to the code.
"""

from collections.abc import Mapping

import numpy as np

from ope_core.data.arrays import Array, divide

_CAP_LABELS = ("4.0", "16.0", "64.0", "512.0", "16384.0")
_NOISE = ("slots", "slate", "expected")
_OF_WEIGHTS, _OF_EXPOSURE = [3, 5, 7, 9, 11], [0, 1, 2, 2, 2]  # the nearest of the old caps
_FAMILIES = {"cascade": "prefix", "none": "slate", "independence": "marginal"}
_UNKNOWN = 0.75

Rows = Mapping[str, Array]  # by name, a sum's row for each bucket in use


def further_sums(rows: Rows, common: Mapping[str, Array]) -> dict[str, Array]:
    """For the policy, and for the baseline and the denominator that its tally may hold."""

    def under(prefix: str, sums: Rows) -> Rows:
        return {k.removeprefix(prefix): v for k, v in sums.items() if k.startswith(prefix)}

    found: dict[str, Array] = {}
    for prefix in ("", "denominator/", "baseline/", "baseline/denominator/"):
        own, base = under(prefix, rows), under(f"baseline/{prefix}", rows)
        lifts = _by_weights(own, base) | _by_exposure(own, under(prefix, common), prefix)
        if lifts:
            lifts = {"unknown_range": 0 * own["weight"], "randomised": own["slates"]} | lifts
            lifts["unchecked"] = own["slates"]
        found |= {f"{prefix}lift/{name}": values for name, values in lifts.items()}
        if "exposure/declared" in own:
            curves = common[f"{prefix.removeprefix('baseline/')}exposure/curve"]
            shares = own["weight"] / own["weight"].sum()
            for name, curve in zip(("weight", "theta", "sd", "measured"), curves, strict=True):
                found[f"{prefix}exposure/curve/{name}"] = np.outer(shares, curve)
    return found


def axis_of(name: str) -> tuple[str, tuple[str, ...]]:
    """The name and the labels of the columns of one of those sums."""
    if "/curve/" in name:
        return "position", ()
    return ("of", _NOISE) if name.endswith("noise") else ("cap", _CAP_LABELS)


def _by_weights(own: Rows, base: Rows) -> dict[str, Array]:
    found: dict[str, Array] = {}
    for old, name in reversed(_FAMILIES.items()):  # so that the model is the cascade's, if any
        if f"{old}/direct" not in own or (base and f"{old}/direct" not in base):
            continue
        ours = _side(own, old, name)
        theirs = _side(base, old, name) if base else {k: 0 * v for k, v in ours.items()}
        for key, values in ours.items():
            found[key] = values - theirs[key] if key.endswith("value") else values + theirs[key]
        found[f"{name}/left"], found[f"{name}/base_left"] = (
            x[f"{name}/left"] for x in (ours, theirs)
        )
        slots = own["alpha"].sum(axis=1)
        noise = own[f"{old}/noise"] * divide(own["square"], slots)
        found[f"{name}/attention"], found["blind"] = slots, own[f"{old}/constant"]
        found["noise"] = np.column_stack([noise, noise, own["square"]])
    return found


def _side(rows: Rows, old: str, name: str) -> dict[str, Array]:
    """Against the logged rewards."""
    slots, gap, error = rows["alpha"].sum(axis=1), rows[f"{name}/gap"], rows[f"{old}/error"]
    left = slots[:, None] - rows[f"{old}/mass"][:, _OF_WEIGHTS]
    residual, direct = rows[f"{old}/moments"][:, :1], rows[f"{old}/direct"] - rows["logged"]
    spread = np.maximum(divide(left.sum(axis=0), slots.sum()), 0) * residual
    moved = np.minimum(np.sqrt(gap * rows["square"]), 2 * slots)
    return {
        "model/value": direct + residual[:, 0],
        "model/prior_sd": error,
        f"{name}/value": direct[:, None] + rows[f"{old}/residual"][:, _OF_WEIGHTS] + spread,
        f"{name}/square": np.minimum(rows[f"{old}/square"][:, _OF_WEIGHTS], gap[:, None]),
        f"{name}/moved": np.tile(moved[:, None], len(_CAP_LABELS)),
        f"{name}/left": left,
        f"{name}/prior_sd": np.tile(error[:, None], len(_CAP_LABELS)),
    }


def _by_exposure(rows: Rows, common: Rows, prefix: str) -> dict[str, Array]:
    if "exposure/capped" not in rows:
        return {}
    value, lift = np.moveaxis(rows["exposure/capped"][:, _OF_EXPOSURE], 2, 0)
    if prefix.startswith("baseline/"):  # whose lift was over itself
        lift = value - rows["logged"][:, None]
    errors = [common.get(f"exposure/{name}") for name in ("noise", "doubt", "items")]
    variance = sum((x[:, _OF_EXPOSURE, 1] ** 2).sum(axis=0) for x in errors if x is not None)
    prior_sd = np.outer(
        rows["weight"] / rows["weight"].sum(), np.sqrt(variance) * np.ones(len(_CAP_LABELS))
    )
    square, attention = rows["exposure/square"][:, _OF_EXPOSURE, 1], rows["exposure/attention"]
    mean_square = divide(square[:, 0].sum(), rows["square"].sum())
    return {
        "model/value": lift[:, 0],
        "model/prior_sd": prior_sd[:, 0],
        "unknown_range": _UNKNOWN * rows["exposure/unknown_stake"][:, 1],
        "exposure/value": lift,
        "exposure/square": square,
        "exposure/moved": np.tile(attention[:, None] * min(mean_square**0.5, 2), len(_CAP_LABELS)),
        "exposure/left": np.tile(rows["exposure/unseen"][:, None], len(_CAP_LABELS)),
        "exposure/base_left": 0 * lift,
        "exposure/prior_sd": prior_sd,
        "exposure/attention": attention,
    }
