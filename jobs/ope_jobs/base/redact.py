"""Keep secrets out of logs, stored records and MLflow."""

import re
from typing import Any

_SECRET_KEY = re.compile(r"secret|passw|token|credential|[._-]key\b|apikey|\.sas\b|extraJava", re.I)
_URI_PASSWORD = re.compile(r"(://[^/:@\s]*):[^/\s]*@")
_QUERY_SECRET = re.compile(
    r"([?&;][\w.-]*(?:secret|passw|token|sig|key|credential)\w*=)[^&;\s]+", re.I
)
HIDDEN = "***"


def redact_text(text: str) -> str:
    """Hide passwords and signed parameters in any URI of the text."""
    return _QUERY_SECRET.sub(rf"\1{HIDDEN}", _URI_PASSWORD.sub(rf"\1:{HIDDEN}@", text))


def redact(value: Any) -> Any:
    """A copy of JSON-like data without the values of secret-looking keys."""
    if isinstance(value, dict):
        return {
            key: HIDDEN if isinstance(item, str) and _SECRET_KEY.search(key) else redact(item)
            for key, item in value.items()
        }
    if isinstance(value, list):
        return [redact(item) for item in value]
    return redact_text(value) if isinstance(value, str) else value
