"""What tells two configs apart where the forms that may be shown are the same.

An identity is the shown form, in which each text that lost something in hiding carries a digest
of what it was. So a new rule for hiding cannot make two policies pool. It is only stored and
compared, and never shown.
"""

import json
import re
from typing import Any

from ope_jobs.base.redact import without_password
from ope_jobs.store.harmless import DEPLOYMENT, DIGESTED, digest

_MARK = " identity:"
_MARKED = re.compile(_MARK + DIGESTED.pattern)
_CREDENTIAL = re.compile(
    r"(?:passw(?:or)?d|passphrase|pwd|(?<![a-z])pass|secret|credentials?|authorization"
    r"|(?:api|access|account|auth|private|secret|session)[._-]?(?:key|token))$",
    re.I,
)
"""Rotating such an argument changes no result. A mere `sort_key` or `token` may."""
_PLACES = {"path", "table", "model", "probabilities", "file"}
"""Their addresses may be signed anew, and what lies there is identified by its content."""


def identity_of(value: Any, shown: Any, keys: tuple[str, ...] = ()) -> Any:
    """`shown` is the harmless form of `value`, which stands in a config under `keys`."""
    if value == shown or not _matters(keys):
        return shown
    if isinstance(shown, dict):
        return {key: identity_of(value[key], item, (*keys, key)) for key, item in shown.items()}
    if isinstance(shown, list):
        return [identity_of(*pair, keys) for pair in zip(value, shown, strict=True)]
    if (found := DIGESTED.fullmatch(shown)) and found["digest"]:
        return shown
    text = without_password(value)
    return shown if text == shown else shown + _MARK + digest(text)


def alike(ours: object, theirs: object) -> bool:
    """Whether parts of two identities agree. Formats 1 and 2 kept only what is shown to compare."""
    if ours == theirs:
        return True
    texts = [json.dumps(part, sort_keys=True) for part in (ours, theirs)]
    bare = {_MARKED.sub("", text) for text in texts}
    return len(bare) == 1 and sum(_MARK in text for text in texts) == 1


def _matters(keys: tuple[str, ...]) -> bool:
    match keys:
        case (section,):
            return section not in DEPLOYMENT and section not in _PLACES
        case (*above, key) if "args" in above:
            return not _CREDENTIAL.search(key)
        case (*_, owner, key):
            return key not in _PLACES or owner in ("columns", "policies")
    return True
