"""Filling a block with the states and the derivatives at one tile of nodes."""

import numpy as np

from hjb._compile.jit import minmod, part
from hjb._compile.rows import LANES, call, copy
from hjb._kernels.differences import (
    COORDINATE,
    METRIC,
    Stencils,
    central_slope,
    differences,
    is_inside,
    place,
)
from hjb._types import Floats

FACE_SHARE = 10  # extrapolation beyond a face looks back over this part of the axis


@part
def load_tile(
    stencils: Stencils, fields: Floats, source: int, first: int, w: Floats, constants: Floats
) -> None:
    """For the tile at `first`, and the values `fields[source]`."""
    axes, count = len(stencils.layout), min(LANES, stencils.size - first)
    states = w[2 * axes + 3 :]
    for axis in range(axes):
        at = place(stencils, axis, first)[0]
        coordinate = w[axis] if stencils.to_states else states[axis]
        copy(stencils.tables[COORDINATE, at:], coordinate, count)
    if stencils.to_states:
        call(stencils.to_states, w, states, constants, count)
    for job in stencils.jobs:
        if job[0] >= 0:
            central_slope(stencils, fields[job[0]], job[1], first, w[job[2]])
        else:
            differences(stencils, fields[source], job[1], first, w[job[2]], w[job[3]], w[job[4]])
            _outward_slopes(stencils, fields[source], job[1], first, w[job[2]], w[job[3]])


@part
def load_metrics(stencils: Stencils, first: int, target: Floats) -> None:
    for axis in range(len(stencils.layout)):
        at = place(stencils, axis, first)[0]
        copy(stencils.tables[METRIC, at:], target[axis], min(LANES, stencils.size - first))


@part
def store_slopes(stencils: Stencils, fields: Floats, source: int, first: int) -> None:
    for job in stencils.crossed:
        target = fields[job[0], stencils.margin + first :]
        central_slope(stencils, fields[source], job[1], first, target)


@part
def _outward_slopes(
    stencils: Stencils, field: Floats, axis: int, first: int, slope: Floats, spread: Floats
) -> None:
    """At a face, replace the slope that a flow out of the box meets.

    Extrapolating from the last few cells is ill-posed in two or more states: the finer the grid,
    the faster errors grow. Using nodes a fixed share of the axis apart is not.
    """
    nodes, stride = stencils.layout[axis, 0], stencils.layout[axis, 1]
    (_, index, into), count = place(stencils, axis, first), min(LANES, stencils.size - first)
    if nodes < 4 or is_inside(index, into + count, stride, nodes, 1):
        return
    line, repeat = stencils.tables[COORDINATE, stencils.layout[axis, 2] :], min(stride, LANES)
    for inward in (1, -1):
        end, jump = 0 if inward > 0 else nodes - 1, inward * max(1, nodes // FACE_SHARE)
        y0, y1 = line[end * repeat], line[(end + jump) * repeat]
        y2, y3 = line[(end + 2 * jump) * repeat], line[(end + 3 * jump) * repeat]
        at, by, side = stencils.margin + first, jump * stride, inward * stencils.sign
        v0, v1, scale = field[at:], np.uint64(at + by), 1.0 / (y1 - y0)
        run = (end - index) * stride - into
        while run < count:
            for n in range(np.uint64(max(run, 0)), np.uint64(max(min(run + stride, count), 0))):
                inner, outer = slope[n] + side * spread[n], (field[v1 + n] - v0[n]) * scale
                if stencils.curving:
                    v2 = at + 2 * by + np.int64(n)
                    middle = (field[v2] - field[v2 - by]) / (y2 - y1)
                    far = (field[v2 + by] - field[v2]) / (y3 - y2)
                    bends = (middle - outer) / (y2 - y0), (far - middle) / (y3 - y1)
                    outer -= (y1 - y0) * minmod(*bends)
                slope[n], spread[n] = 0.5 * (inner + outer), 0.5 * side * (inner - outer)
            run += nodes * stride
