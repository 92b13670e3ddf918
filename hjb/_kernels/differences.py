"""Limited high-order differences along the axes of a grid, a tile of nodes at a time.

A tile is `LANES` consecutive nodes of the flattened grid, whatever its shape, so every loop is
full length. Stencils are written as the monotone first-order one plus a correction made of second
differences q. The limiter bounds that correction, and beyond a face q is extrapolated.
"""

from typing import NamedTuple

from hjb._compile.jit import clip, inline, kernel, larger, minmod, part, smaller
from hjb._compile.rows import LANES
from hjb._types import Floats, Ints

COORDINATE, INDEX, METRIC, CURVATURE = range(4)
Five = tuple[float, float, float, float, float]
# On q: four for the upwind slope and two for the bend. Then 1 to extrapolate q beyond a face, and
# 1 to let a correction turn a slope round, which smooth extrema need and kinked ones must not have.
Weights = tuple[float, float, float, float, float, float, float, float]


class Stencils(NamedTuple):
    """A tile's block holds coordinates, metrics and three spare rows, and then the law's rows."""

    size: int
    sign: float  # spreads are stored times this, in the minimiser's sense
    margin: int  # fields have this many unused entries at each end, so that no read is guarded
    layout: Ints  # for each axis: nodes, stride, and where its part of `tables` starts
    tables: Floats  # per-node facts of each axis, repeated so that a tile reads a run of them
    weights: Weights
    jobs: Ints  # field (-1 for the values), axis, and the rows for slope, spread and bend
    crossed: Ints  # field and axis of each stored slope, from which mixed derivatives are taken
    curving: float  # 1 to follow a parabola out of the box, and 0 for a line
    to_states: int  # row function, or 0 if the coordinates are the states


@kernel
def differences_along(stencils: Stencils, field: Floats, axis: int, out: Floats) -> None:
    for first in range(0, stencils.size, LANES):
        differences(stencils, field, axis, first, out[0, first:], out[1, first:], out[2, first:])


@part
def table_start(layout: Ints, first: int) -> int:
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
    at, count = table_start(stencils.layout[axis], first), min(LANES, stencils.size - first)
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
    if _is_inside(index[0], first % stride + count, stride, last, 3):
        for n in range(count):
            back, forth, q = _steps(v0[n], v1[n], v2[n], v3[n], v4[n], v5[n], v6[n])
            found = _limited(back, forth, q, weights)
            slope[n], spread[n], bend[n] = _scaled(found, sign, metric[n], curvature[n])
    elif nodes > 3:
        for n in range(count):
            back, forth, q = _steps(v0[n], v1[n], v2[n], v3[n], v4[n], v5[n], v6[n])
            q = _near_faces(q, index[n], last, weights[6])
            back, forth = _at_faces(back, forth, q[2], index[n], last)
            found = _limited(back, forth, q, weights)
            slope[n], spread[n], bend[n] = _scaled(found, sign, metric[n], curvature[n])
    else:  # three nodes have one second difference, and two have none
        for n in range(count):
            back, forth, q = _steps(v0[n], v1[n], v2[n], v3[n], v4[n], v5[n], v6[n])
            only = _only_bend(q[1], q[2], q[3], index[n], last, weights[6])
            back, forth = _at_faces(back, forth, only, index[n], last)
            found = back + 0.5 * weights[6] * only, forth - 0.5 * weights[6] * only, only
            slope[n], spread[n], bend[n] = _scaled(found, sign, metric[n], curvature[n])


