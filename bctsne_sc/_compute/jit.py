"""The one place that decides how kernels are compiled and cached."""

from collections.abc import Callable
from typing import Any

import numba

# Kernels are serial and release the GIL; `Workers` spreads them over threads. numba's own
# thread pools compile slowly, and abort after a fork or when two Python threads share them.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}


def can_cache(function: Callable[..., Any]) -> bool:
    """Tell whether numba finds a writable folder for `function`. This compiles nothing."""
    try:
        numba.njit(cache=True)(function)
    except RuntimeError:
        return False
    return True


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, and cache the result on disk where that is possible."""
    return numba.njit(cache=can_cache(function), **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a helper that is compiled into the kernels that call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
