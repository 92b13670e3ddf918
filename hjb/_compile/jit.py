"""How every hot loop is compiled.

Kernels allocate nothing and hold no lock: their callers pass in scratch space, and run them from
ordinary threads.
"""

from collections.abc import Callable
from typing import Any

import numba

from hjb._compile.cache import DiskCache
from hjb._compile.pipeline import KernelCompiler, PartCompiler
from hjb._errors import InputError

# Full fastmath would assume that NaN never occurs, and kernels have to detect it.
OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"nsz", "arcp", "contract", "afn", "reassoc"},
    "_nrt": False,
}
_INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": PartCompiler}


class _Disabled:
    """Stands in for a kernel while numba is switched off, so that all else still works."""

    def __call__(self, *arguments: Any) -> None:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, and hjb's loops run only when compiled. Unset it."
        )

    compile = __call__


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep it on disk."""
    if numba.config.DISABLE_JIT:
        return _Disabled()
    dispatcher = numba.njit(
        nogil=True, no_cfunc_wrapper=True, pipeline_class=KernelCompiler, **OPTIONS
    )(function)
    dispatcher._cache = DiskCache(function.__module__, function.__name__)
    return dispatcher


def part(function: Callable[..., Any]) -> Any:
    """Compile a loop that only kernels call."""
    if numba.config.DISABLE_JIT:
        return function
    dispatcher = numba.njit(**_INNER, **OPTIONS)(function)
    template = dispatcher.get_call_template

    def once_for_all_literals(arguments: Any, keywords: Any) -> Any:
        return template(tuple(map(numba.types.unliteral, arguments)), keywords)

    dispatcher.get_call_template = once_for_all_literals
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """Compile a scalar formula into the loops that call it, so that they still vectorise."""
    return numba.njit(forceinline=True, **_INNER, **OPTIONS)(function)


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
