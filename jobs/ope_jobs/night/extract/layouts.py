"""Work out from the sources' columns what the stored slates will hold, and where it comes from."""

from functools import reduce

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from ope_jobs.base.errors import InputError
from ope_jobs.base.layout import Layout
from ope_jobs.config import Config
from ope_jobs.read.columns import find, is_list, missing
from ope_jobs.read.failures import explained
from ope_jobs.read.parts import Part
from ope_jobs.read.samples import categories
from ope_jobs.read.select import Want, select


def layout_of(config: Config, parts: dict[str, list[Part]]) -> Layout:
    log, candidates = parts["impressions"][0], parts.get("candidates", [None])[0]
    clicks = [part for section in config.click_sources for part in parts[section]]
    slot_level = find(log, "slate_id") is None
    if slot_level and (clicks or config.impressions.kind not in ("marginal", "recomputed")):
        raise InputError(
            f"{missing(log, 'slate_id')} A log without it is slot-level, which needs "
            "`propensity: marginal` and its rewards in the same rows."
        )
    if slot_level and config.impressions.first_position == "any":
        raise InputError(f"{missing(log, 'slate_id')} `first_position: any` needs whole slates.")
    listed = candidates is not None and find(candidates, "slate_id") is not None
    if config.lists and candidates and not listed:
        raise InputError(
            f"{missing(candidates, 'slate_id')} Beside `lists`, give a catalogue as `items`."
        )
    listed = listed or config.lists is not None
    if listed and slot_level:
        raise InputError(f"{missing(log, 'slate_id')} The candidates are listed by it.")
    of_users = config.user_features
    context = _categories(parts["impressions"], [n for n in config.context if n not in of_users])
    context += _categories(parts["users"], of_users) if of_users else []
    features = []
    for section, names in (
        ("candidates", config.own_candidate_columns),
        ("items", config.item_features),
    ):
        if section in parts:
            unsure = [name for name in names if name not in config.scores]
            features += _categories(parts[section], unsure)
    click_rewards = [name for name in config.rewards if _from_clicks(name, parts, config)]
    own = [name for name in config.rewards if name not in click_rewards]
    totals = [name for name in own if _is_total(log, name)]
    _check_levels(config, log, [*totals, *(name for name in click_rewards if name != "click")])
    return Layout(
        columns=config.stored_columns,
        categorical={"context": context, "candidate": features},
        click_rewards=click_rewards,
        by_user=[s for s in config.click_sources if _goes_by_user(parts[s], log)],
        totals=totals,
        candidates="listed" if listed else "catalogue" if candidates else "shown",
        slot_level=slot_level,
        has_marginals=all(find(part, "marginal_propensity") for part in parts["impressions"]),
        has_limits=candidates is not None and candidates.dialect.format == "dsjson",
    )


def _goes_by_user(parts: list[Part], log: Part) -> bool:
    """Whether any row has a user and an item in place of a slate_id."""
    if lacking := [part for part in parts if not find(part, "slate_id")]:
        for part in lacking:
            if not (find(part, "user") and find(part, "item")):
                raise InputError(
                    f"{missing(part, 'slate_id')} Without it, a click needs `user` and `item`."
                )
        if not find(log, "user"):
            raise InputError(
                f"{missing(log, 'user')} `{parts[0].section}` has no slate_id, so its rows are "
                "matched by user and item."
            )
        return True
    users = [find(part, "user") for part in (log, *parts)]
    single = all(user and isinstance(user.kind, T.AtomicType) for user in users)
    if not (single and all(find(part, "item") for part in parts)):
        return False
    wants = {name: Want(name, "id", nullable=True) for name in ("slate_id", "user", "item")}
    rows = reduce(DataFrame.unionByName, (select(part, wants) for part in parts))
    with explained(parts[0].label):
        return not rows.where("slate_id is null and user is not null").isEmpty()


def _check_levels(config: Config, log: Part, summed: list[str]) -> None:
    """`summed` are the rewards whose slots, once stored, no longer tell the slate's value."""
    for name, metric in config.metrics.items():
        if (metric.first_only or metric.level == "slate") and find(log, "slate_id") is None:
            raise InputError(f"{missing(log, 'slate_id')} The metric {name!r} needs whole slates.")
    for name in set(summed).intersection(config.rewards_at("slate"), config.rewards_at("slot")):
        raise InputError(
            f"The metrics read the reward {name!r} both by slot and with `level: slate`. Give its "
            f"column a second name for one of them, as in `columns: {{whole_{name}: {name}}}`."
        )


def names_slots(part: Part) -> bool:
    return bool(find(part, "item") or find(part, "position"))


def _categories(parts: list[Part], names: list[str]) -> list[str]:
    """A sample decides for text. Of files with types, any that holds text makes a category."""
    typed = [part for part in parts[1:] if not part.is_text]
    found = {name for part in [parts[0], *typed] for name in categories(part, names)}
    return [name for name in names if name in found]


def _is_total(part: Part, reward: str) -> bool:
    item, found = find(part, "item"), find(part, reward)
    return bool(item and found and is_list(part, item) and not is_list(part, found))


def _from_clicks(reward: str, parts: dict[str, list[Part]], config: Config) -> bool:
    log, tables = parts["impressions"][0], [parts[section] for section in config.click_sources]
    holding = [table for table in tables if any(find(part, reward) for part in table)]
    for part in (part for table in holding for part in table):
        if reward != "click" and not find(part, reward):
            raise missing(part, reward)
    if holding or (reward == "click" and any(names_slots(table[0]) for table in tables)):
        return True
    if find(log, reward):
        return False
    if tables:
        raise InputError(f"{missing(tables[-1][0], reward)} The impressions do not hold it either.")
    raise InputError(f"{missing(log, reward)} If rewards are logged apart, add `clicks`.")
