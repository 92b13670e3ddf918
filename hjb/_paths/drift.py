"""Kernels that move paths along the drift, with the controls held.

The work block holds the states, the controls, the drift and running cost, and then their sums.
"""

import math

from hjb._compile.jit import clip, kernel, part
from hjb._compile.rows import LANES, call
from hjb._types import Floats, Ints

_ROUNDING = 1e-12


@part
def load(source: Floats, start: int, count: int, work: Floats, first_row: int) -> None:
    for row in range(len(source)):
        values, lanes = source[row, start:], work[first_row + row]
        for lane in range(count):
            lanes[lane] = values[lane]


@part
def _move(start: Floats, slope: Floats, h: float, bounds: Floats, end: Floats, count: int) -> None:
    lower, upper = bounds[0], bounds[1]
    for lane in range(count):
        end[lane] = clip(start[lane] + h * slope[lane], lower, upper)


@part
def _count_not_finite(values: Floats, count: int) -> int:
    found = 0
    for lane in range(count):
        found += not abs(values[lane]) < math.inf
    return found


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
            _move(work[i], slopes[i], h, bounds[i], ahead[i, start:], count)
            broken += _count_not_finite(ahead[i, start:], count)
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
    means = slopes[states + 1 :]
    broken = 0
    for start in range(0, paths, LANES):
        count = min(LANES, paths - start)
        load(x, start, count, work, 0)
        load(u, start, count, work, states)
        for stage in range(4):
            call(address, work, slopes, constants[(stage + 1) // 2], count)
            for i in range(states + 1):
                _accumulate(slopes[i], stage, means[i], count)
                if i < states and stage < 3:
                    reach = h if stage == 2 else h / 2
                    _move(x[i, start:], slopes[i], reach, bounds[i], work[i], count)
        for i in range(states):
            held[i] += _finish(x[i, start:], means[i], h, bounds[i, 0], bounds[i, 1], count)
            broken += _count_not_finite(x[i, start:], count)
        _finish(cost[start:], means[states], h, -math.inf, math.inf, count)
        broken += _count_not_finite(cost[start:], count)
    return broken


@part
def _accumulate(slope: Floats, stage: int, mean: Floats, count: int) -> None:
    weight = 1 / 6 if stage % 3 == 0 else 1 / 3
    for lane in range(count):
        mean[lane] = weight * slope[lane] + (mean[lane] if stage else 0.0)


@part
def _finish(x: Floats, slope: Floats, h: float, lower: float, upper: float, count: int) -> int:
    held = 0
    for lane in range(count):
        free = x[lane] + h * slope[lane]
        kept = clip(free, lower, upper)
        held += abs(free - kept) > _ROUNDING * abs(x[lane])
        x[lane] = kept
    return held


@kernel
def confine(u: Floats, bounds: Floats) -> int:
    """Clip controls to their bounds. Returns the number that are not finite."""
    broken = 0
    for j in range(len(u)):
        values, lower, upper = u[j], bounds[j, 0], bounds[j, 1]
        for path in range(len(values)):
            values[path] = clip(values[path], lower, upper)
        broken += _count_not_finite(values, len(values))
    return broken
