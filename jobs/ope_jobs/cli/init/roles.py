"""Which column plays which part: by its name where the rows agree, and else by the rows."""

import re

from ope_jobs.base.text import fold
from ope_jobs.cli.init import structure
from ope_jobs.cli.init.survey import Survey, leaf
from ope_jobs.read.listing import DATE_KEYS

Roles = dict[str, list[str]]
"""Our name: the column that stands for it, or the several that make an id."""
_OUTCOME = r"revenue|gmv|purchase\w*|conver\w+|reward|dwell\w*|watch\w*|order\w*"
_BY_NAME = ("timestamp", "position", "item", "propensity", "arm", "user", "click")
_OURS = ("marginal_propensity", "sample_weight", "keep_probability")


def log_roles(log: Survey, others: list[Survey]) -> Roles:
    """`others` are the clicks and the candidates. A slate's id is likely to be in them too."""
    roles, rows = _by_name(log, _BY_NAME), log.rows
    single = {role: names[0] for role, names in roles.items() if names[0] in rows}
    elsewhere = {fold(name) for table in others for name in table.columns}
    named, users = log.named("slate_id"), roles.get("user", [])

    def rank(name: str) -> tuple[bool, ...]:
        shared = fold(name) in elsewhere
        return (
            fold(name) != "slate_id",
            name in users,
            not shared,
            name not in named,
            not _is_id(name),
        )

    free = [name for name in [*unused(log, roles), *users] if name in rows]
    options = sorted((name for name in free if structure.could_be_id(rows[name])), key=rank)
    slot = single.get("position") or single.get("item")
    key = []
    if slot or any(names[0] in log.lists for names in roles.values()):
        likely = {*named, *(name for name in options if leaf(name) == "id")}.__contains__
        key = structure.slate_key(rows, options, slot, single.get("timestamp"), likely)
    if not key or key == users:
        # Of a large shuffled table, the sample may hold only one row of each slate.
        trusted = not slot or not log.is_whole or rows[slot].nunique() == 1
        key = [n for n in named if n in rows and (trusted or fold(n) == "slate_id")][:1] or key
    if key and slot:
        for role, test in (("position", structure.is_position), ("item", structure.is_item)):
            taken = {*key, *(name for names in roles.values() for name in names)}
            found = (name for name in options if name not in taken and test(rows, name, key))
            if role not in roles and (name := next(found, None)):
                roles[role] = [name]
    return ({"slate_id": key} if key else {}) | {r: roles[r] for r in _BY_NAME if r in roles}


def joined_roles(table: Survey, log: Survey, of_log: Roles) -> Roles:
    """The roles in the clicks or the candidates, whose ids must be the log's."""
    roles = _by_name(table, ("timestamp", "position", "click", *["ranker"] * bool(table.rankers)))
    for role in ("item", "user", "slate_id"):
        free, theirs = unused(table, roles), of_log.get(role, [])
        same = [next((n for n in free if leaf(n) == leaf(name)), "") for name in theirs]
        named = [name for name in table.named(role) if name in free]
        if role == "slate_id" and not theirs:
            continue
        if same and all(same) and not (named and fold(named[0]) == role):
            roles[role] = same
        elif len(theirs) == 1 and role != "user" and (name := _alike(table, free, log, theirs[0])):
            roles[role] = named[:1] if named and fold(named[0]) == role else [name]
        elif named and (role != "slate_id" or named[0] not in table.named("event_id")):
            roles[role] = named[:1]
    return roles | _by_name(table, ("event_id",), roles)


def context(log: Survey, roles: Roles) -> list[str]:
    """What describes the request. An outcome, an id or an item's own column would mislead."""
    rows, found = log.rows, []
    key, item = roles.get("slate_id"), [name for name in roles.get("item", []) if name in rows]
    for name in unused(log, roles):
        if name not in rows or name in outcomes(log, roles) or _is_id(name):
            continue
        distinct, is_text = rows[name].nunique(), structure.numbers(rows[name]) is None
        slates = len(rows.drop_duplicates(key))
        unique_text = is_text and distinct > 50 + slates / 2
        if not distinct or unique_text or structure.is_time(rows[name]):
            continue
        of_slate = structure.is_constant(rows, name, key) if key else None
        of_item = bool(item) and distinct > 1 and structure.is_constant(rows, name, item)
        if of_slate or (of_slate is None and not of_item):
            found.append(name)
    return found


def unused(table: Survey, roles: Roles) -> list[str]:
    taken = {name for names in roles.values() for name in names}
    known = (*DATE_KEYS, *_OURS, "year", "month", "hour")
    return [name for name in table.columns if name not in taken and fold(name) not in known]


def outcomes(table: Survey, roles: Roles) -> list[str]:
    alike = (name for name in unused(table, roles) if re.fullmatch(_OUTCOME, fold(name)))
    return [name for name in alike if not _is_id(name)]


def _by_name(table: Survey, wanted: tuple[str, ...], taken: Roles | None = None) -> Roles:
    roles: Roles = {}
    for role in wanted:
        free = unused(table, roles | (taken or {}))
        if names := [name for name in table.named(role) if name in free]:
            roles[role] = names[:1]
    return roles


def _is_id(name: str) -> bool:
    return bool(
        re.search(r"(^|_)(id|uuid|propensity)$", leaf(name)) or re.search(r"[a-z]I[dD]$", name)
    )


def _alike(table: Survey, names: list[str], log: Survey, theirs: str) -> str | None:
    """The column whose values are most nearly those of one of the log's."""
    known = set(log.values(theirs).dropna())

    def overlap(name: str) -> float:
        values = set(table.values(name).dropna())
        return len(values & known) / max(len(values | known), 1)

    best = max(names, key=overlap, default=None)
    return best if best and overlap(best) > 0.05 else None
