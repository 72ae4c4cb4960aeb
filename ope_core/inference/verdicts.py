"""Better, worse, inconclusive or unsupported, and why."""

from dataclasses import dataclass
from typing import Literal

from ope_core.data.metrics import SIGN, Better
from ope_core.inference.jackknife import LEVEL, Jackknife, Uncertain
from ope_core.inference.sequential import ONCE, Look
from ope_core.inference.tally import Tally

Verdict = Literal["better", "worse", "inconclusive", "unsupported"]

_ROUNDING = 0.005  # root mean square of w − 1 that rounded propensities can explain
GREEDIER = 1.5  # the odds of repeating its first item, over the logger's, that draw the warning
EXPLORING = (
    "The gain may be only the cost of exploring: this policy explores less than the logger, and a "
    "worse ranker can win that way. Add the live ranker without exploration as a policy, and name "
    "it as `baseline`."
)


@dataclass(frozen=True)
class Rules:
    """What a verdict is held to.

    comparisons: the policies among which Bonferroni's rule shares the error.
    accept: the weakest evidence on which it may rest.
    """

    comparisons: int = 1
    look: Look = ONCE
    accept: str = "exposure"
    better: Better = "higher"


def judge(
    jackknife: Jackknife, found: Uncertain | None, unsupported: tuple[str, ...], rules: Rules
) -> tuple[Verdict, tuple[str, ...]]:
    """The verdict on the lift over the baseline if the tally holds one, and else over the logger.

    `unsupported` holds the reasons, if any, for which the log cannot speak for the policy.
    """
    comparisons, look, better = rules.comparisons, rules.look, rules.better
    baseline = "baseline/slates" in jackknife.tally
    if unsupported:
        return "unsupported", (*unsupported, "Its numbers are shown but are not to be trusted.")
    if found is None:
        return "unsupported", ("The log gives this policy no importance weights.",)
    over = "the baseline" if baseline else "the logging policy"
    if is_the_baseline(jackknife.tally) if baseline else is_the_logger(jackknife.tally):
        return "inconclusive", (f"On these slates it is {over}, so it has no lift.",)

    low, high = jackknife.interval(found.lift, look.level((1 - LEVEL) / comparisons))
    lift, base = found.lift.centre, found.value.centre - found.lift.centre
    relative = f" ({lift / base:+.1%})" if base > 0 else ""
    allowances = [f"{comparisons} candidates"] if comparisons > 1 else []
    if look.horizon:
        allowances.append(f"being read every night (night {look.number}, horizon {look.horizon})")
    widened = f", widened for {' and for '.join(allowances)}," if allowances else ""
    verdict: Verdict = "inconclusive"
    reading = "so the log cannot tell a gain from a loss"
    if low > 0 or high < 0:
        verdict = "better" if SIGN[better] * low > 0 else "worse"
        reading = f"all of it {'above' if low > 0 else 'below'} 0"
        if better == "lower":
            reading += ", where lower is better"
    reasons = [
        f"The lift over {over} is {lift:+.3g}{relative}. Its {LEVEL:.0%} "
        f"interval{widened} runs from {low:+.3g} to {high:+.3g}, {reading}."
    ]
    if not jackknife.tally.total("size"):
        reasons.append("The log holds no reward at all.")
    if verdict == "better" and not baseline and _explores_less(jackknife.tally):
        reasons.append(EXPLORING)
    return verdict, (*reasons, *found.notes)


def is_the_baseline(tally: Tally) -> bool:
    """Whether a policy's sums are those of the baseline that its tally holds.

    Sums of lifts do not count, as the baseline's are over the logger.
    """
    own = [name for name in tally.sums if not name.startswith("baseline/") and "lift/" not in name]
    return all(tally.alike(name, f"baseline/{name}") for name in own)


def _explores_less(tally: Tally) -> bool:
    if "certainty" not in tally.sums:
        return False
    slates, policy, logger = tally.with_partial_sums().total("certainty")
    return bool(
        policy * (slates - logger) > GREEDIER * logger * (slates - policy) + 1e-6 * slates**2
    )


def is_the_logger(tally: Tally) -> bool:
    gaps = [tally.total(name) for name in tally.sums if name.endswith("/gap") and name in tally]
    return bool(gaps) and all(gap <= _ROUNDING**2 * tally.total("square") for gap in gaps)
