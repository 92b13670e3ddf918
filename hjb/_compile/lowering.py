"""Shorter LLVM code for what kernels do most: indexing and slicing contiguous arrays.

numba's general code for `w[row, first:]` is some 150 instructions, each a Python object, which
LLVM then spends time to remove. These have the same meaning. Anything else is left to numba.
"""

from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import ir, lowering

_ITEM_SIZE, _DATA, _SHAPE, _STRIDES = 3, 4, 5, 6  # fields of numba's array; 2 is its size
_NUMBERS = (types.float64, types.int64)


class Lower(lowering.Lower):
    def delvar(self, name: str) -> None:
        """Kernels own no memory, so there is nothing to release."""

    def lower_expr(self, result: Any, expression: Any) -> Any:
        static = expression.op == "static_getitem" and expression.index_var is not None
        if static and isinstance(self.typeof(expression.value.name), types.Array):
            # numba reloads all its registries before it concludes that arrays have no such case.
            signature = self.fndesc.calltypes[expression]
            return self.lower_getitem(
                result, expression, expression.value, expression.index_var, signature
            )
        return super().lower_expr(result, expression)

    def lower_inst(self, statement: Any) -> Any:
        static = isinstance(statement, ir.StaticSetItem)
        if static and isinstance(self.typeof(statement.target.name), types.Array):
            signature = self.fndesc.calltypes[statement]
            return self.lower_setitem(
                statement.target, statement.index_var, statement.value, signature
            )
        return super().lower_inst(statement)

    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, sig: Any) -> Any:
        found = self._located(array, index)
        if found is None:
            return super().lower_getitem(result, expression, array, index, sig)
        pointer, shape = found
        value = self._view(array, sig.return_type, *found) if shape else self.builder.load(pointer)
        return self.context.cast(self.builder, value, sig.return_type, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        kind, given = self.typeof(array.name), self.typeof(value.name)
        found = self._located(array, index) if isinstance(given, types.Number) else None
        if found is None or found[1]:
            return super().lower_setitem(array, index, value, signature)
        number = self.context.cast(self.builder, self.loadvar(value.name), given, kind.dtype)
        return self.builder.store(number, found[0])

    def _located(self, array: Any, index: Any) -> tuple[Any, list[Any]] | None:
        """The first item and the shape of `array[index]`, for integers and then perhaps a slice."""
        kind, given = self.typeof(array.name), self.typeof(index.name)
        several = isinstance(given, types.BaseTuple)
        kinds = [types.unliteral(each) for each in (given if several else [given])]
        if not (
            type(kind) is types.Array
            and kind.layout == "C"
            and kind.dtype in _NUMBERS
            and kinds
            and all(each == types.intp for each in kinds[:-1])
            and kinds[-1] in (types.intp, types.slice2_type)
            and not self.context.enable_boundscheck
        ):
            return None
        build, value, whole = self.builder, self.loadvar(array.name), self.loadvar(index.name)
        sizes = [build.extract_value(value, [_SHAPE, axis]) for axis in range(kind.ndim)]
        offset, shape = None, []
        for axis, size in enumerate(sizes):
            offset = offset and build.mul(offset, size)
            if axis >= len(kinds):
                shape.append(size)
                continue
            place = build.extract_value(whole, axis) if several else whole
            if kinds[axis] == types.intp:
                place = self._from_start(place, size)
            else:
                place, stop = (self._within(build.extract_value(place, k), size) for k in (0, 1))
                shape.append(self._at_least_zero(build.sub(stop, place)))
            offset = place if offset is None else build.add(offset, place)
        return build.gep(build.extract_value(value, _DATA), [offset]), shape

    def _from_start(self, index: Any, size: Any) -> Any:
        negative = self.builder.icmp_signed("<", index, index.type(0))
        return self.builder.select(negative, self.builder.add(index, size), index)

    def _at_least_zero(self, number: Any) -> Any:
        zero = number.type(0)
        return self.builder.select(self.builder.icmp_signed("<", number, zero), zero, number)

    def _within(self, end: Any, size: Any) -> Any:
        end = self._at_least_zero(self._from_start(end, size))
        return self.builder.select(self.builder.icmp_signed(">", end, size), size, end)

    def _view(self, array: Any, kind: Any, pointer: Any, shape: list[Any]) -> Any:
        build, whole = self.builder, self.loadvar(array.name)
        size, skipped = shape[0], self.typeof(array.name).ndim - len(shape)
        for length in shape[1:]:
            size = build.mul(size, length)
        fields: list[tuple[Any, Any]] = [
            (2, size),
            (_ITEM_SIZE, size.type(8)),
            (_DATA, pointer),
        ]
        for axis, length in enumerate(shape):
            stride = build.extract_value(whole, [_STRIDES, skipped + axis])
            fields += [([_SHAPE, axis], length), ([_STRIDES, axis], stride)]
        view = llvm.Constant(self.context.get_value_type(kind), None)
        for place, value in fields:
            view = build.insert_value(view, value, place)
        return view
