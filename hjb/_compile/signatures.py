"""A kernel's name and its arguments' types as JSON, from which another process can compile it."""

import importlib
import sys
from typing import Any

from numba import types
from numba.core.registry import CPUDispatcher

from hjb._compile.cache import DiskCache

Entry = tuple[str, str, list[Any]]  # module, kernel, arguments


def in_use() -> list[Entry]:
    """Every kernel that this process has loaded or compiled."""
    kernels = [
        value
        for name, module in sorted(sys.modules.items())
        for value in list(getattr(module, "__dict__", {}).values())
        if type(value) is CPUDispatcher and value.__module__ == name
    ]
    return [
        (kernel.__module__, kernel.__name__, [_written(argument) for argument in signature])
        for kernel in kernels
        if isinstance(kernel._cache, DiskCache)
        for signature in kernel.signatures
    ]


def resolved(entry: Entry) -> tuple[Any, tuple[Any, ...]]:
    module, name, arguments = entry
    return getattr(importlib.import_module(module), name), tuple(map(_read, arguments))


def _written(kind: Any) -> Any:
    """As in "int64", "float64 2 C", a list for a tuple, or {"module.Class": fields}."""
    if isinstance(kind, types.Array):
        return f"{_written(kind.dtype)} {kind.ndim} {kind.layout}" + " fixed" * (not kind.mutable)
    if isinstance(kind, types.BaseNamedTuple):
        owner = kind.instance_class
        return {f"{owner.__module__}.{owner.__name__}": [_written(each) for each in kind]}
    if isinstance(kind, types.BaseTuple):
        return [_written(each) for each in kind]
    return "boolean" if kind == types.boolean else str(kind)


def _read(written: Any) -> Any:
    if isinstance(written, dict):
        [(path, fields)] = written.items()
        module, _, name = path.rpartition(".")
        owner = getattr(importlib.import_module(module), name)
        if len(fields) != len(owner._fields):
            raise ValueError(f"{path} has other fields now")
        return types.BaseTuple.from_types([_read(each) for each in fields], owner)
    if isinstance(written, list):
        return types.BaseTuple.from_types([_read(each) for each in written])
    number, *array = written.split()
    if not array:
        return getattr(types, number)
    return types.Array(getattr(types, number), int(array[0]), array[1], readonly=len(array) > 2)
