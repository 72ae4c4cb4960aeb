"""Better, worse, inconclusive or unsupported, and why."""

from typing import Literal

from ope_core.inference.jackknife import LEVEL, Jackknife, Uncertain
from ope_core.inference.sequential import Look
from ope_core.inference.tally import Tally

Verdict = Literal["better", "worse", "inconclusive", "unsupported"]

ROUNDING = 0.005  # root mean square of w − 1 that rounded propensities can explain


def judge(
    jackknife: Jackknife,
    found: Uncertain | None,
    unsupported: tuple[str, ...],
    comparisons: int,
    look: Look,
) -> tuple[Verdict, tuple[str, ...]]:
    """The verdict on the paired lift, at a level that Bonferroni's rule shares among candidates.

    `unsupported` holds the reasons, if any, for which the log cannot speak for the policy.
    """
    if unsupported:
        return "unsupported", (*unsupported, "Its numbers are shown but are not to be trusted.")
    if found is None:
        return "unsupported", ("The log gives this policy no importance weights.",)
    if _is_the_logger(jackknife.tally):
        return "inconclusive", ("On these slates it is the logging policy, so it has no lift.",)

    low, high = jackknife.interval(found.lift, look.level((1 - LEVEL) / comparisons))
    lift, base = found.lift.centre, float(jackknife.logged[0])
    relative = f" ({lift / base:+.1%})" if base > 0 else ""
    allowances = [f"{comparisons} candidates"] * (comparisons > 1)
    allowances += [f"being read every night (night {look.number}, horizon {look.horizon})"] * bool(
        look.horizon
    )
    widened = f", widened for {' and for '.join(allowances)}," if allowances else ""
    verdict: Verdict = "better" if low > 0 else "worse" if high < 0 else "inconclusive"
    reading = {
        "better": "all of it above 0",
        "worse": "all of it below 0",
        "inconclusive": "so the log cannot tell a gain from a loss",
    }[verdict]
    reasons = [
        f"The lift over the logging policy is {lift:+.3g}{relative}. Its {LEVEL:.0%} "
        f"interval{widened} runs from {low:+.3g} to {high:+.3g}, {reading}."
    ]
    if not jackknife.tally.total("size"):
        reasons.append("The log holds no reward at all.")
    return verdict, (*reasons, *found.notes)


def _is_the_logger(tally: Tally) -> bool:
    gaps = [tally.total(name) for name in tally.sums if name.endswith("/gap") and name in tally]
    return bool(gaps) and all(gap <= ROUNDING**2 * tally.total("square") for gap in gaps)
