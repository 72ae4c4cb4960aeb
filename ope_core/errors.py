"""The errors for bad input. This module loads nothing heavy, as the command line imports it."""

from collections.abc import Iterable
from difflib import get_close_matches


class PermanentError(Exception):
    """Running again changes nothing. The message is for a person and needs no traceback."""

    exit_status = 2


class InputError(PermanentError, ValueError):
    """The input cannot be used as given. The message names the thing and the remedy."""


def nearest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the closest of the known names, or else lists them."""
    word, by_lower = str(name).lower(), {str(option).lower(): str(option) for option in known}
    close = get_close_matches(word, by_lower, n=2, cutoff=0.6)
    close += [key for key in by_lower if word in key and key not in close]
    if close:
        return f"Did you mean {' or '.join(repr(by_lower[key]) for key in close[:2])}?"
    options = list(by_lower.values())
    shown = ", ".join(map(repr, options[:15])) + (", ..." if len(options) > 15 else "")
    return f"There are: {shown}." if options else "There are none."
