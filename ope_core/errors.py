"""The error that ope_core raises for bad input."""

import difflib
from collections.abc import Sequence


class InputError(ValueError):
    """The input cannot be used as given. The message names the thing and the remedy."""


def choices(word: object, known: Sequence[object]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else all."""
    names = [str(name) for name in known]
    nearest = difflib.get_close_matches(str(word), names, n=1)
    return f"; did you mean {nearest[0]!r}?" if nearest else f"; expected one of {names}"
