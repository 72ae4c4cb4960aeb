"""The review for people. Sections become blocks, which one template draws and another writes."""

import re
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from ope_jobs.base.text import plain
from ope_jobs.review.document import Review
from ope_jobs.review.page import answer, comparison, evidence, lifts, record, steadiness


def review_html(review: Review) -> str:
    return _render("review.html", review)


def review_markdown(review: Review) -> str:
    return re.sub(r"\n{3,}", "\n\n", _render("review.md", review)).strip() + "\n"


def _render(template: str, review: Review) -> str:
    sections = [
        lifts.forest(review),
        comparison.estimators(review),
        steadiness.trend(review),
        evidence.support(review),
        lifts.segments(review),
        evidence.gate(review),
        record.track_record(review),
        evidence.provenance(review),
    ]
    page = _environment(template.endswith(".html")).get_template(template)
    return page.render(top=answer.top(review), sections=[s for s in sections if s.blocks])


def markdown_text(value: object) -> str:
    """Text that Markdown shows as it is: no markup, HTML, link, mention or broken table cell."""
    text = plain(str(value))
    text = re.sub(r"[\\`*\[\]|~#$]|(?<![^\W_])_|_(?![^\W_])|^[-+=](?![\d.])", r"\\\g<0>", text)
    text = re.sub(r"(?<=www)\.|:(?=//)|(?<=^\d)[.)](?= )", r"\\\g<0>", text)
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return text.replace("@", "@&#8203;")


@cache
def _environment(html: bool) -> Environment:
    environment = Environment(
        loader=PackageLoader(__name__),
        autoescape=html,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["text"] = markdown_text
    return environment
