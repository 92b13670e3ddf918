"""Filling a block with the states and the derivatives at one tile of nodes."""

from hjb._compile.jit import minmod, part
from hjb._compile.rows import LANES, call, copy
from hjb._kernels.differences import (
    COORDINATE,
    INDEX,
    METRIC,
    Stencils,
    central_slope,
    differences,
    table_start,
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
        at = table_start(stencils.layout[axis], first)
        coordinate = w[axis] if stencils.to_states else states[axis]
        copy(stencils.tables[COORDINATE, at:], coordinate, count)
        copy(stencils.tables[METRIC, at:], w[axes + axis], count)
    if stencils.to_states:
        call(stencils.to_states, w, states, constants, count)
    for job in stencils.jobs:
        if job[0] >= 0:
            central_slope(stencils, fields[job[0]], job[1], first, w[job[2]])
        else:
            differences(stencils, fields[source], job[1], first, w[job[2]], w[job[3]], w[job[4]])
            _outward_slopes(stencils, fields[source], job[1], first, w[job[2]], w[job[3]])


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
    nodes, stride, start = (
        stencils.layout[axis, 0],
        stencils.layout[axis, 1],
        stencils.layout[axis, 2],
    )
    count, repeat = min(LANES, stencils.size - first), min(stride, LANES)
    index = stencils.tables[INDEX, table_start(stencils.layout[axis], first) :]
    line, apart = stencils.tables[COORDINATE, start:], max(1, nodes // FACE_SHARE)
    if nodes < 4 or (stride >= LANES and 0.0 < index[0] < nodes - 2.0):
        return
    for inward in (1, -1):
        end, jump = 0 if inward > 0 else nodes - 1, inward * apart
        y0, y1 = line[end * repeat], line[(end + jump) * repeat]
        y2, y3 = line[(end + 2 * jump) * repeat], line[(end + 3 * jump) * repeat]
        r01, r12, r23 = 1.0 / (y1 - y0), 1.0 / (y2 - y1), 1.0 / (y3 - y2)
        r02, r13 = (y1 - y0) / (y2 - y0), (y1 - y0) / (y3 - y1)
        side, period = inward * stencils.sign, stride * nodes
        for run in range((end * stride - first) % period - period, count, period):
            for n in range(max(run, 0), min(run + stride, count)):
                at = stencils.margin + first + n
                v1, v2 = field[at + jump * stride], field[at + 2 * jump * stride]
                near, middle = (v1 - field[at]) * r01, (v2 - v1) * r12
                far = (field[at + 3 * jump * stride] - v2) * r23
                bent = stencils.curving * minmod((middle - near) * r02, (far - middle) * r13)
                inner, outer = slope[n] + side * spread[n], near - bent
                slope[n], spread[n] = 0.5 * (inner + outer), 0.5 * side * (inner - outer)
