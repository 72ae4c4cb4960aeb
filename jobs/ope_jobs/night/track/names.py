"""Users' names as MLflow keys."""

import hashlib
import re

_MAX_LENGTH = 80  # MLflow allows 250 for a key, which joins up to three names


def safe_name(text: str) -> str:
    """The text itself where MLflow takes it as part of a key; else a tidy form, kept distinct."""
    tidy = re.sub(r"[^A-Za-z0-9_. -]|^[. ]|[. ]$", "_", text)[:_MAX_LENGTH]
    if tidy == text and text:
        return text
    return f"{tidy}-{hashlib.sha256(text.encode()).hexdigest()[:6]}"
