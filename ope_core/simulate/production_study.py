"""How often `evaluate` answers in a production world, how sharply, and how often wrongly."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, TypedDict

import numpy as np

from ope_core.evaluation import evaluate
from ope_core.inference.jackknife import Z
from ope_core.simulate.production import CLEAR, WORLDS


@dataclass(frozen=True)
class ProductionSetting:
    world: str
    n: int

    recommended: ClassVar = True
    needs_judgements: ClassVar = False

    @property
    def data_key(self) -> str:
        return f"production-{self.world}-n{self.n}"


class Call(TypedDict):
    """One candidate's true and estimated lift, as shares of the baseline's true value."""

    policy: str
    truth: float
    lift: float
    low: float
    high: float
    ab_test: float  # the half-width of a 50/50 A/B test on as many slates
    verdict: str
    evidence: str


class Summary(TypedDict):
    """Counts of candidates. The last two are medians over the judged ones that are no trap."""

    candidates: int
    clear: int
    called: int  # of the clear changes, rightly
    wrong: int
    judged: int
    covered: int  # of the judged
    width: float | None  # over an A/B test's
    error: float | None  # |estimate − truth| of the lift


def calls(setting: ProductionSetting, seed: int) -> list[Call]:
    """A logger that does not randomise is evaluated under `accept="model"`."""
    world = replace(WORLDS[setting.world], n=setting.n)
    log = world.log(np.random.default_rng([seed, zlib.crc32(setting.data_key.encode())]))
    results = evaluate(
        log.slates,
        log.policies,
        log.logging,
        estimators=["recommended"],
        baseline="live",
        accept="model" if log.logging.is_fixed else "exposure",
    )
    base, totals = log.values["live"], log.slates.rewards["reward"].sum(axis=1)
    return [
        Call(
            policy=name,
            truth=log.values[name] / base - 1,
            lift=result["recommended"].lift / base,
            low=result["recommended"].lift_low / base,
            high=result["recommended"].lift_high / base,
            ab_test=float(Z * 2 * totals.std() / setting.n**0.5 / base),
            verdict=result.verdict,
            evidence=result.evidence,
        )
        for name, result in results.items()
        if name != "live"
    ]


def summarise_calls(found: Sequence[Call]) -> Summary:
    def right(call: Call) -> bool:
        return call["verdict"] == ("better" if call["truth"] > 0 else "worse")

    def median(values: list[float]) -> float | None:
        return float(np.median(values)) if values else None

    clear = [call for call in found if call["policy"] in CLEAR]
    judged = [call for call in found if call["verdict"] != "unsupported"]
    plain = [call for call in judged if call["policy"] != "baited" and call["ab_test"]]
    return Summary(
        candidates=len(found),
        clear=len(clear),
        called=sum(map(right, clear)),
        wrong=sum(call["verdict"] != "inconclusive" and not right(call) for call in judged),
        judged=len(judged),
        covered=sum(bool(call["low"] <= call["truth"] <= call["high"]) for call in judged),
        width=median([(call["high"] - call["low"]) / 2 / call["ab_test"] for call in plain]),
        error=median([abs(call["lift"] - call["truth"]) for call in plain]),
    )
