"""A result that is a plain dict to a program, and tables to a reader."""

import json
from html import escape
from typing import Any, Self

from ope_jobs.base.documents import as_json
from ope_jobs.base.text import plain
from ope_jobs.cli.table import Glance, Table, at_a_glance, result_table
from ope_jobs.results.document import Result

# No colours and no style sheet, so that it suits any theme and changes nothing else on the page.
_CELL = "text-align:left;white-space:nowrap;padding:.2em .8em;font-variant-numeric:tabular-nums"


class Document(dict[str, Any]):
    """What `ope run --json` prints. It is shown as it was made, whatever is changed in it later."""

    _text: str
    _html: str

    @classmethod
    def of(cls, result: Result) -> Self:
        document = cls(json.loads(json.dumps(as_json(result), allow_nan=False)))
        document._text, document._html = result_table(result), _page(at_a_glance(result))
        return document

    def __repr__(self) -> str:
        return getattr(self, "_text", None) or super().__repr__()

    def _repr_html_(self) -> str | None:
        return getattr(self, "_html", None)


def _page(glance: Glance) -> str:
    """The classes keep a notebook from reading dollar signs as mathematics."""
    remarks = "".join(f"<li>{_safe(remark)}</li>" for remark in glance.remarks)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{_safe(glance.heading)}</b></p>'
        f"{''.join(map(_table, glance.tables))}{remarks and f'<ul>{remarks}</ul>'}</div>"
    )


def _table(table: Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag} style={_CELL!r}>{_safe(c)}</{tag}>' for c in cells)}</tr>"

    head, *body = table.rows
    return (
        '<div style="overflow-x:auto"><table style="margin:0 0 1em;table-layout:auto">'
        f'<caption style="caption-side:top;text-align:left">{_safe(table.title)}</caption>'
        f"<thead>{row(head, 'th')}</thead>"
        f"<tbody>{''.join(row(cells, 'td') for cells in body)}</tbody></table></div>"
    )


def _safe(text: str) -> str:
    return escape(plain(text))
