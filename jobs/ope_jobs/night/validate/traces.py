"""Findings on the traces that a misread log leaves, even where few rows are lost."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import count, islice

from scipy.special import bdtrc

from ope_core.diagnostics.findings import Consequence, Finding
from ope_jobs.config import Config
from ope_jobs.night.extract.late import REACH
from ope_jobs.night.extract.summary import Summary
from ope_jobs.night.extract.traces import OTHER_FILES, PAST_END
from ope_jobs.night.validate.rewards import NEGLIGIBLE, SEE_REJECTED
from ope_jobs.spark.files import local_path

_CLUSTER_ALPHA = 1e-4  # the chance that noise alone makes orphans look clustered
_CLUSTER_SHARE = (
    0.25  # the least share of orphans in a file or at a position that counts as a fault
)
_SMALL_SHARE = 0.01


def trace_findings(config: Config, summary: Summary) -> Iterator[Finding]:
    for section in config.click_sources:
        if section in summary.credited_slots or section in summary.named_slots:
            yield from _positions(config, summary, section)
    if len(summary.files) > 1:
        yield _files(summary)
    for section, found in summary.late_rows.items():
        if found.keys() - {"read"}:
            yield _late(summary, section)
    yield from _propensities(config, summary)
    yield from summary.findings


def _positions(config: Config, summary: Summary, section: str) -> Iterator[Finding]:
    """Positions that are off by one leave the top slot unclicked, or fall above it."""
    tables = summary.credited_slots, summary.named_slots, summary.missed_slots
    credited, named, missed = (table.get(section, {}) for table in tables)
    log, declared = config.impressions, config.click_sources[section].first_position
    first = declared if isinstance(declared, int) else log.top_position
    free = (slot for slot in count() if slot not in log.pinned_slots)
    top, second = (credited.get(str(slot), 0) for slot in islice(free, 2))
    below = sum(credited.values()) - top
    unclicked = top == 0 and (second >= NEGLIGIBLE or (below >= 3 * NEGLIGIBLE and second > 0))
    above = missed.get("-1", 0)
    shifted_down = bool(named) and not named.get("0") and bool(missed.get(PAST_END))
    shifted_down &= sum(named.values()) >= NEGLIGIBLE and (unclicked or not credited)
    shifted_up = above >= max(NEGLIGIBLE, named.get("0", 0) / 2) and not missed.get("-2")
    if shifted_down or shifted_up:
        sign = "none names the top slot, and some name" if shifted_down else f"{above:,.0f} name"
        message = (
            f"The positions in `{section}` seem not to count from {first}: {sign} the one just "
            f"{'below the last slot' if shifted_down else 'above the top slot'}. Set "
            f"`{section}.first_position`, probably to {first + (1 if shifted_down else -1)}."
        )
        consequence: Consequence = "block" if declared is None else "warn"
        yield Finding(f"click_positions[{section}]", 1, None, 0, consequence, message)
        return
    message = (
        f"No row of `{section}` is on the top slot, though {below:,.0f} are on the others. Check "
        f"`{section}.first_position`, and whether that slot's clicks are logged elsewhere."
    )
    observed = below if unclicked else 0
    yield Finding(f"unclicked_top_slot[{section}]", observed, None, 0, "warn", message)
    if named:
        groups = {slot: (missed.get(slot, 0), size) for slot, size in named.items()}
        slot, lost, size = _worst_cluster(groups)
        message = (
            f"{lost:,.0f} of the {size:,.0f} rows of `{section}` at position "
            f"{int(slot or 0) + first} match no slot, far more than at others. Check "
            f"`{section}.first_position`, and whether every client counts positions alike. "
            f"{SEE_REJECTED}"
        )
        yield Finding(f"orphans_at_one_position[{section}]", lost, None, 0, "warn", message)


def _files(summary: Summary) -> Finding:
    groups = {file: (n.get("orphans", 0), n.get("rows", 0)) for file, n in summary.files.items()}
    file, lost, size = _worst_cluster(groups)
    message = (
        f"{lost:,.0f} of the {size:,.0f} rows in {local_path(file) or file} match no slot, far "
        "more than in other files. Check how it writes its ids, and that no impressions are "
        f"missing. {SEE_REJECTED}"
    )
    return Finding("orphans_in_one_file", lost, None, 0, "warn", message)


def _worst_cluster(groups: dict[str, tuple[float, float]]) -> tuple[str, float, float]:
    """Given each group's orphans and rows, the one with far more than chance explains, if any."""
    all_lost, all_rows = (sum(pair[index] for pair in groups.values()) for index in (0, 1))
    for name, (lost, size) in sorted(groups.items(), key=lambda pair: -pair[1][0]):
        elsewhere = (all_lost - lost + 1) / (all_rows - size + 2)
        if name == OTHER_FILES or lost < max(3, max(_CLUSTER_SHARE, 3 * elsewhere) * size):
            continue
        if bdtrc(lost - 1, int(size), elsewhere) * len(groups) < _CLUSTER_ALPHA:
            return name, lost, size
    return "", 0, 0


def _late(summary: Summary, section: str) -> Finding:
    found = summary.late_rows[section]
    tonight, earlier = found.get("tonight", 0), found.get("earlier", 0)
    read = summary.counts["impressions"] if section == "impressions" else found.get("read", 0)
    first, last = (datetime.fromtimestamp(found.get(n, 0), UTC).date() for n in ("first", "last"))
    message = (
        "Raise `impressions.margin` to the longest delay, and run those nights again. Delays of up "
        f"to {REACH.days} days more were looked for."
    )
    if earlier > 0:
        message = (
            f"About {earlier:,.0f} rows in this day's partition of `{section}` are dated {first} "
            f"to {last}, too late or too far ahead for their own nights, so this night is likely "
            f"to miss as many. {message}"
        )
    if tonight > 0:
        message = (
            f"About {tonight:,.0f} rows of this night are in later partitions of `{section}` than "
            f"it reads, and are missing from its result. {message}"
        )
    late = max(tonight, earlier)
    share = late / max(late + read, 1)
    return Finding(f"late_partitions[{section}]", share, None, _SMALL_SHARE, "warn", message)


def _propensities(config: Config, summary: Summary) -> Iterator[Finding]:
    slates = {doubt: cells["slates"] for doubt, cells in summary.propensities.items()}
    total = max(summary.slates(config), 1)
    if (drawn := slates.get("pinned_but_drawn")) and "pinned_and_fixed" in slates:
        message = (
            f"In {drawn:,.0f} of {total:,} slates a position in `impressions.pinned` has a "
            "propensity below 1: it was drawn, and yet every policy is taken to keep it. If it is "
            "fixed only sometimes, map `impressions.columns.pinned` to the column that says when."
        )
        yield Finding("pinned_but_drawn", drawn / total, None, _SMALL_SHARE, "warn", message)
    if rounded := slates.get("rounded"):
        message = (
            f"In {rounded:,.0f} of {total:,} slates the running product of the propensities seems "
            "rounded to one or two digits. Log it at full precision, or log `conditional` ones."
        )
        yield Finding("rounded_propensities", rounded / total, None, _SMALL_SHARE, "warn", message)
