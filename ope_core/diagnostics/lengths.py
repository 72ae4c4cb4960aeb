"""Do the lengths of the slates depend on what was drawn, as when only viewed slots are logged?

If a slate's length is fixed before its items are drawn, by the device or the number of candidates,
then no policy's ratio has a mean above 1 among the slates that end at a slot, nor among those that
go on. If an item makes people stop, a policy that likes it has one above 1 among the first, and a
policy that avoids it among the second.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.data.slates import Slates
from ope_core.diagnostics.findings import Finding
from ope_core.diagnostics.hypothesis_tests import bucket_caps, log_evidence_above, log_mean_exp
from ope_core.inference.tally import POSITION, Along, Tally, Terms

_ROUNDING = 0.005  # how much more rounded propensities may lift one group's mean than the other's


class Ratio(NamedTuple):
    """A sum of importance ratios in a tally, and its `base`: what it would be were they all 1.

    of: whose ratios, for a sum by position; else a label for each column.
    """

    tally: Tally
    name: str
    base: str
    of: str | list[str]


def by_ending(slates: Slates, terms: Terms, slot: int | None = None) -> Terms:
    """`terms` as `ended/<name>` and `went_on/<name>`, at each position or else at `slot`."""
    if slates.viewed_only or slates.positions is not None:
        return {}
    last = slates.lengths[:, None] - 1 == (np.arange(slates.n_slots) if slot is None else slot)
    return {
        f"{group}/{name}": Along(term.values * rows, *term.axes)
        for group, rows in (("ended", last), ("went_on", ~last))
        for name, term in terms.items()
        if isinstance(term, Along)
    }


def judge_lengths(rows: Array, ratios: Iterable[Ratio], alpha: float) -> Iterator[Finding]:
    caps, evidence = bucket_caps(rows), []
    for tally, name, base, _ in ratios:
        if f"ended/{name}" not in tally:
            continue
        ended = np.stack([caps * tally[f"ended/{key}"] for key in (name, base)])
        went_on = np.stack([caps * tally[f"went_on/{key}"] for key in (name, base)])
        mixed = ended[1].any(axis=0) & went_on[1].any(axis=0)
        groups = np.stack([ended, went_on])[..., mixed]  # (group, ratio or base, bucket, column)
        if mixed.sum() > 1 and tally.axes[name] == (POSITION,):
            groups = np.concatenate([groups, groups.sum(axis=3, keepdims=True)], axis=3)
        # Propensities that are too small for both groups are another check's concern.
        bound = (1 + _ROUNDING) * np.maximum(divide(*groups.sum(axis=(0, 2))), 1.0)
        for sums, bases in groups if mixed.any() else ():
            evidence += list(log_evidence_above(sums, bound * bases))
    if not evidence:
        return
    message = (
        "Where a slate ends depends on the items that were drawn for it, as when a log holds only "
        "the slots that came into view. A policy then changes how far people read, and estimates "
        "that miss this can have the wrong sign. Set `impressions.viewed_only: true`, with `slots` "
        "for the number served (in Python, `Slates(viewed_only=True)`), or log every served slot."
    )
    observed = max(float(log_mean_exp(np.array(evidence)) / np.log(10)), 0.0)
    yield Finding("slate_lengths", observed, None, float(np.log10(1 / alpha)), "block", message)