@part
def central_slope(stencils: Stencils, field: Floats, axis: int, first: int, slope: Floats) -> None:
    """Of fourth order and not limited. Taken twice, it gives the mixed derivatives."""
    nodes, stride = stencils.layout[axis, 0], stencils.layout[axis, 1]
    at, count = table_start(stencils.layout[axis], first), min(LANES, stencils.size - first)
    index, metric = stencils.tables[INDEX, at:], stencils.tables[METRIC, at:]
    centre, last = stencils.margin + first, nodes - 1.0
    v0, v1, v2 = (
        field[centre - 3 * stride :],
        field[centre - 2 * stride :],
        field[centre - stride :],
    )
    v3, v4 = field[centre:], field[centre + stride :]
    v5, v6 = field[centre + 2 * stride :], field[centre + 3 * stride :]
    if _is_inside(index[0], first % stride + count, stride, last, 2):
        for n in range(count):
            slope[n] = metric[n] * (8.0 * (v4[n] - v2[n]) - (v5[n] - v1[n])) / 12.0
        return
    for n in range(count):
        back, forth, q = _steps(v0[n], v1[n], v2[n], v3[n], v4[n], v5[n], v6[n])
        only = _only_bend(q[1], q[2], q[3], index[n], last, 1.0)
        _, b, c, d, _ = _near_faces(q, index[n], last, 1.0)
        c, tilt = (c, d - b) if last > 2.0 else (only, 0.0)
        back, forth = _at_faces(back, forth, c, index[n], last)
        slope[n] = metric[n] * (0.5 * (back + forth) - tilt / 12.0)


@inline
def _is_inside(index: float, end: int, stride: int, last: float, reach: int) -> bool:
    """Whether no stencil meets a face, in a tile that ends `end` nodes into the run `index`."""
    return index >= reach and index + (end - 1) // stride <= last - reach


@inline
def _at_faces(
    back: float, forth: float, bend: float, index: float, last: float
) -> tuple[float, float]:
    return forth - bend if index == 0.0 else back, back + bend if index == last else forth


@inline
def _only_bend(b: float, c: float, d: float, index: float, last: float, scale: float) -> float:
    return (
        (scale * d if index == 0.0 else (scale * b if index == last else c)) if last > 1.0 else 0.0
    )


@inline
def _steps(
    v0: float, v1: float, v2: float, v3: float, v4: float, v5: float, v6: float
) -> tuple[float, float, Five]:
    d0, d1, d2, d3, d4, d5 = v1 - v0, v2 - v1, v3 - v2, v4 - v3, v5 - v4, v6 - v5
    return d2, d3, (d1 - d0, d2 - d1, d3 - d2, d4 - d3, d5 - d4)


@inline
def _beyond(near: float, far: float) -> float:
    """Linear extrapolation, unless that would change sign or amplify a kink."""
    agreed = 2.0 * minmod(near, far)
    return clip(2.0 * near - far, smaller(agreed, 0.0), larger(agreed, 0.0))


@inline
def _near_faces(q: Five, index: float, last: float, scale: float) -> Five:
    """Replace the second differences that reach past either end of the axis."""
    a, b, c, d, e = q
    low, high = index == 0.0, index == last
    c = scale * _beyond(d if low else b, e if low else a) if low | high else c
    beside = _beyond(c, d if index <= 1.0 else b)
    b, d = beside if index <= 1.0 else b, beside if index >= last - 1.0 else d
    a = _beyond(b, c) if index <= 2.0 else a
    e = _beyond(d, c) if index >= last - 2.0 else e
    return a, b, c, d, e


@inline
def _limited(back: float, forth: float, q: Five, weights: Weights) -> tuple[float, float, float]:
    """Koren's bound on the corrections, relaxed where third differences show a smooth function."""
    a, b, c, d, e = q
    w0, w1, w2, w3, near, far, _, leeway = weights
    middle = minmod(c - b, d - c)
    ahead = _bounded(w0 * b + w1 * c + w2 * d + w3 * e, minmod(c, d), minmod(middle, e - d))
    behind = _bounded(w0 * d + w1 * c + w2 * b + w3 * a, minmod(c, b), minmod(middle, b - a))
    if leeway == 0.0:
        ahead, behind = clip(ahead, -abs(forth), abs(forth)), clip(behind, -abs(back), abs(back))
    room = 0.5 * abs(c) + abs(middle)
    c += clip(near * (b + d - 2.0 * c) + far * (a + e - 2.0 * c), -room, room)
    return back + behind, forth - ahead, c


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
