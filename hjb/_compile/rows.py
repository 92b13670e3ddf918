"""A model's expressions as machine code that kernels call by address.

Kernels work on blocks: one row for each quantity, one lane (column) for each of up to `LANES`
points. A row function reads the rows of one block and writes those of another. So the only
generated source is a loop of arithmetic, and kernels are compiled once for all models.
"""

import hashlib
import math
import sys
import types
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
from llvmlite import ir
from numba import types as numba_types
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from hjb._compile.cache import DiskCache
from hjb._compile.jit import OPTIONS, inline, larger, part, smaller
from hjb._printing import to_text
from hjb._problem import Problem, remembered
from hjb._types import Expr, Floats

LANES = 128
WIDTH = LANES + 8  # not a power of two, so that rows do not compete for cache sets

_POINTER = numba_types.CPointer(numba_types.float64)
_SIGNATURE = ((_POINTER, _POINTER, _POINTER, numba_types.intp), numba_types.void)


@inline
def _step(value: float) -> float:
    return 0.5 * (value > 0.0) + 0.5 * (value >= 0.0)


_FUNCTIONS = {name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")}
_FUNCTIONS |= {"min": smaller, "max": larger, "step": _step}


def block(rows: int) -> Floats:
    """A zeroed block whose rows start on cache lines."""
    raw = np.zeros(rows * WIDTH + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + rows * WIDTH].reshape(rows, WIDTH)


@part
def copy(source: Floats, target: Floats, count: int) -> None:
    for n in range(count):
        target[n] = source[n]


@part
def fill(target: Floats, value: float, count: int) -> None:
    for n in range(count):
        target[n] = value


@remembered
def row_function(
    problem: Problem,
    inputs: Sequence[Expr],
    outputs: Sequence[Expr],
    extra_constants: Sequence[Expr] = (),
) -> int:
    """The address of code that computes `outputs` from the symbols `inputs`, for `call`.

    Other symbols are read from a row of `problem.constants`, with `extra_constants` appended.
    """
    constants = {symbol: index for index, symbol in enumerate(problem.constant_symbols)}
    first_extra = len(constants) + 2 * len(problem.controls)
    constants |= {symbol: index for index, symbol in enumerate(extra_constants, first_extra)}
    return _compiled(_source(inputs, outputs, constants))


def _source(inputs: Sequence[Expr], outputs: Sequence[Expr], constants: dict[Expr, int]) -> str:
    # Renaming first keeps users' text out, and makes the order of terms the same in every process.
    renamed = {symbol: sympy.Symbol(f"c{index}") for symbol, index in constants.items()}
    renamed |= {symbol: sympy.Symbol(f"a{row}") for row, symbol in enumerate(inputs)}
    plain = [sympy.S(output).xreplace(renamed) for output in outputs]
    used = set().union(*(output.free_symbols for output in plain))
    assert used <= set(renamed.values()), f"not inputs: {used - set(renamed.values())}"
    before = [f"c{i} = constants[{i}]" for i in constants.values() if sympy.Symbol(f"c{i}") in used]
    varying = {renamed[symbol] for symbol in inputs} & used
    loop = [
        f"a{row} = source[lane + {row * WIDTH}]"
        for row, symbol in enumerate(inputs)
        if renamed[symbol] in varying
    ]
    shared, results = sympy.cse(plain, sympy.numbered_symbols("s"))
    for symbol, value in shared:
        loop.append(f"{symbol} = {to_text(value)}")
    loop += [f"target[lane + {row * WIDTH}] = {to_text(r)}" for row, r in enumerate(results)]
    lines = [*before, "for lane in range(count):", *(f"    {line}" for line in loop or ["pass"])]
    return "def rows(source, target, constants, count):\n" + "".join(f"    {x}\n" for x in lines)


def _compiled(source: str) -> int:
    digest = hashlib.sha256(source.encode()).hexdigest()
    name = f"hjb_rows_{digest[:24]}"
    if name not in sys.modules:
        module = types.ModuleType(name)
        vars(module).update(_FUNCTIONS)
        exec(source, vars(module))  # only numbers, our own names and arithmetic: see `_source`
        function: Any = CFunc(module.rows, _SIGNATURE, locals={}, options=dict(OPTIONS))
        function._cache = DiskCache(name, "rows", digest)
        vars(module)["compiled"] = function
        sys.modules.setdefault(name, module)  # numba looks it up when it loads cached code
    function = sys.modules[name].compiled
    with global_compiler_lock:  # two threads may ask for the same function
        if function.address is None:
            function.compile()
    return int(function.address)


@intrinsic
def call(typing: Any, address: Any, source: Any, target: Any, constants: Any, count: Any) -> Any:
    """In a kernel: run the row function at `address` on the first `count` lanes.

    `source` and `target` are blocks, or disjoint runs of rows in one block.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[1:4], arguments[1:4], strict=True)
        ]
        shape = ir.FunctionType(ir.VoidType(), [p.type for p in pointers] + [arguments[4].type])
        builder.call(builder.inttoptr(arguments[0], shape.as_pointer()), [*pointers, arguments[4]])
        return context.get_dummy_value()

    return numba_types.void(numba_types.intp, source, target, constants, numba_types.intp), emit
