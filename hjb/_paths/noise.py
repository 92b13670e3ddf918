"""The kernel that moves paths by one Brownian motion, with no drift.

Every step is a martingale. Out of reach of the bounds it is the Taylor step of weak order two,
x + linear z + square (z² - 1) for a standard normal z; within reach it comes from `walls`.

For the control variate, each step also leaves three probe points that do not depend on z, and
weights with mean zero. The weighted sum of any function at the probes then has mean zero, and for a
smooth function it is close to the surprise in that function's change.

The work block holds the states and the controls; then g, its first and its second derivative along
g, `linear` and `square`, with one row for each state; then z, and a flag for the lanes near a wall.
"""

import math

from hjb._compile.jit import clip, kernel, larger, part, smaller
from hjb._compile.rows import LANES, call
from hjb._paths.drift import load
from hjb._paths.walls import logistic, two_point
from hjb._types import Floats, Ints

REACH = 6.0  # normals are cut off here, so that a step can be known to stay in bounds
VARIANCE = (
    1
    - REACH * math.sqrt(2 / math.pi) * math.exp(-(REACH**2) / 2)
    + (REACH**2 - 1) * math.erfc(REACH / math.sqrt(2))
)
NODE = math.sqrt(3.0)  # of three-point Gauss-Hermite quadrature
PROBES = 3


@kernel
def diffuse(
    address: int,
    constants: Floats,
    moving: Ints,
    quadratic: bool,
    x: Floats,
    u: Floats,
    normals: Floats,
    h: float,
    bounds: Floats,
    probes: Floats,
    weights: Floats,
    work: Floats,
) -> int:
    """Step the `moving` states in place, and return the number of paths that were near a wall.

    `probes` is (states, PROBES, paths) and `weights` is (PROBES, paths), or both have no paths.
    """
    states, paths = x.shape
    terms = work[states + len(u) :]
    z, walled = terms[5 * states], terms[5 * states + 1]
    near_wall = 0
    for start in range(0, paths, LANES):
        count = min(LANES, paths - start)
        load(x, start, count, work, 0)
        load(u, start, count, work, states)
        call(address, work, terms, constants, count)
        drawn = normals[start:]
        for lane in range(count):
            z[lane], walled[lane] = clip(drawn[lane], -REACH, REACH), 0.0
        for i in moving:
            _taylor(work[i], terms, i, states, h, bounds[i], x[i, start:], count)
        if weights.size:
            _hermite_probes(work, terms, start, count, probes, weights)
        for lane in range(count):
            if walled[lane]:
                near_wall += 1
                step, low, high = _along_line(work, terms, lane, bounds, quadratic, h, drawn[lane])
                for i in range(states):
                    here, g = work[i, lane], terms[i, lane]
                    x[i, start + lane] = clip(here + g * step, bounds[i, 0], bounds[i, 1])
                if weights.size:
                    _chord_probes(work, terms, lane, start + lane, step, low, high, probes, weights)
    return near_wall


@part
def _taylor(
    x: Floats, terms: Floats, i: int, states: int, h: float, bounds: Floats, end: Floats, count: int
) -> None:
    """Step one state, and flag the lanes in which some normal would take it out of bounds."""
    g, first, second = terms[i], terms[states + i], terms[2 * states + i]
    linear, square = terms[3 * states + i], terms[4 * states + i]
    z, walled = terms[5 * states], terms[5 * states + 1]
    root, lower, upper = math.sqrt(h), bounds[0], bounds[1]
    for lane in range(count):
        linear[lane] = root * (g[lane] + h / 4 * second[lane])
    for lane in range(count):
        square[lane] = h / 2 * first[lane]
    for lane in range(count):
        a, b = abs(linear[lane]), abs(square[lane])
        outward = a * REACH + b * (REACH * REACH - VARIANCE)
        vertex = a / (2 * b) if a < 2 * b * REACH else REACH
        inward = a * vertex - b * (vertex * vertex - VARIANCE)
        fall, rise = (inward, outward) if square[lane] > 0 else (outward, inward)
        least = 2 * root * abs(g[lane])  # any closer, and the series is a poor one
        fits = (larger(least, fall) <= x[lane] - lower) & (larger(least, rise) <= upper - x[lane])
        walled[lane] += 0.0 if fits & (outward < math.inf) else 1.0
    for lane in range(count):
        change = linear[lane] * z[lane] + square[lane] * (z[lane] * z[lane] - VARIANCE)
        end[lane] = clip(x[lane] + change, lower, upper)


@part
def _hermite_probes(
    x: Floats, terms: Floats, start: int, count: int, probes: Floats, weights: Floats
) -> None:
    """The ends of the step for z = -√3, 0 and √3, weighted by Lagrange's basis less its mean."""
    states = len(probes)
    z = terms[5 * states]
    for k in range(PROBES):
        node = (k - 1) * NODE
        for i in range(states):
            here, linear, square = x[i], terms[3 * states + i], terms[4 * states + i]
            probe = probes[i, k, start:]
            for lane in range(count):
                probe[lane] = here[lane] + linear[lane] * node + square[lane] * (node**2 - VARIANCE)
        weight, even = weights[k, start:], -1 / 3 if k == 1 else 1 / 6
        for lane in range(count):
            weight[lane] = node / 6 * z[lane] + even * (z[lane] * z[lane] - VARIANCE)


@part
def _along_line(
    x: Floats, terms: Floats, lane: int, bounds: Floats, quadratic: bool, h: float, normal: float
) -> tuple[float, float, float]:
    """The step in units of g, and a typical value on either side."""
    states = len(bounds)
    back, forth, nearest, near = math.inf, math.inf, 0, math.inf
    for i in range(states):
        g = terms[i, lane]
        if g != 0:
            down, up = (x[i, lane] - bounds[i, 0]) / abs(g), (bounds[i, 1] - x[i, lane]) / abs(g)
            back = smaller(back, down if g > 0 else up)
            forth = smaller(forth, up if g > 0 else down)
            if smaller(down, up) < near:
                nearest, near = i, smaller(down, up)
    if near == 0:
        return 0.0, 0.0, 0.0
    side, far = (1.0, forth) if back <= forth else (-1.0, back)
    g = terms[nearest, lane]
    slope, bend = terms[states + nearest, lane] / g, terms[2 * states + nearest, lane] / (2 * g)
    if quadratic and near + abs(slope) + abs(bend) < math.inf:
        step, low, high = logistic(near, far, h, side * normal, side * slope, bend)
    else:
        step, low, high = two_point(near, far, h, side * normal)
    return side * step, side * low, side * high


@part
def _chord_probes(
    x: Floats,
    terms: Floats,
    lane: int,
    path: int,
    step: float,
    low: float,
    high: float,
    probes: Floats,
    weights: Floats,
) -> None:
    """The step times the slope of a chord: unlike a tangent, it spans a stiff step's jump."""
    for i in range(len(probes)):
        here, g = x[i, lane], terms[i, lane]
        probes[i, 0, path], probes[i, 1, path] = here + g * low, here
        probes[i, 2, path] = here + g * high
    share = step / (high - low) if high != low else 0.0
    weights[0, path], weights[1, path], weights[2, path] = -share, 0.0, share
