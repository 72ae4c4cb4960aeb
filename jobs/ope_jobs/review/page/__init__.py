"""The review for people. Sections become blocks, which one template draws and another writes."""

import re

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape

from ope_jobs.base.text import plain
from ope_jobs.review.document import Review
from ope_jobs.review.page import answer, comparison, evidence, lifts
from ope_jobs.review.page.blocks import Section


def review_html(review: Review) -> str:
    return render("review.html", top=answer.top(review), sections=_sections(review))


def review_markdown(review: Review) -> str:
    text = render("review.md", top=answer.top(review), sections=_sections(review))
    return re.sub(r"\n{3,}", "\n\n", text).strip() + "\n"


def _sections(review: Review) -> dict[str, Section]:
    """By anchor."""
    sections = {
        "lifts": lifts.forest(review),
        "estimators": comparison.estimators(review),
        "trend": lifts.trend(review),
        "support": evidence.support(review),
        "segments": lifts.segments(review),
        "gate": evidence.gate(review),
        "track-record": comparison.track_record(review),
        "provenance": evidence.provenance(review),
    }
    return {anchor: section for anchor, section in sections.items() if section.blocks}


def markdown_text(value: object) -> str:
    """Text that Markdown shows as it is: no markup, HTML, link, mention or broken table cell."""
    text = plain(str(value))
    text = re.sub(r"[\\`*\[\]|~#$]|(?<![^\W_])_|_(?![^\W_])|^[-+=](?![\d.])", r"\\\g<0>", text)
    text = re.sub(r"(?<=www)\.|:(?=//)|(?<=^\d)[.)](?= )", r"\\\g<0>", text)
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return text.replace("@", "@&#8203;")


_ENVIRONMENT = Environment(
    loader=PackageLoader(__name__),
    autoescape=select_autoescape(["html"]),
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.filters |= {"text": markdown_text, "plain": plain, "kind": lambda x: type(x).__name__}


def render(template: str, **content: object) -> str:
    return _ENVIRONMENT.get_template(template).render(content)
