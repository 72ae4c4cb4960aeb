"""How far the work has come, and how long the rest should take."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from typing import Literal, NamedTuple, Protocol

Clock = Callable[[], float]
State = Literal["done", "running", "waiting"]

NIGHT = {"extract": 0.6, "validate": 0.12, "fit": 0.1, "estimate": 0.12, "track": 0.06}
"""Each step's rough share of a night, which serves until that step has been timed."""
_START = 15.0  # seconds of a process's first extract that later ones may be spared


class Step(NamedTuple):
    night: str
    """Empty for a step that belongs to none."""
    name: str
    share: float = 1.0

    @property
    def label(self) -> str:
        return f"{self.night} {self.name}".lstrip()


def night_steps(days: Iterable[date], stored: bool = False) -> list[Step]:
    return [
        Step(str(day), name, share)
        for day in days
        for name, share in NIGHT.items()
        if name != "extract" or not stored
    ]


class Reading(NamedTuple):
    title: str
    fraction: float | None
    left: float | None
    """In seconds. Like `fraction`, None until there is something to go by."""
    night: str = ""
    steps: Sequence[tuple[str, State]] = ()
    detail: str = ""


class Gauge(Protocol):
    def read(self) -> Reading:
        """Called from the display's thread."""


class Count:
    def __init__(self, label: str, total: int, unit: str, clock: Clock = time.monotonic) -> None:
        self.label, self.total, self.unit, self.done = label, total, unit, 0
        self._clock = clock
        self._began = self._latest = clock()

    def advance(self, finished: int) -> None:
        self._latest = self._clock()
        self.done += finished

    def read(self) -> Reading:
        done = self.done
        title = f"{self.label}: {done:,} of {self.total:,} {self.unit}"
        if not done:
            return Reading(title, None, None)
        pace, since = (self._latest - self._began) / done, self._clock() - self._latest
        after = (self.total - done) * pace
        return Reading(title, done / self.total, max(after - since, after / 2))


class Run:
    def __init__(self, step: Step, began: float) -> None:
        self.step, self.began, self.detail = step, began, ""
        self.seconds: float | None = None


class Agenda:
    """Steps in order. Beginning one passes over those before it, as a blocked night does."""

    def __init__(self, steps: Sequence[Step], clock: Clock = time.monotonic) -> None:
        self._steps, self._clock = list(steps), clock
        self._places = {step.label: place for place, step in enumerate(steps)}
        self._nights = list(dict.fromkeys(step.night for step in steps if step.night))
        self._finished: dict[str, Run] = {}
        self._times: dict[str, list[float]] = {}
        self._current: Run | None = None

    @contextmanager
    def running(self, label: str) -> Iterator[Run]:
        """A step that was not announced leaves the display as it is."""
        if label not in self._places:
            yield Run(Step("", label), self._clock())
            return
        run = self._current = Run(self._steps[self._places[label]], self._clock())
        yield run
        run.seconds = self._clock() - run.began
        self._finished[label] = run
        self._times.setdefault(run.step.name, []).append(run.seconds)

    def summary(self, run: Run) -> str:
        """The line that a night leaves behind, if `run` was its last step."""
        steps = self._beside(run.step)
        if not run.step.night or steps[-1] != run.step:
            return ""
        runs = [self._finished[step.label] for step in steps if step.label in self._finished]
        times = ", ".join(f"{done.step.name} {done.seconds:.1f} s" for done in runs)
        return f"{run.step.night}: {times}"

    def read(self) -> Reading:
        run = self._current
        if run is None:
            return Reading("starting", None, None)
        step, place = run.step, self._places[run.step.label]
        spent = self._clock() - run.began if run.seconds is None else None
        fraction, left = self._forecast(place, spent)
        if not step.night:
            return Reading(step.name + run.detail, fraction, left)
        own: State = "done" if spent is None else "running"
        steps: list[tuple[str, State]] = [
            (other.name, own if at == place else "done" if at < place else "waiting")
            for other in self._beside(step)
            for at in [self._places[other.label]]
        ]
        title = f"night {self._nights.index(step.night) + 1} of {len(self._nights)}"
        return Reading(title, fraction, left, step.night, steps, run.detail.lstrip(", "))

    def _beside(self, step: Step) -> list[Step]:
        return [other for other in self._steps if other.night == step.night]

    def _forecast(self, place: int, spent: float | None) -> tuple[float | None, float | None]:
        # The first of each kind pays for starting Spark and for imports, so with two timings the
        # lower counts, and from then on the middle one of the latest three.
        usual = {
            name: sorted(latest)[(len(latest) - 1) // 2]
            for name, times in list(self._times.items())
            if (latest := times[-3:])
        }
        if not usual:
            return None, None
        shares = {step.name: step.share for step in self._steps}
        if len(self._times.get("extract", ())) == 1 and len(usual) > 1:
            first = usual.pop("extract")
            by_others = shares["extract"] * sum(usual.values()) / sum(shares[n] for n in usual)
            usual["extract"] = min(first, max(first - _START, by_others))
        pace = sum(usual.values()) / sum(shares[name] for name in usual)
        usual = {name: usual.get(name, pace * share) for name, share in shares.items()}
        step, part = self._steps[place], 1.0
        if spent is not None:  # a step that overruns is nine tenths done, and its like will overrun
            usual[step.name] = max(usual[step.name], spent / 0.9, 1e-9)
            part = spent / usual[step.name]
        later = self._steps[place + 1 :]
        left = (1 - part) * usual[step.name] + sum(usual[other.name] for other in later)
        undone = (1 - part) * step.share + sum(other.share for other in later)
        return 1 - undone / sum(other.share for other in self._steps), left
