"""How every hot loop is compiled.

Kernels allocate nothing and hold no lock: their callers pass in scratch space, and run them from
ordinary threads.
"""

from collections.abc import Callable
from typing import Any

import numba

from hjb._compile.cache import DiskCache

# Full fastmath would assume that NaN never occurs, and kernels have to detect it.
OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"nsz", "arcp", "contract", "afn", "reassoc"},
    "_nrt": False,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep it on disk."""
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    dispatcher._cache = DiskCache(function.__module__, function.__name__)
    return dispatcher


def part(function: Callable[..., Any]) -> Any:
    """Compile a loop that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a scalar formula into the loops that call it, so that they still vectorise."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(**options, **OPTIONS)(function)


# The built-in min and max treat NaN in a way that takes several instructions; these take one.
@inline
def smaller(a: float, b: float) -> float:
    return a if a < b else b


@inline
def larger(a: float, b: float) -> float:
    return a if a > b else b


@inline
def clip(value: float, lower: float, upper: float) -> float:
    """NaN stays NaN."""
    return smaller(upper, larger(lower, value))


@inline
def minmod(a: float, b: float) -> float:
    """The one nearer zero, or zero if their signs differ."""
    return larger(smaller(a, b), smaller(larger(a, b), 0.0))
