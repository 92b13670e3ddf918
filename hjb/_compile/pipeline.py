"""numba's compiler, with no pass that kernels never need, and no question asked twice."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba import types
from numba.core import compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import register_pass

from hjb._compile.linking import LinkedOnly
from hjb._compile.lowering import Lower

# For arithmetic on whole arrays, closures and `with`.
_UNNEEDED = (
    typed_passes.NopythonRewrites,
    untyped_passes.InlineClosureLikes,
    untyped_passes.WithLifting,
)
_RESOLVE = types.functions.BaseFunction.get_call_type
_RESOLVED: dict[Any, Any] = {}


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "hjb_lowering"
    lowering_class = Lower


def _resolve_once(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    """For each `a + b` or `w[n]`, numba tries dozens of meanings, several times over."""
    key = (id(function), tuple(arguments))
    if keywords or key not in _RESOLVED:
        signature = _RESOLVE(function, context, arguments, keywords)
        # Other functions are compiled when they are resolved, with the caller's options.
        if keywords or function.get_impl_key(signature) is not function.typing_key:
            return signature
        _RESOLVED[key] = signature, function
    return _RESOLVED[key][0]


@contextmanager
def _hurried() -> Iterator[None]:
    """Under numba's lock. Each collection of garbage would search all of SymPy and numba."""
    collecting, resolve = gc.isenabled(), types.functions.BaseFunction.get_call_type
    gc.disable()
    types.functions.BaseFunction.get_call_type = _resolve_once
    try:
        yield
    finally:
        types.functions.BaseFunction.get_call_type = resolve
        if collecting:
            gc.enable()


class KernelCompiler(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        [manager] = super().define_pipelines()
        manager.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, words)
            for step, words in manager.passes
            if step not in _UNNEEDED
        ]
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Any) -> Any:
        with _hurried():
            return super().compile_extra(function)


class PartCompiler(KernelCompiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = LinkedOnly(self.state.targetctx.codegen(), function.__name__)
        return super().compile_extra(function)
