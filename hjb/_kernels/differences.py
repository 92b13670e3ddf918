"""Limited high-order differences along the axes of a grid, a tile of nodes at a time.

A tile is `LANES` consecutive nodes of the flattened grid, whatever its shape, so every loop is
full length. Stencils are written as the monotone first-order one plus a correction made of second
differences q. The limiter bounds that correction, and beyond a face q is extrapolated.
"""

from typing import NamedTuple

from hjb._compile.jit import clip, inline, kernel, larger, minmod, part, smaller
from hjb._compile.rows import LANES, call, copy
from hjb._types import Floats, Ints

COORDINATE, INDEX, METRIC, CURVATURE = range(4)
FACE_SHARE = 10  # extrapolation beyond a face looks back over this part of the axis
Five = tuple[float, float, float, float, float]
Weights = tuple[float, float, float, float, float, float, float]


class Stencils(NamedTuple):
    """A tile's block holds coordinates, metrics and three spare rows, and then the law's rows."""

    size: int
    sign: float  # spreads are stored times this, in the minimiser's sense
    margin: int  # fields have this many unused entries at each end, so that no read is guarded
    layout: Ints  # for each axis: nodes, stride, and where its part of `tables` starts
    tables: Floats  # per-node facts of each axis, repeated so that a tile reads a run of them
    weights: Weights  # on q: four for the upwind slope, two for the bend, and 1 to extrapolate
    jobs: Ints  # field (-1 for the values), axis, and the rows for slope, spread and bend
    crossed: Ints  # field and axis of each stored slope, from which mixed derivatives are taken
    to_states: int  # row function, or 0 if the coordinates are the states


@part
def load_tile(
    stencils: Stencils, fields: Floats, source: int, first: int, w: Floats, constants: Floats
) -> None:
    """Fill in the states and the derivatives of `fields[source]` for the tile at `first`."""
    axes, count = len(stencils.layout), min(LANES, stencils.size - first)
    states = w[2 * axes + 3 :]
    for axis in range(axes):
        at = _table_start(stencils.layout[axis], first)
        copy(
            stencils.tables[COORDINATE, at:], w[axis] if stencils.to_states else states[axis], count
        )
        copy(stencils.tables[METRIC, at:], w[axes + axis], count)
    if stencils.to_states:
        call(stencils.to_states, w, states, constants, count)
    for job in stencils.jobs:
        field = fields[source if job[0] < 0 else job[0]]
        differences(stencils, field, job[1], first, w[job[2]], w[job[3]], w[job[4]])
        if job[0] < 0:
            _outward_slopes(stencils, field, job[1], first, w[job[2]], w[job[3]])


@part
def store_slopes(stencils: Stencils, fields: Floats, source: int, first: int, w: Floats) -> None:
    for job in stencils.crossed:
        target = fields[job[0], stencils.margin + first :]
        differences(stencils, fields[source], job[1], first, target, w[0], w[1])


@kernel
def differences_along(stencils: Stencils, field: Floats, axis: int, out: Floats) -> None:
    for first in range(0, stencils.size, LANES):
        differences(stencils, field, axis, first, out[0, first:], out[1, first:], out[2, first:])


@part
def _table_start(layout: Ints, first: int) -> int:
    nodes, stride, start = layout[0], layout[1], layout[2]
    repeat, left = min(stride, LANES), stride - first % stride
    return start + first // stride % nodes * repeat + max(0, repeat - left)


@part
def differences(
    stencils: Stencils,
    field: Floats,
    axis: int,
    first: int,
    slope: Floats,
    spread: Floats,
    bend: Floats,
) -> None:
    """The mean of the two upwind slopes, half their difference, and the second derivative."""
    nodes, stride = stencils.layout[axis, 0], stencils.layout[axis, 1]
    at, count = _table_start(stencils.layout[axis], first), min(LANES, stencils.size - first)
    index = stencils.tables[INDEX, at:]
    metric, curvature = stencils.tables[METRIC, at:], stencils.tables[CURVATURE, at:]
    centre, last = stencils.margin + first, nodes - 1.0
    weights, sign = stencils.weights, stencils.sign
    v0, v1, v2 = (
        field[centre - 3 * stride :],
        field[centre - 2 * stride :],
        field[centre - stride :],
    )
    v3, v4 = field[centre:], field[centre + stride :]
    v5, v6 = field[centre + 2 * stride :], field[centre + 3 * stride :]
    furthest = index[0] + (first % stride + count - 1) // stride
    if index[0] >= 3 and furthest <= last - 3:
        for n in range(count):
            back, forth, q = _steps(v0[n], v1[n], v2[n], v3[n], v4[n], v5[n], v6[n])
            found = _limited(back, forth, q, weights)
            slope[n], spread[n], bend[n] = _scaled(found, sign, metric[n], curvature[n])
        return
    for n in range(count):
        back, forth, q = _steps(v0[n], v1[n], v2[n], v3[n], v4[n], v5[n], v6[n])
        q = _near_faces(q, index[n], last, weights[6])
        back = forth - q[2] if index[n] == 0.0 else back
        forth = back + q[2] if index[n] == last else forth
        found = _limited(back, forth, q, weights)
        slope[n], spread[n], bend[n] = _scaled(found, sign, metric[n], curvature[n])


