"""A result that is a plain dict to a program, and tables to a reader."""

import json
from typing import Any, Self

from ope_jobs.base.documents import as_json
from ope_jobs.cli.table import at_a_glance, result_table
from ope_jobs.results.document import Result
from ope_jobs.review.page import render


class Document(dict[str, Any]):
    """What `ope run --json` prints. It is shown as it was made, whatever is changed in it later."""

    _text: str
    _html: str

    @classmethod
    def of(cls, result: Result) -> Self:
        document = cls(json.loads(json.dumps(as_json(result), allow_nan=False)))
        heading, tables, remarks = at_a_glance(result)
        document._text = result_table(result)
        document._html = render("notebook.html", heading=heading, tables=tables, remarks=remarks)
        return document

    def __repr__(self) -> str:
        return getattr(self, "_text", None) or super().__repr__()

    def _repr_html_(self) -> str | None:
        return getattr(self, "_html", None)
