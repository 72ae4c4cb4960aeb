"""The paper's Algorithm 1: for each seed, draw a configuration and a log, and estimate."""

import zlib
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from ope_core.evaluation import evaluate
from ope_core.policies import PositionTable
from ope_core.simulate import paper
from ope_core.simulate.feed import Feed
from ope_core.simulate.ltr import Judgements
from ope_core.simulate.production_study import Call
from ope_core.simulate.world import Trial

PAPER_ESTIMATORS = ("ips", "iips", "rips", "cdr")
SLATE_SIZES = (3, 4, 5, 6, 7)
GENERATORS = {
    "text": paper.text_world,
    "code": paper.code_world,
    "mild": paper.mild_world,
    "null": paper.null_world,
    "blind": paper.text_world,
}


class Run(TypedDict, total=False):
    """One seed, as it is stored."""

    seed: int
    truth: float  # the target's value on the logged contexts
    estimates: dict[str, list[float]]  # value, low and high
    population: float  # this and the next four come with `recommended`
    lift: float
    lift_interval: list[float]
    verdict: str
    assumption: str
    calls: list[Call]  # all that a production world gives


@dataclass(frozen=True)
class Setting:
    """What is held fixed. The interaction function and whatever is None are drawn by seed."""

    world: str  # one of GENERATORS, "feed", "ltr" or "ltr-greedy"
    structure: str = "cascade"
    n: int = 1000
    slots: int | None = 5
    similarity: float | None = None
    recommended: bool = True  # False runs only the paper's four, several times faster

    @property
    def needs_judgements(self) -> bool:
        return self.world.startswith("ltr")

    @property
    def data_key(self) -> str:
        return f"{self.world}-{self.structure}-n{self.n}-L{self.slots}-s{self.similarity}"


@dataclass(frozen=True)
class Experiment:
    field: str
    values: tuple[float, ...]
    label: str

    def settings(self, world: str, recommended: bool) -> dict[tuple[str, float], Setting]:
        """A setting for each reward structure and value."""
        base = Setting(world, slots=5 if self.field == "n" else None, recommended=recommended)
        return {
            (structure, value): replace(base, structure=structure, **{self.field: value})  # type: ignore[arg-type]
            for structure in paper.STRUCTURES
            for value in self.values
        }


EXPERIMENTS = {
    "data-size": Experiment("n", (250, 500, 1000, 2000, 4000), "data size n"),
    "slate-size": Experiment("slots", SLATE_SIZES, "slate size L"),
    "similarity": Experiment("similarity", paper.SIMILARITIES, "policy similarity λ"),
}
ACCURACY = {
    "text-cascade": Setting("text"),
    "text-independent": Setting("text", "independent"),
    "feed": Setting("feed", n=4000),
    "ltr": Setting("ltr"),
    "mild": Setting("mild"),  # the text's cascade, with a logger that ignores the context
    "code": Setting("code"),
    "text-standard": Setting("text", "standard"),
    "ltr-greedy": Setting("ltr-greedy"),  # a deterministic target, too far for the weights
    "null": Setting("null"),  # all items are alike, so every lift is exactly 0
    "blind": Setting("blind"),  # the context and the scores are withheld from every model
}


def replicate(setting: Setting, seed: int, judgements: Judgements | None = None) -> Run:
    """One seed's truth and estimates. `cdr` is the paper's, with its in-sample trees."""
    rng = np.random.default_rng([seed, zlib.crc32(setting.data_key.encode())])
    trial = _trial(setting, rng, judgements)
    names = PAPER_ESTIMATORS + ("snrips", "recommended") * setting.recommended
    policies = {"target": trial.target}
    result = evaluate(trial.slates, policies, trial.logging, "paper", estimators=names)["target"]
    estimates = {name: [e.value, e.low, e.high] for name, e in result.items()}
    run = Run(seed=seed, truth=float(trial.value), estimates=estimates)
    if setting.recommended:
        value, logger = trial.population()
        run["population"] = float(value)
        run["lift"] = 0.0 if setting.world == "null" else float(value - logger)
        run["lift_interval"] = [result["recommended"].lift_low, result["recommended"].lift_high]
        run["verdict"], run["assumption"] = result.verdict, result.behaviour["assumption"]
    return run


def _trial(setting: Setting, rng: np.random.Generator, judgements: Judgements | None) -> Trial:
    slots = setting.slots or int(rng.choice(SLATE_SIZES))
    if setting.world == "feed":
        return Feed(rng).trial(setting.n, slots, rng)
    if setting.needs_judgements:
        assert judgements is not None
        return judgements.trial(setting.n, slots, rng, greedy=setting.world == "ltr-greedy")
    interaction, drawn = str(rng.choice(paper.INTERACTIONS)), float(rng.choice(paper.SIMILARITIES))
    world = GENERATORS[setting.world](slots, setting.structure, interaction, rng)
    trial = world.trial(setting.n, drawn if setting.similarity is None else setting.similarity, rng)
    return _blinded(trial) if setting.world == "blind" else trial


def _blinded(trial: Trial) -> Trial:
    """The same trial with no context and no scores, so that no model sees what policies prefer."""
    slates, tables = trial.slates, []
    for policy in (trial.target, trial.logging):
        first = policy.distribution(slates, slates.items[:, :0])
        assert first is not None
        tables.append(PositionTable(np.repeat(first[:, None], slates.n_slots, 1), repeats=True))
    return replace(trial, slates=slates.replace(context=None), target=tables[0], logging=tables[1])
