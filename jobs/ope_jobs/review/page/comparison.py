"""The estimators beside each other and beside the A/B arm, now and over all nights."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ope_jobs.results.headline import Document
from ope_jobs.review.page.blocks import Badge, Block, Fold, Row, Section, Table, Text
from ope_jobs.review.page.charts import Axis, Mark, Rule, axis_for
from ope_jobs.review.page.lifts import metrics, ranked
from ope_jobs.review.page.words import (
    NONE,
    badge,
    count,
    error_size,
    estimator_name,
    in_order,
    number,
    where,
)

_DECADES = 6  # below the largest squared error, at most


def estimators(review: Document) -> Section:
    lead = (
        "Each row is another way to estimate the same number. The verdict uses the first. The "
        "others assume more or are noisier, and a wide spread among them is a reason for care."
    )
    blocks: list[Block] = []
    for place, policy in enumerate(ranked(review)):
        first, *others = (list(_of_policy(review, policy, metric)) for metric in metrics(review))
        rest = [block for found in others for block in found]
        if first and (place == 0 or where(review["against_arm"], policy=policy)):
            blocks += [*first, *([Fold(f"{policy}: other metrics", rest)] if rest else [])]
        elif first:
            blocks.append(Fold(f"{policy}: every method", first + rest))
    return Section("estimators", "Do the methods agree?", lead, blocks)


def track_record(review: Document) -> Section:
    lead = (
        "Every night on which a candidate also ran in an A/B arm, since the first stored night. "
        "An arm is noisy too, so even a perfect estimate would miss it by a little."
    )
    blocks: list[Block] = []
    for metric in metrics(review):
        if rows := where(review["track_record"], metric=metric):
            table = _record_table(metric, rows)
            blocks.append(Fold(table.caption, [table]) if blocks else table)
    if review["decisions"] and not blocks:
        hint = "Give a policy the `arm` that really runs it, and each night will add a comparison."
        blocks.append(Text(f"There is nothing to compare with yet. {hint}"))
    return Section("track-record", "How often has it been right?", lead, blocks)


def _of_policy(review: Document, policy: str, metric: str) -> Iterator[Block]:
    key = {"policy": policy, "metric": metric}
    (verdict,) = where(review["verdicts"], **key)
    if not verdict["estimate"]:
        return
    test = next(iter(where(review["against_arm"], **key)), None)
    estimates = in_order(test["estimators"] if test else where(review["estimates"], **key))
    base = test["baseline"] if test else verdict["estimate"]["baseline"]
    trusted = verdict["verdict"] != "unsupported"
    rows = [
        _estimator_row(row, verdict["estimate"]["estimator"], base, trusted) for row in estimates
    ]
    caption, head = f"{policy}: {metric} per {review['unit']}", ["Method", "Value", "95% interval"]
    notes = [
        *([] if trusted else ["It is unsupported: do not trust these numbers."]),
        f"Recommended here: {verdict['choice']['reason']}" if verdict["choice"] else "",
        (verdict["behaviour"] or {}).get("summary", ""),
        *_omissions(where(review["omitted"], **key)),
    ]
    band = None
    if test:
        own = test["on_policy"]
        band = Mark("arm", own["value"], own["low"], own["high"])
        caption += f", over the {count(len(test['nights']), 'night')} of its A/B test"
        head += ["Gap to arm", "95% interval", "With the arm"]
        measured = [f"A/B arm {test['arm']}", *_value(own, base), "", "", ""]
        rows.append(Row(measured, band, "strong"))
        notes.insert(0, "The shaded band is what the A/B arm measured.")
    marks = (row.mark for row in rows if row.mark)
    axis = axis_for(marks, partial(number, scale=base), [Rule(base, "today")], band)
    yield Table(caption, head, rows, axis, note=" ".join(filter(None, notes)))
    if test:
        yield _box_plot(policy, metric, estimates)


def _estimator_row(row: Document, basis: str, scale: float, trusted: bool) -> Row:
    cells: list[str | Badge] = [estimator_name(row), *_value(row, scale)]
    if "difference" in row:
        state = "agrees" if row["agrees"] else "differs"
        cells += [*_value(row["difference"], scale, signed=True), badge(state)]
    mark = Mark("plain" if trusted else "void", row["value"], row["low"], row["high"])
    return Row(cells, mark, "strong" if row["estimator"] == basis else "")


def _value(row: Document, scale: float, signed: bool = False) -> list[str]:
    value, low, high = (number(row[key], scale, signed) for key in ("value", "low", "high"))
    return [value, f"{low} to {high}"]


def _omissions(omitted: list[Document]) -> Iterator[str]:
    shown = [row for row in omitted if row["estimator"] != "dr"]  # Cascade-DR's stand-in
    for reason in dict.fromkeys(row["reason"] for row in shown):
        names = "; ".join(map(estimator_name, where(shown, reason=reason)))
        yield f"Left out ({names}): {reason}."


def _box_plot(policy: str, metric: str, estimates: list[Document]) -> Table:
    fives = [np.quantile(row["squared_errors"], [0, 0.25, 0.5, 0.75, 1]) for row in estimates]
    top = math.ceil(math.log10(max(five[-1] for five in fives) or 1.0))
    logs = [np.log10(np.maximum(five, 10.0 ** (top - _DECADES))).tolist() for five in fives]
    bottom = min(math.floor(min(log[0] for log in logs)), top - 1)
    ticks = [(power, f"1e{power}".replace("-", "−")) for power in range(bottom, top + 1)]
    rows = [
        Row(
            [estimator_name(row), *(f"{five[at]:.1e}".replace("-", "−") for at in (2, 4))],
            Mark("plain", log[2], log[0], log[4], box=(log[1], log[3])),
        )
        for row, five, log in zip(estimates, fives, logs, strict=True)
    ]
    draws = len(estimates[0]["squared_errors"])
    return Table(
        f"{policy}: squared error in {metric} against the arm, over {draws} resamples of the log",
        ["Method", "Median", "Worst"],
        rows,
        Axis(bottom - 0.2, top + 0.2, ticks),
        note="Further left is closer to the arm, on a log scale. A box holds the middle half.",
    )


def _record_table(metric: str, found: list[Document]) -> Table:
    rows = [
        Row(
            [
                estimator_name(row),
                f"{row['agreed']} of {row['comparisons']}",
                f"{row['same_sign']} of {row['clear_lifts']}" if row["clear_lifts"] else NONE,
                error_size(row, "mean_error", signed=True),
                error_size(row, "rmse"),
                error_size(row, "rmse_beyond_arm_noise"),
            ],
            style="strong" if row["estimator"] == "recommended" else "",
        )
        for row in in_order(found)
    ]
    head = [
        "Method",
        "Agreed",
        "Right direction",
        "Average miss",
        "Typical miss",
        "Net of arm noise",
    ]
    note = (
        "Agreed: the difference from the arm was within noise, as it should be 19 times in 20; a "
        "very noisy method always agrees. Right direction counts the nights on which the arm "
        "showed a clear gain or loss. The typical miss is the root mean square."
    )
    policies = count(len({name for row in found for name in row["policies"]}), "candidate")
    return Table(f"{metric}, from {policies}", head, rows, note=note)
