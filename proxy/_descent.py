"""Sweeps on one mesh, repeated until the control settles.

The plain sweep moves each control to the minimum of the Hamiltonian's local parabola, and often
diverges. Here that move is damped by the curvature that the parabola misses, accelerated by the
limited-memory BFGS recursion on the controls that are off their bounds, and shortened until the
cost falls. The loop is compiled because a sweep on a coarse mesh takes a few microseconds.
"""

import math
from typing import NamedTuple

from hjb._internal.common import Floats
from hjb._internal.compiling import clip, inline, kernel, larger, part, smaller
from proxy._passes import Code, Path, backward, forward

MEMORY = 12
_ROUNDING = 1e-15
_FIRST_CHECK = 16


class Work(NamedTuple):
    """Vectors with one entry for each interval and control."""

    lower: Floats
    upper: Floats
    metric: Floats  # the interval's length over the control's range squared
    gradient: Floats
    bend: Floats
    trial: Floats
    trial_gradient: Floats
    direction: Floats
    free: Floats  # 1 where the damped move stays inside the bounds, else 0
    moves: Floats  # (MEMORY, entries): the latest changes of the control
    turns: Floats  # (MEMORY, entries): and of the gradient
    factors: Floats  # (2, MEMORY)


@kernel
def descend(
    code: Code, path: Path, work: Work, controls: Floats, tol: float, damping: float, limit: int
) -> tuple[float, float, float, float, float, int]:
    """Improve `controls` in place for at most `limit` sweeps, and leave their path in `path`.

    Returns the cost (NaN if it or its gradient is undefined), its magnitude, the gain that the
    Hamiltonian still promises, the gain of the later half of the sweeps, the damping to go on
    with (pass 0 at first), and the number of sweeps.
    """
    cost, magnitude = forward(code, path, controls)
    backward(code, path, controls, work.gradient, work.bend)
    if not _is_finite(cost + _dot(work.gradient, work.gradient, work.metric)):
        return math.nan, magnitude, math.inf, math.inf, damping, 0
    if damping == 0.0:
        damping = _first_damping(work)
    sweeps = stored = 0
    earlier, recent, check = cost, math.inf, _FIRST_CHECK
    promised = _promised_gain(work, controls)
    while sweeps < limit and promised > larger(tol * tol, _ROUNDING) * magnitude:
        sweeps += 1
        _choose_direction(work, controls, damping, stored)
        lowered, size = _line_search(code, path, work, controls, cost, magnitude)
        if math.isnan(lowered):
            forward(code, path, controls)
            backward(code, path, controls, work.gradient, work.bend)
            if stored == 0:
                recent = 0.0
                break
            stored = 0
            continue
        damping = _accept(work, controls, stored % MEMORY, damping)
        cost, magnitude, stored = lowered, size, stored + 1
        promised = _promised_gain(work, controls)
        if sweeps >= check:
            # On a singular arc the promise is far too high, so progress has to be the judge.
            earlier, recent, check = cost, earlier - cost, 2 * check
            if recent <= 0.02 * tol * magnitude:
                break
    return cost, magnitude, promised, recent, damping, sweeps


@inline
def _is_finite(value: float) -> bool:
    return abs(value) < math.inf  # math.isfinite tests x - x, which reassociation turns into 0


@part
def _dot(a: Floats, b: Floats, weights: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i] * weights[i]
    return total


@part
def _add(target: Floats, factor: float, vector: Floats, weights: Floats) -> None:
    for i in range(len(target)):
        target[i] += factor * vector[i] * weights[i]


@part
def _convex(bend: float) -> float:
    return bend if 0.0 < bend < math.inf else 0.0


@part
def _first_damping(work: Work) -> float:
    """Such that a typical control crosses half of its range."""
    pull = length = 0.0
    for i in range(len(work.metric)):
        pull += work.gradient[i] ** 2 / work.metric[i]
        length += work.metric[i] * smaller(work.upper[i] - work.lower[i], 1e150) ** 2
    return 2 * math.sqrt(pull / length) if pull > 0.0 and length > 0.0 else 1.0


@part
def _promised_gain(work: Work, controls: Floats) -> float:
    """How far the Hamiltonian's local parabolas fall, within the bounds."""
    total = 0.0
    for i in range(len(controls)):
        slope, bend = work.gradient[i], _convex(work.bend[i])
        if slope != 0.0:
            move = clip(-slope / bend, work.lower[i] - controls[i], work.upper[i] - controls[i])
            total -= move * (slope + bend * move / 2)
    return total


@part
def _choose_direction(work: Work, controls: Floats, damping: float, stored: int) -> None:
    direction, free, factors = work.direction, work.free, work.factors
    for i in range(len(controls)):
        direction[i] = -work.gradient[i]
        aim = controls[i] + direction[i] / (_convex(work.bend[i]) + damping * work.metric[i])
        free[i] = work.lower[i] < aim < work.upper[i]
    oldest = max(stored - MEMORY, 0)
    for age in range(stored - 1, oldest - 1, -1):
        slot = age % MEMORY
        move, turn = work.moves[slot], work.turns[slot]
        curvature = _dot(move, turn, free)
        factors[0, slot] = 1 / curvature if curvature > 1e-300 else 0.0
        factors[1, slot] = factors[0, slot] * _dot(move, direction, free)
        _add(direction, -factors[1, slot], turn, free)
    for i in range(len(controls)):
        direction[i] /= _convex(work.bend[i]) + damping * work.metric[i]
    for age in range(oldest, stored):
        slot = age % MEMORY
        excess = factors[0, slot] * _dot(work.turns[slot], direction, free)
        _add(direction, factors[1, slot] - excess, work.moves[slot], free)


@part
def _line_search(
    code: Code, path: Path, work: Work, controls: Floats, cost: float, magnitude: float
) -> tuple[float, float]:
    """Put a cheaper control in `work.trial`, and return its cost and magnitude, or NaN."""
    length = 1.0
    for _ in range(40):
        expected = 0.0
        for i in range(len(controls)):
            aim = controls[i] + length * work.direction[i]
            work.trial[i] = clip(aim, work.lower[i], work.upper[i])
            expected += work.gradient[i] * (work.trial[i] - controls[i])
        shrink = 0.25
        if abs(expected) <= 0.1 * _ROUNDING * magnitude:
            break
        if expected < 0.0:
            lowered, size = forward(code, path, work.trial)
            if lowered <= cost + 1e-4 * expected:
                backward(code, path, work.trial, work.trial_gradient, work.bend)
                if _is_finite(size + _dot(work.trial_gradient, work.trial_gradient, work.metric)):
                    return lowered, size
            elif _is_finite(lowered):
                shrink = clip(expected / (2 * (expected + cost - lowered)), 0.1, 0.5)
        length *= shrink
    return math.nan, math.nan


@part
def _accept(work: Work, controls: Floats, slot: int, damping: float) -> float:
    """Take the trial control. Returns the damping that this move calls for."""
    missed = moved = curvature = 0.0
    for i in range(len(controls)):
        move = work.moves[slot, i] = work.trial[i] - controls[i]
        turn = work.turns[slot, i] = work.trial_gradient[i] - work.gradient[i]
        controls[i], work.gradient[i] = work.trial[i], work.trial_gradient[i]
        if move != 0.0:
            surprise = turn - _convex(work.bend[i]) * move
            missed += surprise**2 / work.metric[i]
            moved += move**2 * work.metric[i]
            curvature += move * surprise
    if curvature <= 0.0:
        return larger(damping / 8, 1e-200)
    return clip(math.sqrt(missed / moved), damping / 100, damping * 1e4)
