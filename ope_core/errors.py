"""The error that ope_core raises for bad input."""


class InputError(ValueError):
    """The input cannot be used as given. The message names the thing and the remedy."""
