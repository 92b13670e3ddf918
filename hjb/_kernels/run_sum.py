"""The innermost sum of an interpolation, in vector instructions that numba would not choose."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hjb._compile.rows import WIDTH

WIDEST = 6
TOGETHER = 4  # independent sums, which hide the latency of each


@intrinsic
def run_sum(
    typing: Any,
    values: Any,
    start: Any,
    offsets: Any,
    shares: Any,
    weights: Any,
    lane: Any,
    width: Any,
) -> Any:
    """Over r and k < width: shares[r, lane] * weights[k, lane] * values[start + offsets[r] + k].

    The number of offsets is a multiple of `TOGETHER`.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, offsets, shares, weights = (
            context.make_array(signature.args[k])(context, builder, arguments[k])
            for k in (0, 2, 3, 4)
        )
        start, lane, width = arguments[1], arguments[5], arguments[6]
        double, flags = ir.DoubleType(), ("contract",)

        def in_lane(block: Any, row: Any) -> Any:
            index = builder.add(builder.mul(row, lane.type(WIDTH)), lane)
            return builder.load(builder.gep(block.data, [index]))

        def total_of(size: int) -> Any:
            vector = ir.VectorType(double, size)
            sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(TOGETHER)]
            first = ir.VectorType(ir.IntType(32), size)(None)
            zero, step = lane.type(0), lane.type(TOGETHER)
            with cgutils.for_range_slice(builder, zero, offsets.nitems, step) as (base, _):
                for k, partial in enumerate(sums):
                    run = builder.add(base, lane.type(k))
                    at = builder.add(start, builder.load(builder.gep(offsets.data, [run])))
                    pointer = builder.bitcast(builder.gep(values.data, [at]), vector.as_pointer())
                    share = builder.insert_element(vector(None), in_lane(shares, run), zero)
                    share = builder.shuffle_vector(share, share, first)
                    term = builder.fmul(share, builder.load(pointer, align=8), flags=flags)
                    builder.store(builder.fadd(builder.load(partial), term, flags=flags), partial)
            gathered, total = builder.load(sums[0]), double(0.0)
            for partial in sums[1:]:
                gathered = builder.fadd(gathered, builder.load(partial))
            for k in map(lane.type, range(size)):
                term = builder.fmul(
                    builder.extract_element(gathered, k), in_lane(weights, k), flags=flags
                )
                total = builder.fadd(total, term, flags=flags)
            return total

        result = cgutils.alloca_once_value(builder, double(0.0))
        for size in range(2, WIDEST + 1):
            with builder.if_then(builder.icmp_signed("==", width, width.type(size))):
                builder.store(total_of(size), result)
        return builder.load(result)

    whole = types.int64
    return types.float64(values, whole, offsets, shares, weights, whole, whole), emit
