"""Users' names as MLflow keys."""

import hashlib
import re

_MAX_LENGTH = 80  # MLflow allows 250 for a key, which joins up to three names


def safe_name(text: str) -> str:
    """The text itself where MLflow takes it as part of a key; else a tidy form, kept distinct."""
    tidy = re.sub(r"[^A-Za-z0-9_. -]|^[. ]|[. ]$", "_", text)[:_MAX_LENGTH]
    if tidy == text and text:
        return text
    return f"{tidy}-{_digest(text)}"


def catalog_name(text: str) -> str:
    """The same for Unity Catalog, which refuses `.,-=/:`. `__` is kept for joining names."""
    tidy = "_".join(re.findall(r"[A-Za-z0-9]+", text[:_MAX_LENGTH]))
    return text if tidy == text and text else f"{tidy}_{_digest(text)}".lstrip("_")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:6]
