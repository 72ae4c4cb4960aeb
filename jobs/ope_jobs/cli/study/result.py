"""A study's result: as study.json holds it, and as Markdown, which reads well in a terminal too."""

from collections.abc import Sequence
from typing import Final, TypedDict

from ope_core.simulate.accuracy import Accuracy, Errors, Figure, VerdictCounts
from ope_core.simulate.study import EXPERIMENTS

RATES: Final = ("false_better", "true_better", "unsupported", "cascade_rejected")


class Cell(Accuracy):
    """One point of an experiment."""

    structure: str
    value: float


class Study(TypedDict):
    format: int
    code: str
    generator: str
    paper_only: bool
    seeds: int
    first_seed: int
    accuracy: dict[str, Accuracy]
    production: dict[str, VerdictCounts]
    production_slates: int
    experiments: dict[str, list[Cell]]


def markdown(result: Study) -> str:
    parts = [f"{result['seeds']} seeds a setting. Brackets are 95% intervals over seeds."]
    if result["accuracy"]:
        parts += _accuracy(result["accuracy"])
    if result["production"]:
        parts.append(f"## Production logs of {result['production_slates']:,} slates")
        parts.append(_production(result["production"]))
    for name, cells in result["experiments"].items():
        names = [estimator for estimator in cells[0]["estimators"] if estimator != "cdr"]
        rows = [
            [cell["structure"], f"{cell['value']:g}"]
            + [_ratio(cell["estimators"][estimator]["relative_mse"]) for estimator in names]
            for cell in cells
        ]
        parts.append(f"## {name}, {result['generator']} generator: MSE / Cascade-DR's")
        parts.append(_table(["Rewards", EXPERIMENTS[name].label, *names], rows))
    return "\n\n".join(parts) + "\n"


def _accuracy(worlds: dict[str, Accuracy]) -> list[str]:
    seen = dict.fromkeys(name for summary in worlds.values() for name in summary["estimators"])
    names = [name for name in seen if name != "recommended"]
    headline, verdicts, others = [], [], []
    for world, summary in worlds.items():
        each = summary["estimators"]
        own = each["recommended"]
        figures = _ratio(own["relative_mse"]), _share(own["coverage"]), _ratio(own["width"])
        headline.append([world, *figures, _share(summary["lift_coverage"])])
        verdicts.append([world, *(_share(summary[rate]) for rate in RATES)])
        others.append(
            [world, *(_brief(each[name]) if name in each else "undefined" for name in names)]
        )
    return [
        "## recommended",
        _table(
            ["World", "MSE / the paper's Cascade-DR", "Coverage", "Width", "Coverage of the lift"],
            headline,
        ),
        "## Verdicts",
        _table(["World", *(rate.replace("_", " ") for rate in RATES)], verdicts),
        "## The other estimators: relative MSE and coverage",
        _table(["World", *names], others),
    ]


def _production(worlds: dict[str, VerdictCounts]) -> str:
    header = ["World", "Clear changes called", "Wrong", "Covered", "Width / A/B test's", "Error"]
    rows = [
        [
            world,
            f"{s['called']} of {s['clear']}",
            f"{s['wrong']} of {s['candidates']}",
            f"{s['covered']} of {s['judged']}" if s["judged"] else "none judged",
            "" if s["width"] is None else f"{s['width']:.2f}",
            "" if s["error"] is None else f"{100 * s['error']:.1f} points",
        ]
        for world, s in worlds.items()
    ]
    return _table(header, rows)


def _brief(estimator: Errors) -> str:
    ratio, coverage = f"{estimator['relative_mse']['value']:,.1f}", estimator["coverage"]
    return f"{ratio}, {coverage['value']:.0%}" if coverage else ratio


def _ratio(figure: Figure) -> str:
    return "{value:,.2f} [{low:,.2f}, {high:,.2f}]".format(**figure)


def _share(figure: Figure | None) -> str:
    if figure is None:
        return "no such run"
    return f"{figure['value']:.1%} [{100 * figure['low']:.1f}, {100 * figure['high']:.1f}]"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
