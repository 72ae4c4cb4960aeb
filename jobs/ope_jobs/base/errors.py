"""Permanent failures. Any other exception is worth a retry."""

from collections.abc import Iterable
from difflib import get_close_matches


class PermanentError(Exception):
    """Running again changes nothing. The message is for a person and needs no traceback."""

    exit_status = 2


class InputError(PermanentError):
    """The config or the input cannot be read as declared."""


class EmptyDayError(InputError):
    """The log holds no slate of the day."""


class BlockedError(PermanentError):
    """The gate stopped the night."""

    exit_status = 3


BY_EXIT_STATUS = {error.exit_status: error for error in (InputError, BlockedError)}
"""What to raise for a step that failed in another process."""


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest of the known names, or else lists them."""
    by_lower = {option.lower(): option for option in known}
    close = get_close_matches(name.lower(), by_lower, n=2, cutoff=0.6)
    close += [key for key in by_lower if name.lower() in key and key not in close]
    if close:
        return f"Did you mean {' or '.join(repr(by_lower[key]) for key in close[:2])}?"
    options = list(by_lower.values())
    shown = ", ".join(map(repr, options[:15])) + (", ..." if len(options) > 15 else "")
    return f"There are: {shown}." if options else "There are none."
