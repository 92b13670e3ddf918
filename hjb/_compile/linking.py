"""Two ways to compile less, both of which reach into numba.

numba optimises every function and generates its machine code, then does both again inside each
caller. For kernels five calls deep, that is most of the time to compile.
"""

from types import SimpleNamespace
from typing import Any

import numba
from numba.core import codegen
from numba.extending import intrinsic


class LinkedOnly(codegen.JITCodeLibrary):
    """Code that is optimised and emitted only as a part of the kernels that call it."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


def address_of(kernel: Any, *example: Any) -> int:
    """Where a kernel that returns nothing lies, compiled for arguments like these."""
    arguments = tuple(map(numba.typeof, example))
    kernel.compile(arguments)
    compiled = kernel.overloads[arguments]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name))


@intrinsic
def run_at(typing: Any, address: Any, arguments: Any) -> Any:
    """In a kernel: call the kernel at `address` with a tuple of arguments, without linking it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds, convention = signature.args[1].types, context.call_conv
        shape = convention.get_function_type(numba.types.none, kinds)
        given = [builder.extract_value(values[1], index) for index in range(len(kinds))]
        callee = builder.inttoptr(values[0], shape.as_pointer())
        convention.call_function(builder, callee, numba.types.none, kinds, given)
        return context.get_dummy_value()

    return numba.types.void(numba.types.intp, arguments), emit
