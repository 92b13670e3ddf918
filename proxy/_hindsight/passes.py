"""Costs and their gradients along many paths whose tosses are known, a path in each lane.

A step is classical Runge-Kutta for the drift, and then the noise. The backward pass is its exact
adjoint, except where a bound stops a stage.
"""

import math
from typing import NamedTuple

from hjb._internal.common import Floats
from hjb._internal.compiling import LANES, Code, add_scaled, call, clip, copy, fill, kernel, part


class Course(NamedTuple):
    """The last axis of each array is the lane, and the first is the step."""

    lengths: Floats
    constants: Floats  # at the start, the middle and the end
    bounds: Floats
    tosses: Floats
    prices: Floats  # of the states before the noise: the penalty's slopes
    worths: Floats  # the penalty's price on the noise's own step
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
        for i in range(size):
            _move(shaken[i], 0.0, x[i], c.bounds[i], c.inputs[i], count)
            price, before = c.prices[k, i], c.inputs[i]
            for n in range(count):
                cost[n] -= price[n] * before[n]
        if code.shock:
            call(code.shock, c.inputs, c.outputs, c.constants[k, 2], count)
            for i in range(size):
                worth, shock = c.worths[k, i], c.outputs[i]
                for n in range(count):
                    cost[n] -= worth[n] * shock[n]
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
        for i in range(size):
            _move(c.stages[k, 4, i], 0.0, c.states[k, i], c.bounds[i], c.inputs[i], count)
            copy(costates[i], staged[i], count)
            add_scaled(staged[i], -1.0, c.worths[k, i], count)
        for j in range(width):
            fill(gradient[k, j], 0.0, count)
            fill(bend[k, j], 0.0, count)
        if code.shock:
            call(code.shock_pulls, c.inputs, c.outputs, c.constants[k, 2], count)
            for row in range(size + width):
                total, pull = (
                    costates[row] if row < size else gradient[k, row - size],
                    c.outputs[row],
                )
                for n in range(count):
                    total[n] += pull[n] if abs(pull[n]) < math.inf else 0.0
        for i in range(size):
            costate, price, free, kept = costates[i], c.prices[k, i], c.stages[k, 4, i], c.inputs[i]
            for n in range(count):
                costate[n] = costate[n] - price[n] if free[n] == kept[n] else 0.0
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
