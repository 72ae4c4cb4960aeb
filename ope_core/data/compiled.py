"""Compilation of hot loops. Import it only where one is about to run: numba is slow to load.

Compiled code allocates nothing, and so counts no references, which would cost more than the work
on one slate. Its caller passes the results' arrays and any work space.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

# Sums may be reordered, which vectorises them. Infinities keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc"},
    "error_model": "numpy",
    "_nrt": False,
}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache beside the package or else in the user's cache folder.

    NUMBA_CACHE_DIR chooses another. With no writable folder, each process compiles again.

    Arrays that are strided or read-only are copied, as each such kind would be compiled anew. So
    an array for results must be neither.
    """
    try:
        kernel = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable folder at all
        kernel = numba.njit(**_OPTIONS)(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return kernel(*map(_plain, arguments))

    return call


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a `compiled` function. Numba does not notice a change to one in another file."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def _plain(argument: Any) -> Any:
    if type(argument) is tuple:
        return tuple(map(_plain, argument))
    if isinstance(argument, np.ndarray):
        flags = argument.flags
        return argument if flags.c_contiguous and flags.writeable else argument.copy()
    return argument
