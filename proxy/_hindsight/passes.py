"""Costs and their gradients along many paths whose tosses are known, a path in each lane.

A step is classical Runge-Kutta for the drift, and then the noise. The backward pass is its exact
adjoint, except where a bound stops a stage.
"""

import math
from typing import NamedTuple

from hjb._internal.common import Floats
from hjb._internal.compiling import LANES, Code, add_scaled, call, clip, copy, fill, kernel, part

# The penalty is price · y + worth · (the noise's step from y). Here y is the state before it,
# drawn in to within reach of an anchor, or it would pay hindsight to let a state explode.
PRICE, WORTH, ANCHOR, REACH = range(4)


class Course(NamedTuple):
    """The last axis of each array is the lane, and the first is the step."""

    lengths: Floats
    constants: Floats  # at the start, the middle and the end
    bounds: Floats
    tosses: Floats
    penalty: Floats  # four of each state, named below
    states: Floats
    stages: Floats  # the four of Runge-Kutta, and the states before the noise
    inputs: Floats  # blocks
    outputs: Floats
    spare: Floats


@kernel
def forward(code: Code, c: Course, controls: Floats, first: int, last: int, cost: Floats) -> None:
    """Fill in the states of these steps, and add their running cost less the penalty."""
    size, count = len(c.bounds), len(cost)
    for k in range(first, last):
        _load_step(c, controls, k)
        x, shaken = c.states[k], c.stages[k, 4]
        for i in range(size):
            copy(x[i], c.inputs[i], count)
            copy(x[i], shaken[i], count)
        for stage in range(4):
            call(code.rates, c.inputs, c.outputs, c.constants[k, (stage + 1) // 2], count)
            weight, reach = _weights(c.lengths[k], stage, 2)
            add_scaled(cost, weight, c.outputs[size], count)
            for i in range(size):
                copy(c.inputs[i], c.stages[k, stage, i], count)
                add_scaled(shaken[i], weight, c.outputs[i], count)
                _move(x[i], reach, c.outputs[i], c.bounds[i], c.inputs[i], count)
        if code.shock:
            _draw_in(c, k, count)
            call(code.shock, c.inputs, c.outputs, c.constants[k, 2], count)
            for i in range(size):
                price, worth = c.penalty[k, PRICE, i], c.penalty[k, WORTH, i]
                y, shock = c.inputs[i], c.outputs[i]
                for n in range(count):
                    cost[n] -= price[n] * y[n] + worth[n] * shock[n]
        for i in range(size):
            _move(shaken[i], 0.0, x[i], c.bounds[i], c.inputs[i], count)
        if code.shock:
            call(code.shock, c.inputs, c.outputs, c.constants[k, 2], count)
        for i in range(size):
            by = 1.0 if code.shock else 0.0
            _move(c.inputs[i], by, c.outputs[i], c.bounds[i], c.states[k + 1, i], count)


@kernel
def backward(
    code: Code, c: Course, controls: Floats, costates: Floats, gradient: Floats, bend: Floats
) -> None:
    """`costates` come in as the terminal cost's gradient. The others are along the controls."""
    size, width, count = len(c.bounds), controls.shape[1], costates.shape[1]
    staged, later = c.inputs[size + width :], c.spare
    for k in range(len(c.lengths) - 1, -1, -1):
        _load_step(c, controls, k)
        for j in range(width):
            fill(gradient[k, j], 0.0, count)
            fill(bend[k, j], 0.0, count)
        for i in range(size):
            _move(c.stages[k, 4, i], 0.0, c.states[k, i], c.bounds[i], c.inputs[i], count)
            copy(costates[i], staged[i], count)
        if code.shock:
            _pull(code, c, k, 1.0, gradient[k], count)
            for i in range(size):
                add_scaled(costates[i], 1.0, c.outputs[i], count)
                copy(c.penalty[k, WORTH, i], staged[i], count)
            _draw_in(c, k, count)
            _pull(code, c, k, -1.0, gradient[k], count)
            for i in range(size):
                costate, price, pull, slope = (
                    costates[i],
                    c.penalty[k, PRICE, i],
                    c.outputs[i],
                    c.spare[i],
                )
                for n in range(count):
                    costate[n] -= slope[n] * (price[n] + pull[n])
        for i in range(size):
            costate, free, lower, upper = (
                costates[i],
                c.stages[k, 4, i],
                c.bounds[i, 0],
                c.bounds[i, 1],
            )
            for n in range(count):
                costate[n] = costate[n] if free[n] == clip(free[n], lower, upper) else 0.0
            copy(costate, later[i], count)
            copy(costate, staged[i], count)
        for stage in range(3, -1, -1):
            for i in range(size):
                copy(c.stages[k, stage, i], c.inputs[i], count)
            call(code.pulls, c.inputs, c.outputs, c.constants[k, (stage + 1) // 2], count)
            weight, reach = _weights(c.lengths[k], stage, 1)
            for i in range(size):
                add_scaled(costates[i], weight, c.outputs[i], count)
                copy(later[i], staged[i], count)
                add_scaled(staged[i], reach, c.outputs[i], count)
            for j in range(width):
                add_scaled(gradient[k, j], weight, c.outputs[size + j], count)
                add_scaled(bend[k, j], weight, c.outputs[size + width + j], count)


@kernel
def tabulate(address: int, c: Course, k: int, rows: Floats, results: Floats) -> None:
    """Run a row function at the end of step `k`, on each column of `rows`."""
    for first in range(0, rows.shape[1], LANES):
        count = min(LANES, rows.shape[1] - first)
        for row in range(len(rows)):
            copy(rows[row, first:], c.inputs[row], count)
        call(address, c.inputs, c.outputs, c.constants[k, 2], count)
        for row in range(len(results)):
            copy(c.outputs[row], results[row, first:], count)


@part
def _draw_in(c: Course, k: int, count: int) -> None:
    """Put the penalty's y among the inputs, and its derivative along the state in `c.spare`."""
    for i in range(len(c.bounds)):
        x, anchor, reach = c.stages[k, 4, i], c.penalty[k, ANCHOR, i], c.penalty[k, REACH, i]
        y, slope, lower, upper = c.inputs[i], c.spare[i], c.bounds[i, 0], c.bounds[i, 1]
        for n in range(count):
            away = clip(x[n], lower, upper) - anchor[n]
            share = reach[n] / math.sqrt(reach[n] * reach[n] + away * away)
            y[n], slope[n] = anchor[n] + share * away, share * share * share


@part
def _pull(code: Code, c: Course, k: int, sign: float, gradient: Floats, count: int) -> None:
    """The noise's pulls: on the states in `c.outputs`, and on the controls added to `gradient`."""
    size = len(c.bounds)
    call(code.shock_pulls, c.inputs, c.outputs, c.constants[k, 2], count)
    for row in range(size + len(gradient)):
        pull = c.outputs[row]
        for n in range(count):
            pull[n] = pull[n] if abs(pull[n]) < math.inf else 0.0  # as at the foot of a root
        if row >= size:
            add_scaled(gradient[row - size], sign, pull, count)


@part
def _load_step(c: Course, controls: Floats, k: int) -> None:
    size, (_, width, count) = len(c.bounds), controls.shape
    for j in range(width):
        copy(controls[k, j], c.inputs[size + j], count)
    fill(c.inputs[2 * size + width], math.sqrt(c.lengths[k]), count)
    for motion in range(c.tosses.shape[1]):
        copy(c.tosses[k, motion], c.inputs[2 * size + width + 1 + motion], count)


@part
def _weights(length: float, stage: int, whole_after: int) -> tuple[float, float]:
    """A stage's share in the step, and how far the next one reaches."""
    weight = length / (6.0 if stage == 0 or stage == 3 else 3.0)
    return weight, length if stage == whole_after else length / 2


@part
def _move(x: Floats, by: float, rate: Floats, bounds: Floats, end: Floats, count: int) -> None:
    lower, upper = bounds[0], bounds[1]
    for n in range(count):
        end[n] = clip(x[n] + by * rate[n], lower, upper)
