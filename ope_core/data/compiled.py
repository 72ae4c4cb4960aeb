"""Compilation of hot loops. Import it only where one is about to run: numba is slow to load."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache beside the package or else in the user's cache folder.

    NUMBA_CACHE_DIR chooses another. With no writable folder, each process compiles again.
    """
    # Sums may be reordered, which vectorises them. Infinities keep their meaning.
    options: dict[str, Any] = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder at all
        return numba.njit(**options)(function)
