"""Find where a lift has moved though no setting has, as when new scores fill an old column."""

from collections.abc import Callable, Iterator
from datetime import date
from statistics import fmean

import numpy as np

from ope_core.inference.jackknife import Z
from ope_core.inference.shift import latest_change
from ope_jobs.results.headline import Headline
from ope_jobs.results.nightly import Point
from ope_jobs.results.selection import Selection, Shift
from ope_jobs.store.record import Record

ALPHA = 0.02  # for all the policies and metrics of a review together
_EXPLAINED = 0.5  # of the lift's move that, if today's value made it, puts the cause in the logger


def find_shifts(selection: Selection, points: Callable[[Record], list[Point]]) -> dict[str, Shift]:
    """By policy. A shift that comes from the live ranker holds for every policy."""
    by_night = {
        (point.policy, point.metric, point.day): point.estimate
        for record in selection.usable
        for point in points(record)
    }
    found: dict[str, list[Shift]] = {policy: [] for policy in selection.policies}
    alpha = ALPHA / max(selection.comparisons * len(selection.metrics), 1)
    for policy in selection.policies:
        for metric in selection.metrics:
            days = (r.day for r in selection.of_metric(metric, selection.of_policy(policy)))
            own = {day: e for day in days if (e := by_night.get((policy, metric, day)))}
            for shift, of_logger in _shift(own, f"{policy}'s lift in {metric}", alpha):
                for name in found if of_logger else [policy]:
                    found[name].append(shift)
    return {name: max(own, key=lambda shift: shift.since) for name, own in found.items() if own}


def _shift(nights: dict[date, Headline], what: str, alpha: float) -> Iterator[tuple[Shift, bool]]:
    """Lifts are taken as shares of each night's value, which cancels a swing in the click rate."""
    if len(nights) < 2:
        return
    rows = [(e.baseline, e.lift, (e.lift_high - e.lift_low) / (2 * Z)) for e in nights.values()]
    base, lifts, errors = np.array(rows).T
    relative = bool((base > 3 * errors).all())
    scale = base if relative else np.full(len(base), max(fmean(abs(base)), fmean(errors)) or 1.0)
    if not (change := latest_change(lifts / scale, errors / scale, alpha)):
        return
    since = list(nights)[change.at]
    lift_move, base_move = (fmean(x[change.at :]) - fmean(x[: change.at]) for x in (lifts, base))
    of_logger = -base_move * np.sign(lift_move) >= _EXPLAINED * abs(lift_move)
    before, after = (
        f"{level:+.1%}" if relative else f"{level * scale[0]:+.3g}"
        for level in (change.before, change.after)
    )
    cause = (
        "The live ranker has" if of_logger else "Its scores, the live ranker or the traffic have"
    )
    message = (
        f"The nights disagree: on {since}, {what} shifted from {before} to {after}. {cause} "
        "probably changed, so only the nights since then are pooled."
    )
    yield Shift(since, message), bool(of_logger)
