"""A trend run for each policy: one step a day, and its standing over the latest window.

MLflow cannot change or remove a point. So new days are appended, and any other change to the
history writes the run anew from the stored nights.
"""

from collections import defaultdict
from collections.abc import Iterator
from statistics import fmean
from typing import TYPE_CHECKING

from filelock import FileLock

from ope_jobs.base.days import day_bounds
from ope_jobs.base.home import ope_home
from ope_jobs.config import Config
from ope_jobs.night.track.experiment import Experiment
from ope_jobs.night.track.leaderboard import STANDING, publish_leaderboard, standings_of
from ope_jobs.night.track.names import safe_name
from ope_jobs.night.track.registry import tag_model_versions
from ope_jobs.results.history import History
from ope_jobs.results.nightly import Point
from ope_jobs.store.nights import fingerprint

if TYPE_CHECKING:
    from mlflow.entities import Run

_POLICY = "ope.policy"
_HOLDS = "ope.holds"
"""`<number of points>:<their digest>`. It is absent while points are being written."""
_FIELDS = ("low", "high", "lift", "lift_low", "lift_high")


def track_trends(experiment: Experiment, config: Config, known: History) -> None:
    """Make the trend runs say what the store says. `known` may save reading it again."""
    client, key = experiment.client, experiment.key("trend")
    with FileLock(ope_home() / f"trend-{config.name}.lock"):
        history, points = History(config, keep=True), defaultdict(list)
        history = known if _tokens(known) == _tokens(history) else history
        for point in history.all_points():
            points[point.policy].append(point)
        assert history.latest is not None
        pool = history.window(history.latest)  # so that a backfill does not set the standing back
        standings = standings_of(pool)
        found, kept = experiment.live_runs(key), set()
        for policy in dict.fromkeys([*points, *standings]):
            own = [run for run in found if run.data.tags.get(_POLICY) == fingerprint(policy)]
            run = next((r for r in reversed(own) if _held(r, points[policy]) is not None), None)
            if run is None:
                tags = {_POLICY: fingerprint(policy)}
                run = experiment.create_run(key, experiment.title(f"{policy} (trend)"), tags)
            _extend(experiment, run, points[policy], config.timezone)
            tags = standings.get(policy, {}) | {"trend": policy, "surface": experiment.surface}
            _retag(experiment, run, tags)
            kept.add(run.info.run_id)
        for run in found:
            if run.info.run_id not in kept:
                client.delete_run(run.info.run_id)
        publish_leaderboard(experiment, config, standings)
        if config.mlflow.tag_model_versions:
            tag_model_versions(client, pool, standings)


def _tokens(history: History) -> list[str]:
    return [record.output.token for day in history.days if (record := history.record(day))]


def _held(run: "Run", points: list[Point]) -> int | None:
    """How many of the points the run holds, or None if it holds anything else."""
    size, _, digest = run.data.tags.get(_HOLDS, "0:").partition(":")
    return int(size) if digest == _digest(points[: int(size)]) else None


def _digest(points: list[Point]) -> str:
    return fingerprint([(p.day, p.metric, p.series, _values(p)) for p in points])


def _extend(experiment: Experiment, run: "Run", points: list[Point], timezone: str) -> None:
    held, run_id = _held(run, points), run.info.run_id
    if held == len(points):
        return
    if held is not None:
        experiment.client.delete_tag(run_id, _HOLDS)
    experiment.log(run_id, points=_steps(points, held or 0, timezone))
    experiment.client.set_terminated(run_id)
    first_day = str(points[0].day) if points else None
    experiment.log(
        run_id, tags={"first_day": first_day, _HOLDS: f"{len(points)}:{_digest(points)}"}
    )


def _retag(experiment: Experiment, run: "Run", tags: dict[str, str]) -> None:
    if not tags.items() <= run.data.tags.items():
        experiment.log(run.info.run_id, tags=tags)
    for name in (run.data.tags.keys() & {"rank", *STANDING}) - tags.keys():
        experiment.client.delete_tag(run.info.run_id, name)


def _steps(points: list[Point], start: int, timezone: str) -> Iterator[tuple[str, float, int, int]]:
    """The step counts days from the first night, and the time is that day's noon."""
    series: dict[str, list[str]] = defaultdict(list)
    for index, point in enumerate(points):
        seen = series[point.metric]
        if seen[-1:] != [point.series]:
            seen.append(point.series)
        if index >= start:
            step = (point.day - points[0].day).days
            noon = int(1000 * fmean(edge.timestamp() for edge in day_bounds(point.day, timezone)))
            for name, value in (_values(point) | {"series": len(seen)}).items():
                yield f"{safe_name(point.metric)}/{name}", value, noon, step


def _values(point: Point) -> dict[str, float]:
    estimate, test = point.estimate, point.against_arm
    values = point.values | {"logging": estimate.baseline}
    values |= {f"{estimate.estimator}_{field}": getattr(estimate, field) for field in _FIELDS}
    return dict(values | ({"on_policy": test.on_policy.value} if test else {}))
