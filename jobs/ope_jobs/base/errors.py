"""Permanent failures. Any other exception is worth a retry."""

from ope_core.errors import InputError as InputError
from ope_core.errors import PermanentError as PermanentError
from ope_core.errors import nearest as nearest


class EmptyDayError(InputError):
    """The log holds no slate of the day."""


class BlockedError(PermanentError):
    """The gate stopped the night."""

    exit_status = 3
