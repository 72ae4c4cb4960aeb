"""Findings on the clicks and other rewards that were read, but credited to no slot."""

import math
from collections.abc import Iterator

from ope_core.diagnostics.findings import Finding
from ope_jobs.base.layout import Layout
from ope_jobs.config import Config
from ope_jobs.night.extract.clicks import REDELIVERY_SECONDS
from ope_jobs.night.extract.summary import Summary

NEGLIGIBLE = 10
"""So few slates or clicks are an accident, whatever their share of a tiny night."""
SEE_REJECTED = "The rows are in the night's `rejected` folder."
_MOST_COPIES = 0.01
_SAMPLING_SDS = 4  # standard deviations by which down-sampling's orphans may differ from their mean
_LOSSES = {
    "no_slate": "on no slate of the night",
    "no_slot": "on no slot of their slate",
    "late": "after the window",
    "early": "before the impression",
    "malformed": "in rows that cannot be read",
}
_ADVICE = {
    "orphan": "Check that both tables use the same slate ids, items and positions (see "
    "`clicks.first_position`), and that `clicks.filter` leaves out other surfaces' clicks.",
    "late": "Check `clicks.window`, and the time zones of both tables.",
    "early": "Check `clicks.skew`, and the time zones of both tables.",
    "malformed": "Mend those rows.",
}


def reward_findings(config: Config, summary: Summary, layout: Layout) -> Iterator[Finding]:
    if config.clicks:
        yield from _clicks(config, summary)
    if layout.by_user and summary.unsampled:
        message = (
            "Clicks go by user and item, and slates are down-sampled. A click on a dropped slate "
            "may then be credited to an earlier one. Log the clicks' slate_id, or sample by user."
        )
        yield Finding("sampled_clicks_by_user", 1, None, 0, "warn", message)
    for name in config.rewards:
        if name in summary.magnitudes and not (name == "click" and config.clicks):
            yield _uncredited(config, summary, name)
            if name in layout.click_rewards:
                yield _copies(summary, name)
        if name in layout.totals and name not in config.slate_rewards:
            message = (
                f"Reward {name!r} is one total beside each slate's items. It was shared among the "
                "clicked slots, or all where none is known to be. Arms' values and `ips` do not "
                "depend on that, but the other estimates and position weights do. Log it by slot."
            )
            yield Finding(f"slate_total[{name}]", 1, None, 0, "warn", message)
    if config.slate_rewards:
        count = summary.counts["conflicting_slate_rewards"]
        names = " or ".join(map(repr, config.slate_rewards))
        message = (
            f"{count:,} slates have rows that disagree on {names}, "
            "and each counts with its topmost value. Log one value for a slate, or remove "
            "`level: slate` if the rows are meant to add up."
        )
        yield Finding("conflicting_slate_rewards", count, None, 0, "warn", message)


def _unsampled(summary: Summary, name: str) -> float:
    """How much of the reward on no slate belongs to slates that down-sampling dropped.

    Nothing, if there is far too little of it: then their clicks were dropped with them.
    """
    found = summary.magnitudes.get(name, {}).get("no_slate", 0.0)
    expected = summary.unsampled.get(name, {})
    mean, spread = (
        expected.get("mean", 0.0),
        _SAMPLING_SDS * math.sqrt(expected.get("variance", 0.0)),
    )
    return 0.0 if found < mean - spread else found if found <= mean + spread else mean


def _lost_share(read: float, no_slate: float, unsampled: float, others: float) -> float:
    """The share of what was `read` that is lost on no slate, or within the night's slates.

    The rate of those `others` is taken to hold for the slates that down-sampling dropped too.
    """
    unexplained = (no_slate - unsampled) / read if read > 0 else 0.0
    within = others / (read - no_slate) if read > no_slate else 0.0
    return min(round(unexplained + within * (1 - unexplained), 12), 1.0)


def _clicks(config: Config, summary: Summary) -> Iterator[Finding]:
    counts, gate, fates = summary.counts, config.gate, summary.magnitudes.get("click", {})
    kinds = {kind: counts[f"{kind}_clicks"] for kind in ("orphan", "late", "early")}
    total = counts["clicks"] - counts["non_clicks"] - int(fates.get("excluded", 0))
    no_slate, unsampled = fates.get("no_slate", 0.0), round(_unsampled(summary, "click"))
    share = _lost_share(total, no_slate, unsampled, sum(kinds.values()) - no_slate)
    kinds["orphan"] -= unsampled
    listed = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items() if count)
    sampled = f", beside {unsampled:,} that down-sampling explains" if unsampled > 0 else ""
    advice = _ADVICE[max(kinds, key=lambda kind: kinds[kind])]
    message = (
        f"Of {total:,} clicks, {listed} match no slot in time{sampled}. {advice} {SEE_REJECTED}"
    )
    high = max(gate.unmatched_clicks_block, min(NEGLIGIBLE / max(total - unsampled, 1), 1.0))
    yield Finding("unmatched_clicks", share, None, high, "block", message)
    if share <= high:
        warn = gate.unmatched_clicks_warn
        yield Finding("unmatched_clicks_warning", share, None, warn, "warn", message)
    message = (
        f"{counts['ambiguous_clicks']:,} clicks name an item that their slate shows more than "
        "once, and were credited to its top slot. Log the clicked `position`."
    )
    yield Finding("ambiguous_clicks", counts["ambiguous_clicks"], None, 0, "warn", message)


def _uncredited(config: Config, summary: Summary, name: str) -> Finding:
    """The share of a reward that reached no slot, apart from excluded and repeated rows."""
    sums, sizes = summary.rewards.get(name, {}), summary.magnitudes[name]
    losses = {fate: sizes.get(fate, 0.0) for fate in _LOSSES}
    unaccounted = abs(
        sums.get("read", 0.0) - sum(v for fate, v in sums.items() if fate not in ("read", "copies"))
    )
    read = sizes.get("read", 0.0) - sizes.get("excluded", 0.0) - sizes.get("repeat", 0.0)
    unsampled, no_slate = _unsampled(summary, name), losses["no_slate"]
    share = _lost_share(read, no_slate, unsampled, sum(losses.values()) - no_slate + unaccounted)
    losses["no_slate"] -= unsampled
    listed = ", ".join(f"{size:,.6g} {_LOSSES[fate]}" for fate, size in losses.items() if size)
    advice = _ADVICE.get(max(losses, key=lambda fate: losses[fate]), _ADVICE["orphan"])
    message = (
        f"Of reward {name!r}, {sums.get('read', 0):,.8g} was read and "
        f"{sums.get('credited', 0):,.8g} credited to slots. "
        f"Lost: {listed or 'an amount with no known cause'}. {advice} {SEE_REJECTED}"
    )
    limit = config.gate.unmatched_clicks_warn
    return Finding(f"uncredited_reward[{name}]", share, None, limit, "warn", message)


def _copies(summary: Summary, name: str) -> Finding:
    sizes = summary.magnitudes[name]
    share = sizes.get("copies", 0.0) / max(sizes.get("credited", 0.0), sizes.get("copies", 1e-300))
    message = (
        f"{share:.1%} of reward {name!r} repeats an equal one on the same slot within "
        f"{REDELIVERY_SECONDS} seconds, as when events are delivered again. It was credited. Map "
        "`clicks.columns.event_id`, or set `clicks.repeats: first`."
    )
    return Finding(f"redelivered_reward[{name}]", share, None, _MOST_COPIES, "warn", message)
