"""Compilation of hot loops. Numba is slow to load, so `compiled` imports it on the first call.

Compiled code allocates nothing, and so counts no references, which would cost more than the work
on one slate. Its caller passes the results' arrays and any work space.
"""

import ast
import hashlib
import inspect
import sys
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numpy as np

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

    @cache
    def kernel() -> Callable[..., Any]:
        import numba

        # Numba watches only the function's own file, and names its cache after the function.
        function.__qualname__ = f"{function.__name__}_{_source_digest(function.__module__)}"
        try:
            return numba.njit(cache=True, **_OPTIONS)(function)
        except RuntimeError:  # no writable folder at all
            return numba.njit(**_OPTIONS)(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return kernel()(*map(_plain, arguments))

    return call


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a `compiled` function. This imports numba at once."""
    from numba.extending import register_jitable

    return register_jitable(forceinline=True, **_OPTIONS)(function)


def _plain(argument: Any) -> Any:
    if type(argument) is tuple:
        return tuple(map(_plain, argument))
    if isinstance(argument, np.ndarray):
        flags = argument.flags
        return argument if flags.c_contiguous and flags.writeable else argument.copy()
    return argument


@cache
def _source_digest(module: str) -> str:
    """Of a module and of all that it imports of ours, whose helpers and constants it may inline."""
    packages = ("ope_core", module.partition(".")[0])
    sources: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name in sys.modules and name not in sources and name.partition(".")[0] in packages:
            sources[name], imported = _source_and_imports(name)
            waiting += imported
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:12]


@cache
def _source_and_imports(module: str) -> tuple[str, list[str]]:
    try:
        source = inspect.getsource(sys.modules[module])
    except (OSError, TypeError):  # an empty file, or none
        return "", []
    imported = []
    for node in ast.parse(source).body:
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            imported += [str(node.module), *(f"{node.module}.{a.name}" for a in node.names)]
    return source, imported
