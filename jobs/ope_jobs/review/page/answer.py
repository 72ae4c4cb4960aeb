"""The first screen: the answer, how sure it is, and how often such answers have been right."""

from collections.abc import Iterator
from dataclasses import dataclass

from ope_jobs.base.documents import where
from ope_jobs.results.arms import ArmTest
from ope_jobs.results.document import VerdictRow
from ope_jobs.results.headline import Headline
from ope_jobs.review.decisions import ADVICE, Decision
from ope_jobs.review.document import Review
from ope_jobs.review.page import sentences
from ope_jobs.review.page.blocks import Badge
from ope_jobs.review.page.words import amount, count, day, days, lift_texts, percent, round_percent
from ope_jobs.review.settling import NOTABLY_UNSEEN, ToSettle
from ope_jobs.store.checks import failed

_CARDS = 6
_ALERTS = {
    "lift_shifts": "The lift shifted",
    "sample_ratio": "Uneven arms",
    "arms_in_logger": "Mixed arms",
}
_CHECKS = {
    "confirmed": "Confirmed by the check",
    "contradicts": "The check contradicts the model",
    "open": "The check is still open",
}
_MEANINGS = {
    "confirmed": "That shows the direction by itself, with no model of users.",
    "contradicts": "The model was further from that than chance allows, so the estimate has "
    "already moved towards the check.",
    "open": "That neither confirms the estimate nor contradicts the model.",
}


@dataclass(frozen=True)
class Card:
    policy: str
    advice: Badge
    lift: str
    """Empty where there is no number to trust."""
    metric: str
    interval: str
    check: tuple[Badge, str] | None
    reasons: list[str]


@dataclass(frozen=True)
class Top:
    name: str
    scope: str
    answer: str
    trust: str
    alerts: list[tuple[Badge, str]]
    cards: list[Card]
    notes: list[str]


def top(review: Review) -> Top:
    pooled, shown = where(review.nights, pooled=True), review.decisions[:_CARDS]
    scope = [
        days(review.from_, review.to),
        f"{len(pooled)} of {count(len(review.nights), 'night')}",
        f"{count(review.counts.get('slates', 0), review.unit)} logged",
    ]
    if review.baseline:
        scope.append(f"against “{review.baseline}”")
    notes = list(sentences.assumptions([_verdict(review, row) for row in shown]))
    if rest := len(review.decisions) - len(shown):
        notes.append(f"The next section also has the other {count(rest, 'policy', 'policies')}.")
    return Top(
        name=review.name,
        scope=" · ".join(scope),
        answer=_answer(review),
        trust=trust(review) if shown else "",
        alerts=list(_alerts(review)),
        cards=[card(review, row) for row in shown],
        notes=notes,
    )


def card(review: Review, row: Decision) -> Card:
    trusted = row.verdict != "unsupported"
    lift, interval = lift_texts(row.estimate) if trusted else ("", "")
    reasons = list(_reasons(review, row)) if trusted else row.reasons[:2]
    reasons += filter(None, [row.to_explore])
    check = None
    if row.check and trusted:
        measured, ends, status, by = sentences.check_cells(row)
        text = f"Measured by {by}: {measured}, 95% interval {ends}. {_MEANINGS[status]}"
        check = Badge(status, _CHECKS[status]), text
    elif row.estimate and not row.check and row.policy != review.baseline:
        check = Badge("warning", sentences.UNCHECKED), ""
    advice = Badge(row.advice, ADVICE[row.advice])
    return Card(row.policy, advice, lift, row.metric, interval, check, reasons)


def _verdict(review: Review, row: Decision) -> VerdictRow:
    return where(review.verdicts, policy=row.policy, metric=row.metric)[0]


def _answer(review: Review) -> str:
    decided = review.decisions
    worth = [f"“{row.policy}”" for row in where(decided, advice="test")]
    if not decided and where(review.nights, status="provisional"):
        return "Clicks are still coming in, so there is no verdict yet"
    if not decided:
        return "The log has faults on every night, so there is no verdict"
    if not worth:
        return "No policy has earned an A/B test so far"
    if len(worth) > 2:
        return f"{len(worth)} policies are worth an A/B test"
    return f"{' and '.join(worth)} {'is' if len(worth) == 1 else 'are'} worth an A/B test"


def trust(review: Review) -> str:
    """The track record in a sentence or two."""
    said = where(review.forecasts, metric=review.primary_metric, current=True)
    if trusted := [row for row in said if row.verdict != "unsupported"]:
        last, decisive = trusted[0], where(trusted, decisive=True)
        outcomes = _outcomes(len(trusted), len(decisive), len(where(decisive, agrees=True)))
        return (
            f"Track record of forecasts against their A/B tests: {outcomes}. "
            f"For “{last.policy}” the forecast was "
            f"{amount(last.forecast.value, last.forecast_baseline, True)}, and the test measured "
            f"{amount(last.measured_lift.value, last.measured_baseline, True)}."
        )
    rows = where(review.track_record, metric=review.primary_metric, estimator="recommended")
    if not rows:
        return "No A/B arm has checked these estimates yet, so they have no track record here."
    (row,) = rows
    outcomes = _outcomes(row.comparisons, row.decisive, row.decisive_agreed)
    text = f"Track record of nightly estimates against a real A/B arm: {outcomes}."
    if not row.clear_lifts:
        return f"{text} No night's arm showed a clear gain or loss."
    return f"{text} They called {row.same_sign} of {row.clear_lifts} clear gains or losses."