@part
def _outward_slopes(
    stencils: Stencils, field: Floats, axis: int, first: int, slope: Floats, spread: Floats
) -> None:
    """At a face, replace the slope that a flow out of the box meets.

    Extrapolating from the last few cells is ill-posed in two or more states: the finer the grid,
    the faster errors grow. A parabola through nodes a fixed share of the axis apart is not.
    """
    nodes, stride, start = (
        stencils.layout[axis, 0],
        stencils.layout[axis, 1],
        stencils.layout[axis, 2],
    )
    count, repeat = min(LANES, stencils.size - first), min(stride, LANES)
    index = stencils.tables[INDEX, _table_start(stencils.layout[axis], first) :]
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
                bent = stencils.weights[6] * minmod((middle - near) * r02, (far - middle) * r13)
                inner, outer = slope[n] + side * spread[n], near - bent
                slope[n], spread[n] = 0.5 * (inner + outer), 0.5 * side * (inner - outer)


@inline
def _steps(
    v0: float, v1: float, v2: float, v3: float, v4: float, v5: float, v6: float
) -> tuple[float, float, Five]:
    d0, d1, d2, d3, d4, d5 = v1 - v0, v2 - v1, v3 - v2, v4 - v3, v5 - v4, v6 - v5
    return d2, d3, (d1 - d0, d2 - d1, d3 - d2, d4 - d3, d5 - d4)


@inline
def _beyond(near: float, far: float, scale: float) -> float:
    """Linear extrapolation, unless that would change sign or amplify a kink."""
    return scale * minmod(2.0 * near - far, 2.0 * minmod(near, far))


@inline
def _near_faces(q: Five, index: float, last: float, scale: float) -> Five:
    """Replace the second differences that reach past either end of the axis."""
    a, b, c, d, e = q
    low, high = index == 0.0, index == last
    edge = _beyond(d if low else b, e if low else a, scale)
    c = edge if low | high else c
    b = _beyond(c, d, scale) if index <= 1.0 else b
    d = _beyond(c, b, scale) if index >= last - 1.0 else d
    a = _beyond(b, c, scale) if index <= 2.0 else a
    e = _beyond(d, c, scale) if index >= last - 2.0 else e
    # Three nodes have one second difference, and two have none.
    only = (scale * q[3] if low else (scale * q[1] if high else q[2])) if last == 2.0 else 0.0
    return (only, only, only, only, only) if last < 3.0 else (a, b, c, d, e)


@inline
def _limited(back: float, forth: float, q: Five, weights: Weights) -> tuple[float, float, float]:
    """Koren's bound on the corrections, relaxed where third differences show a smooth function."""
    a, b, c, d, e = q
    w0, w1, w2, w3, near, far, _ = weights
    middle = minmod(c - b, d - c)
    forth -= _bounded(w0 * b + w1 * c + w2 * d + w3 * e, minmod(c, d), minmod(middle, e - d))
    back += _bounded(w0 * d + w1 * c + w2 * b + w3 * a, minmod(c, b), minmod(middle, b - a))
    room = 0.5 * abs(c) + abs(middle)
    c += clip(near * (b + d - 2.0 * c) + far * (a + e - 2.0 * c), -room, room)
    return back, forth, c


@inline
def _scaled(
    found: tuple[float, float, float], sign: float, metric: float, curvature: float
) -> tuple[float, float, float]:
    """From differences per node to the slope, spread and bend per unit length."""
    behind, ahead, bent = found
    slope, spread = 0.5 * metric * (ahead + behind), 0.5 * sign * metric * (ahead - behind)
    return slope, spread, metric * metric * (bent - curvature * slope)


@inline
def _bounded(correction: float, bound: float, slack: float) -> float:
    return clip(correction, smaller(bound, 0.0) - abs(slack), larger(bound, 0.0) + abs(slack))
