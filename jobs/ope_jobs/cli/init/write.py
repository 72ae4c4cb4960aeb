"""The draft itself. Every guess that could give a wrong number is marked for the user."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from ope_jobs.base.text import fold
from ope_jobs.cli.init.survey import Survey
from ope_jobs.spark.files import local_path

_SLOT = ("slate_id", "timestamp", "position", "item")
_OUTCOME = r"revenue|gmv|purchase\w*|conver\w+|reward|dwell\w*|watch\w*|order\w*"
_MOST_CONTEXT = 20


def draft_config(path: str, clicks: str | None, candidates: str | None, folder: Path) -> str:
    """YAML whose relative paths start at `folder`."""
    log = Survey.of(path, "impressions")
    name = re.sub(r"[^A-Za-z0-9]+", "_", Path(log.location).name.split(".")[0]).strip("_")[:60]
    lines = [
        "# A draft by `ope init`. Read each line marked CHECK. `ope schema` lists every key.",
        f"name: {_quote(name or 'surface')}",
        "timezone: UTC  # CHECK: a slate belongs to the local day of its first impression",
    ]
    if log.part.dialect.format == "dsjson" or "_outcomes._a" in log.values:
        lines += [
            f"impressions: {{path: {_path(log, folder)}, format: dsjson}}",
            "policies:\n  flat: {kind: uniform}  # CHECK: add your candidates",
            "metrics:\n  reward: {reward: reward}  # minus the cost",
        ]
        return "\n".join(lines) + "\n"
    clicks = clicks or (None if "click" in log.roles else _neighbour(log, "click"))
    candidates = candidates or _neighbour(log, "candidate|catalog|items|scor")
    clicked = Survey.of(clicks, "clicks") if clicks else None
    pool = Survey.of(candidates, "candidates") if candidates else None
    scores = [n for n in pool.others if "score" in n.lower() and pool.numbers(n)] if pool else []
    lines += _impressions(log, folder)
    if clicked:
        lines += [*_source("clicks", clicked, _SLOT, folder), "  window: 30m  # CHECK"]
        lines += _lacking(clicked, ("slate_id", "timestamp"))
    elif "click" not in log.roles:
        lines.append("# clicks: {path: ..., window: 30m}  # CHECK: no clicks were found")
    if pool:
        lines += _source("candidates", pool, ("slate_id", "item"), folder)
        features = [name for name in pool.others if name not in scores][:_MOST_CONTEXT]
        lines.append(f"  features: {_list(features)}  # for the reward model")
    else:
        lines.append(
            "# candidates: {path: ...}  # CHECK: required; what each slate was chosen from"
        )
    lines += _policies(log, scores)
    lines += ["metrics:  # the first is the primary one", "  clicks: {reward: click}"]
    for table in filter(None, (log, clicked)):
        lines += [f"  {_quote(name)}: {{reward: {_quote(name)}}}" for name in _outcomes(table)]
    return "\n".join(lines) + "\n"


def _impressions(log: Survey, folder: Path) -> Iterator[str]:
    yield from _source("impressions", log, log.roles, folder)
    yield from _lacking(log, ("timestamp", "position", "item", "propensity"))
    kind = "conditional" if "slate_id" in log.roles else "marginal"
    yield "  # CHECK: conditional is P(item | the items above), prefix their running product,"
    yield "  # marginal P(item at this position), and slate P(the whole slate)."
    yield f"  propensity: {kind}"
    p, positions = (
        log.numbers(log.roles[r]) if r in log.roles else [] for r in ("propensity", "position")
    )
    if p and min(p) >= 1 and max(p) > 1:
        yield "  inverse: true  # CHECK: no value is below 1"
    yield f"  first_position: {0 if 0 in positions else 1}"
    # An outcome, an id or a list with a value a slot would mislead the reward model as context.
    context = [
        name
        for name in log.others
        if name not in _outcomes(log)
        and not log.is_list(name)
        and not re.search(r"(^|_)(id|propensity)$", fold(name))
    ]
    yield f"  context: {_list(context[:_MOST_CONTEXT])}  # CHECK: only what was known at the time"


def _policies(log: Survey, scores: list[str]) -> Iterator[str]:
    live = next((s for s in scores if re.search(r"live|prod|control|logg|current", s, re.I)), None)
    arms = sorted(set(log.values.get(log.roles.get("arm", ""), [])))
    yield "logging:" if len(arms) > 1 else "# logging:"
    if len(arms) > 1:
        control = next((arm for arm in arms if re.match(r"control|base|live", arm, re.I)), arms[0])
        yield f"  arm: {_quote(control)}  # CHECK: the rows to estimate from, of {_list(arms[:10])}"
    yield "  # Declaring the policy that made the log gives IIPS, exact support and a sharper gate."
    yield f"  # policy: {{kind: softmax, score: {_quote(live or 'score')}, temperature: 1}}"
    yield "policies:  # CHECK: each one's kind and temperature; add `arm:` to one that really ran"
    for score in scores:
        if score != live:
            yield f"  {_quote(score)}: {{kind: softmax, score: {_quote(score)}, temperature: 1}}"
    yield "  flat: {kind: uniform}"


def _source(section: str, table: Survey, roles: Iterable[str], folder: Path) -> Iterator[str]:
    yield f"{section}:"
    yield f"  path: {_path(table, folder)}"
    renamed = [role for role in roles if fold(table.roles.get(role, role)) != role]
    if renamed:
        pairs = ", ".join(f"{role}: {_quote(table.roles[role])}" for role in renamed)
        yield f"  columns: {{{pairs}}}  # CHECK: our name: yours"


def _lacking(table: Survey, roles: Iterable[str]) -> Iterator[str]:
    for role in roles:
        if role not in table.roles:
            yield f"  # CHECK: no column looks like the {role}. Add it to `columns`."


def _outcomes(table: Survey) -> list[str]:
    return [name for name in table.others if re.fullmatch(_OUTCOME, fold(name))]


def _neighbour(log: Survey, pattern: str) -> str | None:
    path = local_path(log.location)
    beside = sorted(path.parent.iterdir()) if path and path.parent.is_dir() else []
    found = (p for p in beside if p != path and p.suffix not in (".yaml", ".yml", ".md", ".py"))
    return next((str(p) for p in found if re.match(pattern, p.name, re.I)), None)


def _path(table: Survey, folder: Path) -> str:
    path = local_path(table.location)
    relative = os.path.relpath(path, folder) if path else table.location
    return _quote(table.location if relative.startswith("../../") else relative)


def _list(names: list[str]) -> str:
    return f"[{', '.join(map(_quote, names))}]"


def _quote(text: str) -> str:
    bare = re.fullmatch(r"[A-Za-z_/][\w./-]*", text) and text.lower() not in (
        "true",
        "false",
        "null",
    )
    return text if bare else json.dumps(text)
