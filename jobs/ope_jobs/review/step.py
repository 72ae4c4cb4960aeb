"""The review step: stored nights in, four files out."""

import json
import re
from dataclasses import replace
from datetime import date
from pathlib import Path

from ope_jobs.base.documents import as_json
from ope_jobs.base.errors import InputError, nearest
from ope_jobs.base.home import ope_home
from ope_jobs.config import Config
from ope_jobs.policies.roster import Roster
from ope_jobs.results.history import History, rereading
from ope_jobs.review.decisions import requirement
from ope_jobs.review.document import Review, review_of
from ope_jobs.review.export import review_csv
from ope_jobs.review.page import review_html, review_markdown
from ope_jobs.spark.files import LocalFiles
from ope_jobs.store.nights import Store

_OPENINGS = {
    ".md": rb"# Review of ",
    ".json": rb'\{\s*"format": \d+,\s*"name": ',
    ".csv": rb'(\xef\xbb\xbf)?"?scope"?[,;]',
}
"""The files beside the page, and how each begins."""


def make_review(
    config: Config, first: date | None, last: date | None, require: str | None = None
) -> Review:
    """By default of the window that ends on the latest stored night.

    With `require`, it says whether that policy may launch on the `last` day, or else today.
    """
    fetched, unfetched = _todays_sources(config, require) if require is not None else (None, None)

    def read() -> Review:
        history = History(config, fetched=fetched)
        end = last or history.latest
        if end is None:
            raise InputError(_nothing_stored(config))
        start = first or history.window_start(end)
        if start > end:
            raise InputError(f"The first day, {start}, is after the last, {end}.")
        if not history.pool(start, end).stored:
            raise InputError(_nothing_stored(config, f" from {start} to {end}"))
        as_of_today = require and not last
        return review_of(history, start, end, date.max if as_of_today else None)

    review = rereading(read)
    if require is None:
        return review
    return replace(review, required=requirement(review.decisions, require, unfetched))


def _todays_sources(config: Config, policy: str) -> tuple[Roster | None, str | None]:
    if policy not in config.targets:
        raise InputError(f"The config has no policy {policy!r}. {nearest(policy, config.targets)}")
    if policy == config.baseline:
        raise InputError(f"{policy} is the baseline. Require one of the other policies.")
    try:
        roster = Roster.fetch(config, [policy])
        why = roster.failures.get(policy)
    except InputError as error:
        roster, why = None, " ".join(str(error).split())
    return roster, why and f"Today's sources cannot be looked up: {why}"


def write_review(review: Review, out: Path) -> None:
    """Write the page to `out`, and beside it the Markdown, the JSON and the CSV."""
    paths = review_paths(out)
    for suffix, opening in _OPENINGS.items():
        if paths[suffix] != out:
            _spare(paths[suffix], opening)
    for suffix, text in review_files(review).items():
        try:
            LocalFiles().write(str(paths[suffix].absolute()), text.encode(errors="replace"))
        except (PermissionError, FileExistsError, NotADirectoryError, IsADirectoryError) as error:
            raise InputError(f"{paths[suffix]} cannot be written: {error.strerror}.") from None


def review_files(review: Review) -> dict[str, str]:
    """By suffix."""
    return {
        ".json": json.dumps(as_json(review), indent=1, allow_nan=False) + "\n",
        ".csv": review_csv(review),
        ".md": review_markdown(review),
        ".html": review_html(review),
    }


def default_page(review: Review) -> Path:
    return ope_home() / "reviews" / review.name / f"{review.from_}_{review.to}.html"


def review_paths(out: Path) -> dict[str, Path]:
    """By suffix. `out` is the page, a folder for it, or any of the files beside it."""
    page = out / "review.html" if out.is_dir() else out
    if page.suffix in _OPENINGS:
        page = page.with_suffix(".html")
    return {".html": page} | {suffix: page.with_suffix(suffix) for suffix in _OPENINGS}


def _nothing_stored(config: Config, when: str = "") -> str:
    store = Store(config)
    days = sorted(store.days())
    held = f"It has nights from {days[0]} to {days[-1]}." if days else "Is OPE_HOME the right one?"
    return f"{store.path} holds no finished night{when}. {held} `ope run` evaluates a night."


def _spare(path: Path, opening: bytes) -> None:
    """`--out clicks.html` must not cost anyone their clicks.csv."""
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(100)
        if head and not re.match(opening, head):
            raise InputError(f"{path} is not a review, and would be replaced. Give another name.")
