"""Kernels that move paths along the drift, with the controls held.

The work block holds the states, the controls, the drift and running cost, and then their sums.
"""

import math

from hjb._compile.jit import clip, kernel, part
from hjb._compile.rows import LANES, call, copy
from hjb._types import Floats, Ints

_ROUNDING = 1e-12


@part
def load(source: Floats, start: int, count: int, work: Floats, first_row: int) -> None:
    for row in range(len(source)):
        copy(source[row, start:], work[first_row + row], count)


@part
def _move(start: Floats, slope: Floats, h: float, bounds: Floats, end: Floats, count: int) -> int:
    lower, upper, broken = bounds[0], bounds[1], 0
    for lane in range(count):
        end[lane] = clip(start[lane] + h * slope[lane], lower, upper)
        broken += not abs(end[lane]) < math.inf
    return broken


@kernel
def predict(
    address: int,
    constants: Floats,
    x: Floats,
    u: Floats,
    h: float,
    bounds: Floats,
    ahead: Floats,
    work: Floats,
) -> int:
    """An Euler step from `x` to `ahead`. Returns the number of values that are not finite."""
    states, paths = x.shape
    slopes = work[states + len(u) :]
    broken = 0
    for start in range(0, paths, LANES):
        count = min(LANES, paths - start)
        load(x, start, count, work, 0)
        load(u, start, count, work, states)
        call(address, work, slopes, constants, count)
        for i in range(states):
            broken += _move(work[i], slopes[i], h, bounds[i], ahead[i, start:], count)
    return broken


@kernel
def runge_kutta(
    address: int,
    constants: Floats,
    x: Floats,
    u: Floats,
    h: float,
    bounds: Floats,
    cost: Floats,
    held: Ints,
    work: Floats,
) -> int:
    """A classical fourth-order step of `x` and `cost`, in place.

    `constants` has rows for the start, middle and end. `held` counts, for each state, the paths
    that its bounds stopped. Returns the number of values that are not finite.
    """
    states, paths = x.shape
    slopes = work[states + len(u) :]
    sums = slopes[states + 1 :]
    broken = 0
    for start in range(0, paths, LANES):
        count = min(LANES, paths - start)
        load(x, start, count, work, 0)
        load(u, start, count, work, states)
        for stage in range(3):
            call(address, work, slopes, constants[min(stage, 1)], count)
            reach = h if stage == 2 else h / 2
            for i in range(states):
                _stage(x[i, start:], slopes[i], stage, reach, bounds[i], sums[i], work[i], count)
            _accumulate(slopes[states], stage, sums[states], count)
        call(address, work, slopes, constants[2], count)
        for i in range(states):
            lower, upper = bounds[i, 0], bounds[i, 1]
            stopped, lost = _finish(x[i, start:], sums[i], slopes[i], h, lower, upper, count)
            held[i] += stopped
            broken += lost
        _, lost = _finish(cost[start:], sums[states], slopes[states], h, -math.inf, math.inf, count)
        broken += lost
    return broken


@part
def _stage(
    x: Floats,
    slope: Floats,
    stage: int,
    reach: float,
    bounds: Floats,
    total: Floats,
    following: Floats,
    count: int,
) -> None:
    lower, upper = bounds[0], bounds[1]
    for lane in range(count):
        rate = slope[lane]
        total[lane] = total[lane] + 2 * rate if stage else rate
        following[lane] = clip(x[lane] + reach * rate, lower, upper)


@part
def _accumulate(slope: Floats, stage: int, total: Floats, count: int) -> None:
    for lane in range(count):
        total[lane] = total[lane] + 2 * slope[lane] if stage else slope[lane]


@part
def _finish(
    x: Floats, total: Floats, last: Floats, h: float, lower: float, upper: float, count: int
) -> tuple[int, int]:
    held, broken = 0, 0
    for lane in range(count):
        free = x[lane] + h / 6 * (total[lane] + last[lane])
        kept = clip(free, lower, upper)
        held += abs(free - kept) > _ROUNDING * abs(x[lane])
        broken += not abs(free) < math.inf
        x[lane] = kept
    return held, broken


@kernel
def confine(u: Floats, bounds: Floats) -> int:
    """Clip controls to their bounds. Returns the number that are not finite."""
    broken = 0
    for j in range(len(u)):
        values, lower, upper = u[j], bounds[j, 0], bounds[j, 1]
        for path in range(len(values)):
            values[path] = clip(values[path], lower, upper)
            broken += not abs(values[path]) < math.inf
    return broken
