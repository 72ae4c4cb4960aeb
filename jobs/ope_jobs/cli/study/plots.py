"""The paper's plots: each estimator's MSE over Cascade-DR's, for one experiment and structure."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullLocator

from ope_core.simulate.paper import STRUCTURES
from ope_core.simulate.study import EXPERIMENTS
from ope_jobs.cli.study.result import Cell

# Okabe and Ito's colours, each with its own marker for print.
STYLES = {
    "ips": ("IPS", "#D55E00", "o"),
    "iips": ("IIPS", "#56B4E9", "s"),
    "rips": ("RIPS", "#E69F00", "^"),
    "cdr": ("Cascade-DR", "#000000", ""),
    "recommended": ("recommended", "#009E73", "D"),
}


def draw(name: str, generator: str, cells: list[Cell], folder: Path) -> list[Path]:
    """One PNG for each reward structure. Bands are 95% intervals over seeds."""
    experiment, paths = EXPERIMENTS[name], []
    for structure in STRUCTURES:
        line = [cell for cell in cells if cell["structure"] == structure]
        x = [cell["value"] for cell in line]
        figure = Figure(figsize=(5.6, 4.2), dpi=130, layout="constrained")
        axes = figure.subplots()
        for estimator, (label, colour, marker) in STYLES.items():
            if estimator in line[0]["estimators"]:
                ratios = [cell["estimators"][estimator]["relative_mse"] for cell in line]
                value, low, high = zip(
                    *((r["value"], r["low"], r["high"]) for r in ratios), strict=True
                )
                axes.plot(x, value, label=label, color=colour, marker=marker)
                axes.fill_between(x, low, high, color=colour, alpha=0.13, linewidth=0)
        axes.set(xlabel=experiment.label, ylabel="MSE / Cascade-DR's (lower is better)")
        axes.set(yscale="log", xscale="log" if experiment.varies == "n" else "linear")
        axes.set_title(f"{structure} rewards, {generator} generator, {line[0]['seeds']} seeds")
        axes.set_xticks(x, [f"{value:g}" for value in x])
        bottom, top = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1,) if top > 300 * bottom else (1, 2, 5)))
        axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_minor_locator(NullLocator())
        axes.grid(alpha=0.25)
        figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize=8)
        paths.append(folder / f"{generator}-{name}-{structure}.png")
        figure.savefig(paths[-1])
    return paths
