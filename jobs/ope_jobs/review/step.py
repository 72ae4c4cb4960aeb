"""The review step: stored nights in, four files out."""

import json
import re
from datetime import date
from pathlib import Path

from ope_jobs.base.errors import InputError
from ope_jobs.base.home import ope_home
from ope_jobs.config import Config
from ope_jobs.results.headline import Document
from ope_jobs.results.pool import Pool
from ope_jobs.review.decisions import check_required
from ope_jobs.review.document import review_document
from ope_jobs.review.export import review_csv
from ope_jobs.review.nightly import history
from ope_jobs.review.page import review_html, review_markdown
from ope_jobs.spark.files import LocalFiles
from ope_jobs.store.nights import Store

_OPENINGS = {
    ".md": rb"# Review of ",
    ".json": rb'\{\s*"format": \d+,\s*"name": ',
    ".csv": rb'(\xef\xbb\xbf)?"?scope"?[,;]',
}
"""The files beside the page, and how each begins."""


def write_review(
    config: Config, first: date, last: date, out: Path, require: str | None
) -> Document:
    """Write the page to `out`, and beside it the Markdown, the JSON and the CSV.

    Returns the JSON document. With `require`, its "required" says whether that policy may launch.
    """
    if require is not None:
        check_required(config, require)
    paths = review_paths(out)
    for suffix, opening in _OPENINGS.items():
        if paths[suffix] != out:
            _spare(paths[suffix], opening)
    pool = Pool.load(config, first, last)
    if not any(pool.nights.values()):
        raise InputError(nothing_stored(config, f" from {first} to {last}"))
    review = review_document(pool, history(config, last), config.review.windows, require)
    for suffix, text in review_files(review).items():
        try:
            LocalFiles().write(str(paths[suffix].absolute()), text.encode(errors="replace"))
        except (PermissionError, FileExistsError, NotADirectoryError, IsADirectoryError) as error:
            raise InputError(f"{paths[suffix]} cannot be written: {error.strerror}.") from None
    return review


def review_files(review: Document) -> dict[str, str]:
    """By suffix."""
    return {
        ".json": json.dumps(review, indent=1, allow_nan=False) + "\n",
        ".csv": review_csv(review),
        ".md": review_markdown(review),
        ".html": review_html(review),
    }


def default_page(config: Config, first: date, last: date) -> Path:
    return ope_home() / "reviews" / config.name / f"{first}_{last}.html"


def review_paths(out: Path) -> dict[str, Path]:
    """By suffix. `out` is the page, a folder for it, or any of the files beside it."""
    page = out / "review.html" if out.is_dir() else out
    if page.suffix in _OPENINGS:
        page = page.with_suffix(".html")
    return {".html": page} | {suffix: page.with_suffix(suffix) for suffix in _OPENINGS}


def nothing_stored(config: Config, when: str = "") -> str:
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