def _outcomes(comparisons: int, decisive: int, agreed: int) -> str:
    weak = comparisons - decisive
    return f"{agreed:,} agreed, {decisive - agreed:,} differed, {weak:,} too weak to tell"


def _alerts(review: Review) -> Iterator[tuple[Badge, str]]:
    if required := review.required:
        state, text = ("passed", "met") if required.met else ("failed", "not met")
        reasons = " ".join(required.reasons)
        yield Badge(state, f"Requirement {text}"), f"{required.policy}: {reasons}"
    for warning in review.warnings:
        yield Badge("failed", "Disagrees with A/B"), warning.message
    for status, why in (
        ("blocked", "Faults in the log rule out"),
        ("provisional", "Clicks could still come when these were read, so they do not count:"),
        ("missing", "Nothing is stored for"),
    ):
        if lost := [day(night.day) for night in where(review.nights, status=status)]:
            listed = ", ".join(lost if len(lost) <= 8 else [*lost[:8], "…"])
            label = f"{count(len(lost), 'night')} {status}"
            yield Badge("warning", label), f"{why} {listed}."
    for name, label in _ALERTS.items():
        found = where(review.checks, passed=False, name=name)
        for message in list(dict.fromkeys(str(check.message) for check in found))[:3]:
            yield Badge("warning", label), message


def _reasons(review: Review, row: Decision) -> Iterator[str]:
    if row.outdated:
        yield row.outdated
    if row.estimate:
        yield _reading(row, row.estimate, len(review.decisions))
    yield from _evidence(_verdict(review, row))
    yield from map(sentences.guardrail_text, where(review.guardrails, policy=row.policy))
    if row.to_settle:
        yield _waiting(row.to_settle)
    for test in where(review.against_arm, policy=row.policy, metric=row.metric):
        yield _arm(test)
    of_policy = where(review.segments, policy=row.policy, metric=row.metric)
    if hurt := where(of_policy, verdict="worse") if row.verdict != "worse" else []:
        yield "Worse for " + ", ".join(f"{s.segment} {s.value}" for s in hurt[:3]) + "."
    if row.nights < (pooled := len(where(review.nights, pooled=True))):
        left_out = where(review.policies, policy=row.policy)[0].left_out
        why = " ".join(text for text in left_out if text not in row.reasons)
        yield f"It rests on {row.nights} of the {pooled} nights. {why}".strip()
    if warned := len(where(failed(review.checks), policy=row.policy)):
        yield f"The gate has {count(warned, 'warning')} about it."


def _reading(row: Decision, estimate: Headline, policies: int) -> str:
    low, high = estimate.lift_low, estimate.lift_high
    if row.verdict != "inconclusive":
        move = "gain" if low > 0 else "loss"
        if (low > 0) == (row.verdict == "better"):
            return f"The {move} in {row.metric} is larger than the noise."
        move = "rise" if low > 0 else "fall"
        return f"The {move} in {row.metric}, where lower is better, is larger than the noise."
    if low == high == 0:
        return "On this traffic it is the same as today's policy."
    if low > 0 or high < 0:
        among = f"among {policies} policies read" if policies > 1 else "read"
        return f"Too close to call: {among} every night, one may look like this by luck."
    return "The log cannot tell a gain from a loss."


def _evidence(row: VerdictRow) -> Iterator[str]:
    """The first reason restates the interval, and the others qualify it."""
    yield from (reason for reason in dict.fromkeys(row.reasons[1:]) if reason != row.assumed)
    if row.unseen and row.unseen >= NOTABLY_UNSEEN and row.break_even is not None:
        share = percent(row.unseen, False)
        even = f"It breaks even if they earn {row.break_even:.2g} times the usual."
        if row.break_even <= 0:
            even = "Its lift stays above 0 even if they earn nothing."
        yield f"{share} of its exposure is on items that the log hardly shows. {even}"


def _waiting(to_settle: ToSettle) -> str:
    said = [f"A lift of {percent(to_settle.detectable_lift, False)} would likely show already."]
    if needs := [row for row in reversed(to_settle.lifts) if row.more_nights]:
        first, *smaller = needs
        nights = count(first.more_nights, "more night")
        others = "".join(f"; {round_percent(r.lift)}, about {r.more_nights:,}" for r in smaller)
        said.append(f"To settle one of {round_percent(first.lift)} takes about {nights}{others}.")
    least = to_settle.smallest
    when = f", after {count(least.more_nights, 'more night')}" if least.more_nights else ""
    said.append(
        f"The {to_settle.window} days that are pooled settle {percent(least.lift, False)} at best"
        f"{when}. A smaller lift needs more exploration, or longer `review.windows`."
    )
    return " ".join(said)


def _arm(test: ArmTest) -> str:
    measured = amount(test.measured_lift.value, test.baseline, signed=True)
    if not test.main.decisive:
        return f"Its A/B arm measured {measured}, too roughly to test the estimate."
    fit = "agrees with it" if test.main.agrees else "differs from it by more than noise"
    return f"Its A/B arm measured {measured}, and the estimate {fit}."
