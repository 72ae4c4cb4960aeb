"""The draft itself. Every guess that could give a wrong number is marked for the user."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ope_jobs.base.errors import InputError
from ope_jobs.base.text import fold
from ope_jobs.cli.init import structure
from ope_jobs.cli.init.roles import Roles, context, joined_roles, log_roles, outcomes, unused
from ope_jobs.cli.init.survey import Survey, leaf
from ope_jobs.spark.files import local_path

_MOST_CONTEXT = 20
_LIVE = "live|prod|control|logg|current"


def draft_config(
    path: str, clicks: str | None, candidates: str | None, folder: Path, lists: str | None = None
) -> str:
    """YAML whose relative paths start at `folder`."""
    log = Survey.of(path, "impressions")
    name = re.sub(r"[^A-Za-z0-9]+", "_", Path(log.location).name.split(".")[0]).strip("_")[:60]
    lines = [
        "# A draft by `ope init`. Read each line marked CHECK. `ope schema` lists every key.",
        f"name: {_quote(name or 'surface')}",
        "timezone: UTC  # CHECK: a slate belongs to the local day of its first impression",
    ]
    if log.is_dsjson:
        lines += [
            f"impressions: {{path: {_path(log, folder)}, format: dsjson}}",
            "policies:\n  flat: {kind: uniform}  # CHECK: add your candidates",
            "metrics:\n  reward: {reward: reward}  # minus the cost",
        ]
        return "\n".join(lines) + "\n"
    clicks = clicks or (None if log.named("click") else _neighbour(log, "click"))
    candidates = candidates or _neighbour(log, "candidate|catalog|items|scor")
    clicked = Survey.of(clicks, "clicks") if clicks else None
    pool = Survey.of(candidates, "candidates") if candidates else None
    listed = _lists(log, lists)
    if pool and pool.rankers:
        listed, pool = listed or pool, None
    roles = log_roles(log, [table for table in (clicked, pool, listed) if table])
    lines += _impressions(log, roles, folder, has_lists=listed is not None)
    rewards, scores = outcomes(log, roles), []
    if clicked:
        of_clicks = joined_roles(clicked, log, roles)
        lines += _clicks(clicked, of_clicks, roles, folder)
        rewards += outcomes(clicked, of_clicks)
    elif "click" not in roles:
        lines.append("# clicks: {path: ..., window: 30m}  # CHECK: no clicks were found")
    if pool:
        of_pool = joined_roles(pool, log, roles)
        rest = unused(pool, of_pool)
        scores = [n for n in rest if "score" in n.lower() and _numbers(pool, [n])]
        lines += _source("candidates", pool, _only(of_pool, "slate_id", "item"), folder)
        features = [name for name in rest if name not in scores][:_MOST_CONTEXT]
        lines.append(f"  features: {_list(features)}  # for the reward model")
    elif not listed:
        lines.append(
            "# candidates: {path: ...}  # CHECK: required; what each slate was chosen from"
        )
    arms = sorted(set(log.values(roles["arm"][0]).dropna())) if "arm" in roles else []
    if listed:
        of_lists = _only(joined_roles(listed, log, roles), "slate_id", "ranker", "position", "item")
        lines += _source("lists", listed, of_lists, folder)
        lines += _lacking(of_lists, ("slate_id", "item"))
    lines += _list_policies(listed.rankers) if listed else _policies(arms, scores)
    lines += ["metrics:  # the first is the primary one", "  clicks: {reward: click}"]
    lines += [f"  {_quote(name)}: {{reward: {_quote(name)}}}" for name in dict.fromkeys(rewards)]
    return "\n".join(lines) + "\n"


def _lists(log: Survey, given: str | None) -> Survey | None:
    path = given or _neighbour(log, r"(\w+_)?lists|rankings|shadow")
    table = Survey.of(path, "lists") if path else None
    if given and table and not table.rankers:
        raise InputError(f"{given}: no column names the ranker of each list. Call it `ranker`.")
    return table if table and table.rankers else None


def _impressions(log: Survey, roles: Roles, folder: Path, has_lists: bool) -> Iterator[str]:
    p, positions = (_numbers(log, roles.get(role, [])) for role in ("propensity", "position"))
    formula = _as_probability(leaf(roles["propensity"][0]), p) if p else None
    computed = {"propensity": _sql(log, roles["propensity"][0], formula)} if formula else {}
    yield from _source("impressions", log, roles, folder, computed)
    listed = roles.get("item", [""])[0] in log.lists
    yield from _lacking(roles, ("timestamp", *["position"] * (not listed), "item"))
    key = roles.get("slate_id")
    if not key:
        yield "  # CHECK: no column looks like the slate_id, so this drafts a slot-level log: each"
        yield "  # row stands alone, and values are per slot. If rows share a request, add its id"
        yield "  # to `columns`."
    if has_lists:
        yield "  propensity: recomputed  # from the lists, and the shares in `logging.policy`"
    else:
        yield from _propensity(roles, [] if formula else p)
    position = roles.get("position", [""])[0]
    if key and position in log.rows and structure.carries_on(log.rows, position, key):
        yield "  first_position: any  # CHECK: many slates start further down, as later pages do"
    else:
        yield f"  first_position: {0 if 0 in positions else 1}"
    names = _list(context(log, roles)[:_MOST_CONTEXT])
    yield f"  context: {names}  # CHECK: only what was known at the time"


def _propensity(roles: Roles, p: list[float]) -> Iterator[str]:
    yield from _lacking(roles, ["propensity"])
    yield "  # CHECK: conditional is P(item | the items above), prefix their running product,"
    yield "  # marginal P(item at this position), and slate P(the whole slate)."
    yield f"  propensity: {'conditional' if 'slate_id' in roles else 'marginal'}"
    if p and min(p) >= 1 and max(p) > 1:
        yield "  inverse: true  # CHECK: no value is below 1"
    elif p and max(p) > 1:
        yield "  # CHECK: some are above 1. Percentages and logarithms need `sql` in `columns`."


def _as_probability(name: str, p: list[float]) -> str | None:
    """SQL that makes probabilities of the values, with {} for the column."""
    if min(p) < 0 and max(p) <= 0:
        return "exp({})"
    if "log" in name and min(p) >= 0 and (max(p) > 1 or "neg" in name):
        return "exp(-{})"
    return "cast({} as double) / 100" if re.search("pct|percent", name) and max(p) > 1 else None


def _sql(table: Survey, name: str, formula: str) -> str:
    steps = [name] if name in table.top_level else name.split(".")
    column = ".".join(s if s.isidentifier() else "`" + s.replace("`", "``") + "`" for s in steps)
    listed = f"transform({column}, p -> {formula.format('p')})"
    return f"{{sql: {json.dumps(listed if name in table.lists else formula.format(column))}}}"


def _clicks(table: Survey, roles: Roles, of_log: Roles, folder: Path) -> Iterator[str]:
    by_user = "slate_id" not in roles and "user" in roles.keys() & of_log.keys()
    link = "user" if by_user else "slate_id"
    wanted = _only(roles, link, "timestamp", "position", "item", "click", "event_id")
    yield from _source("clicks", table, wanted, folder)
    yield "  window: 30m  # CHECK"
    if by_user:
        yield "  # CHECK: with no slate_id, a click goes to the user's latest view of its item."
    yield from _lacking(roles, (link, "timestamp"))


def _list_policies(rankers: Sequence[str]) -> Iterator[str]:
    live = next((name for name in rankers if re.search(_LIVE, name, re.I)), rankers[0])
    yield "logging:\n  policy:\n    kind: mixture"
    yield "    # CHECK: put in the share of requests that your server gives each list, and remove"
    yield "    # those that it never serves. `ope check` counts what was shown."
    yield "    of:"
    for name in rankers:
        yield f"      - {{kind: list, ranker: {_quote(name)}, weight: {1 / len(rankers):.3g}}}"
    yield f"baseline: {_quote(live)}  # CHECK: the live ranker, which lifts are against"
    yield "policies:"
    yield from (f"  {_quote(name)}: {{kind: list, ranker: {_quote(name)}}}" for name in rankers)


def _policies(arms: list[str], scores: list[str]) -> Iterator[str]:
    live = next((s for s in scores if re.search(_LIVE, s, re.I)), None)
    yield "logging:" if len(arms) > 1 else "# logging:"
    if len(arms) > 1:
        control = next((arm for arm in arms if re.match(r"control|base|live", arm, re.I)), arms[0])
        yield f"  arm: {_quote(control)}  # CHECK: the rows to estimate from, of {_list(arms[:10])}"
    yield "  # Declaring the policy that made the log gives IIPS, exact support and a sharper gate."
    yield f"  # policy: {{kind: softmax, score: {_quote(live or 'score')}, temperature: 1}}"
    if live:
        yield "# CHECK: lifts are against the live ranker without its exploration. Any policy can"
        yield "# beat the logged traffic just by exploring less."
        yield "baseline: live"
    yield "policies:  # CHECK: each one's kind and temperature; add `arm:` to one that really ran"
    if live:
        yield f"  live: {{kind: greedy, score: {_quote(live)}}}"
    kind = "greedy" if live else "softmax, temperature: 1"  # like is compared with like
    for score in scores:
        if score != live:
            yield f"  {_quote(score)}: {{kind: {kind}, score: {_quote(score)}}}"
    yield "  flat: {kind: uniform}"


def _source(
    section: str, table: Survey, roles: Roles, folder: Path, computed: dict[str, str] | None = None
) -> Iterator[str]:
    yield f"{section}:"
    yield f"  path: {_path(table, folder)}"
    mapped = {
        role: _quote(names[0]) if len(names) == 1 else _list(names)
        for role, names in roles.items()
        if [*map(fold, names)] != [role] or role == "event_id"
    } | (computed or {})
    if mapped:
        pairs = ", ".join(f"{role}: {theirs}" for role, theirs in mapped.items())
        yield f"  columns: {{{pairs}}}  # CHECK: our name: yours"


def _only(roles: Roles, *wanted: str) -> Roles:
    return {role: roles[role] for role in wanted if role in roles}


def _lacking(roles: Roles, wanted: Iterable[str]) -> Iterator[str]:
    for role in wanted:
        if role not in roles:
            yield f"  # CHECK: no column looks like the {role}. Add it to `columns`."


def _numbers(table: Survey, names: list[str]) -> list[float]:
    found = structure.numbers(table.values(names[0])) if names else None
    return [] if found is None else found.tolist()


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
