"""The estimators beside each other and beside the A/B arms, and their track record."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ope_core.estimators.base import OF_THE_SLATE
from ope_core.estimators.pi import PI
from ope_jobs.base.documents import where
from ope_jobs.results.arms import BOOTSTRAPS, ERROR_OF_LIFT, ERROR_OF_VALUE, AgainstArm, ArmTest
from ope_jobs.results.document import EstimateRow, VerdictRow
from ope_jobs.results.intervals import Interval
from ope_jobs.review.document import Review
from ope_jobs.review.forecasts import Forecast
from ope_jobs.review.page import words
from ope_jobs.review.page.blocks import Axis, Badge, Block, Fold, Mark, Row, Section, Table, folded
from ope_jobs.review.page.words import NONE, amount, count, number
from ope_jobs.review.track_record import Score

_DECADES = 6  # below the largest squared error, at most
_ESTIMATORS = {
    "recommended": "Recommended",
    "cdr": "Cascade-DR",
    "dr": "Doubly robust",
    "rips": "RIPS",
    "snrips": "RIPS, normalised",
    "iips": "IIPS",
    "sniips": "IIPS, normalised",
    "ips": "IPS",
    "snips": "IPS, normalised",
    "pbm_dr": "Exposure, doubly robust",
    "pbm": "Exposure-weighted",
    "pi": "Pseudo-inverse",
    "dm": "Model alone",
}
"""The most trusted first."""


def estimators(review: Review) -> Section:
    lead = (
        "Each row is another way to estimate the same number. The verdict uses the first. The "
        "others assume more or are noisier, and a wide spread among them is a reason for care."
    )
    blocks: list[Block] = []
    for place, policy in enumerate(review.ranked):
        verdicts = (where(review.verdicts, policy=policy, metric=m)[0] for m in review.metric_names)
        first, *others = (list(_methods(review, verdict)) for verdict in verdicts)
        rest = [table for tables in others for table in tables]
        tested = any(test.policy == policy for test in review.against_arm)
        if first and (place == 0 or tested):
            blocks += [*first, Fold(f"{policy}: other metrics", rest)] if rest else first
        elif first:
            blocks.append(Fold(f"{policy}: every method", first + rest))
    return Section("Do the methods agree?", lead, blocks)


def _methods(review: Review, verdict: VerdictRow) -> Iterator[Table]:
    if not verdict.estimate:
        return
    key = {"policy": verdict.policy, "metric": verdict.metric}
    test = next(iter(where(review.against_arm, **key)), None)
    found = test.estimators if test else where(review.estimates, **key)
    base = test.baseline if test else verdict.estimate.baseline
    tone, rows = "void" if verdict.verdict == "unsupported" else "plain", []
    for row in sorted(found, key=_trust_order):
        cells: list[str | Badge] = [_name(row.estimator), *_value(row, base)]
        if isinstance(row, AgainstArm):
            cells += [*_value(row.difference, base, signed=True), _agreement(row)]
        mark, decides = Mark(tone, *_numbers(row)), row.estimator == verdict.estimate.estimator
        rows.append(Row(cells, mark, "strong" if decides else ""))
    caption = f"{verdict.policy}: {words.metric_title(review, verdict.metric)}"
    head, notes = ["Method", "Value", "95% interval"], list(_notes(review, verdict))
    if test:
        caption += f", over the {count(len(test.nights), 'night')} of its A/B test"
        head += ["Gap to arm", "95% interval", "With the arm"]
        measured = [f"A/B arm {test.arm}", *_value(test.on_policy, base), "", "", ""]
        rows.append(Row(measured, Mark("arm", *_numbers(test.on_policy)), "strong"))
        notes.insert(0, "The shaded band is what the A/B arm measured.")
    axis = Axis.around(rows, partial(number, scale=base), today=base)
    yield Table(caption, head, rows, axis, " ".join(notes))
    if test:
        yield _box_plot(test)


def _notes(review: Review, verdict: VerdictRow) -> Iterator[str]:
    if verdict.verdict == "unsupported":
        yield "It is unsupported: do not trust these numbers."
    if verdict.choice:
        yield f"Recommended here: {verdict.choice['reason']}"
    if verdict.evidence == "weights" and verdict.behaviour:
        yield str(verdict.behaviour["summary"])
    # Nobody misses Cascade-DR's stand-in, or an estimator for rewards of another level.
    omitted = where(review.omitted, policy=verdict.policy, metric=verdict.metric)
    other_level = (OF_THE_SLATE, *PI.not_for.values())
    missed = [row for row in omitted if row.estimator != "dr" and row.reason not in other_level]
    for reason in dict.fromkeys(row.reason for row in missed):
        names = "; ".join(_name(row.estimator) for row in where(missed, reason=reason))
        yield f"Left out ({names}): {reason}."


def _box_plot(test: ArmTest) -> Table:
    errors = {r.estimator: r.squared_errors for r in sorted(test.estimators, key=_trust_order)}
    quartiles = np.quantile(list(errors.values()), [0, 0.25, 0.5, 0.75, 1], axis=1).T
    top = math.ceil(math.log10(quartiles.max() or 1.0))
    logs = np.log10(np.maximum(quartiles, 10.0 ** (top - _DECADES)))
    bottom, rows = min(math.floor(logs.min()), top - 1), []
    for name, own, (least, lower, median, upper, most) in zip(errors, quartiles, logs, strict=True):
        cells = [_name(name), *(f"{error:.1e}".replace("-", "−") for error in (own[2], own[4]))]
        rows.append(Row(cells, Mark("plain", median, least, most, box=(lower, upper))))
    ticks = [(power, f"1e{power}".replace("-", "−")) for power in range(bottom, top + 1)]
    return Table(
        f"{test.policy}: squared error in {test.metric} against the arm, over {BOOTSTRAPS} "
        "resamples of the log",
        ["Method", "Median", "Worst"],
        rows,
        Axis(bottom - 0.2, top + 0.2, ticks),
        note="Further left is closer to the arm, on a log scale. A box holds the middle half.",
    )


def track_record(review: Review) -> Section:
    lead = (
        "What was said before each A/B test began, and what the test then measured. An arm is "
        "noisy too, so even a perfect estimate would miss it by a little. A comparison is too weak "
        f"to tell, and earns no credit, if its noise passes both {ERROR_OF_LIFT:.0%} of the "
        f"estimated lift and {ERROR_OF_VALUE:.0%} of today's value. A clear miss always counts."
    )
    primary = review.primary_metric
    said = sorted(review.forecasts, key=lambda row: (not row.current, row.metric != primary))
    blocks: list[Block] = []
    for metric, definition in dict.fromkeys((row.metric, row.definition) for row in said):
        blocks.append(_forecasts(where(said, metric=metric, definition=definition)))
    if review.decisions and not said:
        hint = "Evaluate a policy before its test, and give it the `arm` that runs it, with dates."
        blocks.append(f"No forecast has met its test yet. {hint}")
    for metric in review.metric_names:
        if scores := where(review.track_record, metric=metric):
            blocks.append(folded(_scores(scores), unless=not said and metric == primary))
    return Section("How often has it been right?", lead, blocks)


def _forecasts(found: list[Forecast]) -> Table:
    rows = []
    for row in found:
        test = words.days(row.test_nights[0], row.test_nights[-1])
        said = *words.amounts(_numbers(row.forecast), row.forecast_baseline), Badge(row.verdict)
        measured = words.amounts(_numbers(row.measured_lift), row.measured_baseline)
        rows.append(Row([row.policy, test, *said, *measured, _agreement(row)]))
    head = ["Policy", "Test", "Forecast", "95% interval", "Verdict then"]
    head += ["Measured", "95% interval", "With the test"]
    earlier = "" if found[0].current else ", as it was defined then"
    return Table(f"Forecasts of {found[0].metric}{earlier}", head, rows)


def _scores(found: list[Score]) -> Table:
    rows = []
    for row in sorted(found, key=_trust_order):
        counts = (
            row.decisive_agreed,
            row.decisive - row.decisive_agreed,
            row.comparisons - row.decisive,
        )
        cells = [
            _name(row.estimator),
            *(f"{n:,}" for n in counts),
            f"{row.same_sign} of {row.clear_lifts}" if row.clear_lifts else NONE,
            amount(row.mean_error, row.mean_on_policy, signed=True),
            amount(row.rmse, row.mean_on_policy),
            amount(row.rmse_beyond_arm_noise, row.mean_on_policy),
        ]
        rows.append(Row(cells, style="strong" if row.estimator == "recommended" else ""))
    head = ["Method", "Agreed", "Differed", "Too weak to tell", "Right direction"]
    head += ["Average miss", "Typical miss", "Net of arm noise"]
    note = (
        "Differed: the gap to the arm was more than noise, as it is by chance on 1 night in 20. "
        "Right direction counts the nights on which the arm showed a clear gain or loss. The "
        "typical miss is the root mean square."
    )
    policies = count(len({name for row in found for name in row.policies}), "policy", "policies")
    caption = f"{found[0].metric} on each night of a test, from {policies}"
    return Table(caption, head, rows, note=note)


def _numbers(row: Interval | EstimateRow) -> tuple[float, float, float]:
    return row.value, row.low, row.high


def _value(row: Interval | EstimateRow, scale: float, signed: bool = False) -> tuple[str, str]:
    return words.with_interval(*(number(x, scale, signed) for x in _numbers(row)))


def _agreement(row: AgainstArm | Forecast) -> Badge:
    return Badge("too weak to tell" if not row.decisive else "agrees" if row.agrees else "differs")


def _name(estimator: str) -> str:
    return _ESTIMATORS.get(estimator, estimator)


def _trust_order(row: AgainstArm | EstimateRow | Score) -> int:
    return [*_ESTIMATORS, row.estimator].index(row.estimator)
