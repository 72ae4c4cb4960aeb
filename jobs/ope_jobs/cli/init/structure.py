"""What the rows of a log show about its columns, whatever they are called.

`rows` is a sample of the log's single values as text, with a row for each slot or for each slate.
"""

from collections.abc import Callable, Sequence
from itertools import permutations

import pandas as pd

_NEARLY_ALL = 0.95
_ENOUGH = 20  # rows that share an id, before chance is ruled out
_PAGE_SECONDS = 3600
_MOST_PAIRED = 12


def numbers(cells: pd.Series) -> pd.Series | None:
    """The cells that are filled, as numbers. None if any is not one."""
    found = pd.to_numeric(cells.dropna().str.replace(",", "."), errors="coerce")
    return found if len(found) and found.notna().all() else None


def is_time(cells: pd.Series) -> bool:
    return bool(cells.dropna().str.contains(r"^\d{4}-\d\d-\d\d|\d:\d\d:\d\d").mean() > _NEARLY_ALL)


def could_be_id(cells: pd.Series) -> bool:
    found = numbers(cells)
    whole = found is None or bool((found % 1 == 0).all())
    return whole and cells.notna().mean() > _NEARLY_ALL and not is_time(cells)


def slate_key(
    rows: pd.DataFrame,
    options: Sequence[str],
    slot: str | None,
    time: str | None,
    likely: Callable[[str], bool],
) -> list[str]:
    """The first of the `options`, or else pair of them, that brings whole slates together.

    Rows that share a slate's id differ in the column `slot`, and are close in `time`. Without
    `slot`, each row is a slate. Fewer rows are needed to confirm a `likely` name.
    """
    seconds = _seconds(rows[time]) if time else None

    def together(key: list[str]) -> bool:
        if seconds is None:
            return True
        times = seconds.groupby([rows[name] for name in key])
        spans = (times.max() - times.min())[times.size() > 1]
        return not (spans > _PAGE_SECONDS).mean() > 1 - _NEARLY_ALL

    def fits(key: list[str]) -> bool:
        needed = 1 if any(map(likely, key)) else _ENOUGH
        slates = len(rows.drop_duplicates(key))
        if slot is None:
            return slates >= max(needed, 0.8 * len(rows)) and together(key)
        slots = len(rows.drop_duplicates([*key, slot]))
        clashes = len(rows.drop_duplicates()) - slots
        return slots - slates >= needed and clashes <= 0.1 * (slots - slates) and together(key)

    for name in options:
        if fits([name]):
            return [name]
    pages = [name for name in options if rows[name].nunique() > 1 and together([name])]
    parts = [name for name in options if 1 < rows[name].nunique() <= 50]
    few = list(dict.fromkeys(pages[:_MOST_PAIRED] + parts[:_MOST_PAIRED]))
    pairs = ([a, b] for a, b in permutations(few, 2) if a in pages and b in parts)
    return next(filter(fits, pairs), [])


def _seconds(cells: pd.Series) -> pd.Series:
    found = pd.to_numeric(cells, errors="coerce")
    if found.notna().mean() > 0.5:
        return found / next((1000**n for n in range(4) if found.median() < 1e10 * 1000**n), 1)
    times = pd.to_datetime(cells, errors="coerce", utc=True, format="ISO8601")
    return (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds()


def is_constant(rows: pd.DataFrame, name: str, key: list[str]) -> bool | None:
    """Whether the column has one value for each key. None if no key has two rows."""
    groups = rows.groupby(key)[name]
    distinct = groups.nunique(dropna=False)[groups.size() > 1]
    return bool((distinct == 1).mean() >= _NEARLY_ALL) if len(distinct) else None


def is_item(rows: pd.DataFrame, name: str, key: list[str]) -> bool:
    """Items differ within a slate, and come again in others."""
    distinct = rows.drop_duplicates()
    varied = len(distinct.drop_duplicates([*key, name])) >= _NEARLY_ALL * len(distinct)
    return varied and rows[name].nunique() < len(distinct) and not is_position(rows, name, key)


def is_position(rows: pd.DataFrame, name: str, key: list[str]) -> bool:
    """Positions count up by one in each slate. The sample's end may cut a few slates short."""
    found = numbers(rows[name])
    if found is None:
        return False
    groups = found.groupby([rows[column] for column in key])
    sizes = groups.nunique()
    unbroken = (groups.max() - groups.min() + 1 == sizes) & (sizes > groups.size() / 2)
    return bool(unbroken[groups.size() > 1].mean() > 0.8)


def carries_on(rows: pd.DataFrame, position: str, key: list[str]) -> bool:
    """Whether many slates start further down, as later pages do."""
    found = numbers(rows[position])
    if found is None or not is_position(rows, position, key):
        return False
    groups = found.groupby([rows[column] for column in key])
    tops = groups.min()[groups.size() > 1]
    return bool((tops > found.min() + 1).mean() > 1 - _NEARLY_ALL)
