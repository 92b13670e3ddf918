"""The two passes of a sweep: states forward by classical Runge-Kutta, costates backward.

The control is constant on each interval of the mesh. The backward pass is the exact adjoint of the
forward one, so the gradient is that of the computed cost, to rounding, on any mesh.
"""

from typing import NamedTuple

import numpy as np

from hjb._internal.common import Floats
from hjb._internal.compiling import LANES, WIDTH, call, inline, kernel, part


class Code(NamedTuple):
    """Row functions of (inputs, controls, states, costates), for a cost to be minimised."""

    rates: int  # drift, running cost
    slopes: int  # dH/dx, dH/du, the diagonal of d2H/du2
    ending: int  # the terminal cost's gradient, the terminal cost
    constants: Floats
    source: Floats  # blocks, flattened
    target: Floats


class Path(NamedTuple):
    steps: Floats  # (intervals,)
    inputs: Floats  # (intervals, 3, inputs): time and signals at the start, middle and end
    states: Floats  # (intervals + 1, states)
    stages: Floats  # (intervals, 4, states)
    costates: Floats  # (intervals + 1, states)


@inline
def _weight(stage: int) -> float:
    return 1 / 6 if stage == 0 or stage == 3 else 1 / 3


@inline
def _at(row: int) -> np.uint64:
    """A row's first lane. Unsigned, which spares the test for a negative index."""
    return np.uint64(row * WIDTH)


@inline
def _load(source: Floats, first: int, values: Floats) -> None:
    for row in range(len(values)):
        source[_at(first + row)] = values[row]


@part
def forward(code: Code, path: Path, controls: Floats) -> tuple[float, float]:
    """Fill in the states. Returns the cost, and its size if no terms were to cancel."""
    source, target, states, stages = code.source, code.target, path.states, path.stages
    intervals, size = len(path.steps), states.shape[1]
    width, first_control = len(controls) // intervals, path.inputs.shape[2]
    first_state = first_control + width
    cost = magnitude = 0.0
    for k in range(intervals):
        h = path.steps[k]
        for j in range(width):
            source[_at(first_control + j)] = controls[k * width + j]
        for i in range(size):
            source[_at(first_state + i)] = states[k + 1, i] = states[k, i]
        for stage in range(4):
            _load(source, 0, path.inputs[k, (stage + 1) // 2])
            call(code.rates, source, target, code.constants, 1)
            weight, reach = h * _weight(stage), h if stage == 2 else h / 2
            for i in range(size):
                stages[k, stage, i] = source[_at(first_state + i)]
                states[k + 1, i] += weight * target[_at(i)]
                source[_at(first_state + i)] = states[k, i] + reach * target[_at(i)]
            cost += weight * target[_at(size)]
            magnitude += weight * abs(target[_at(size)])
    _load(source, first_state, states[intervals])
    call(code.ending, source, target, code.constants, 1)
    for i in range(size):
        path.costates[intervals, i] = target[_at(i)]
    return cost + target[_at(size)], magnitude + abs(target[_at(size)])


@part
def backward(code: Code, path: Path, controls: Floats, gradient: Floats, bend: Floats) -> None:
    """Fill in the costates, and each interval's integrals of dH/du and d2H/du2."""
    source, target, costates = code.source, code.target, path.costates
    intervals, size = len(path.steps), costates.shape[1]
    width, first_control = len(controls) // intervals, path.inputs.shape[2]
    first_state = first_control + width
    first_costate = first_state + size
    for k in range(intervals - 1, -1, -1):
        h = path.steps[k]
        for j in range(width):
            source[_at(first_control + j)] = controls[k * width + j]
            gradient[k * width + j] = bend[k * width + j] = 0.0
        for i in range(size):
            source[_at(first_costate + i)] = costates[k, i] = costates[k + 1, i]
        for stage in range(3, -1, -1):
            _load(source, 0, path.inputs[k, (stage + 1) // 2])
            _load(source, first_state, path.stages[k, stage])
            call(code.slopes, source, target, code.constants, 1)
            weight, reach = h * _weight(stage), h if stage == 1 else h / 2
            for i in range(size):
                costates[k, i] += weight * target[_at(i)]
                source[_at(first_costate + i)] = costates[k + 1, i] + reach * target[_at(i)]
            for j in range(width):
                gradient[k * width + j] += weight * target[_at(size + j)]
                bend[k * width + j] += weight * target[_at(size + width + j)]


@kernel
def tabulate(code: Code, address: int, points: Floats, results: Floats) -> None:
    """Run a row function on each row of `points`; `results` has a column for each."""
    for first in range(0, len(points), LANES):
        count = min(LANES, len(points) - first)
        for row in range(points.shape[1]):
            for lane in range(count):
                code.source[row * WIDTH + lane] = points[first + lane, row]
        call(address, code.source, code.target, code.constants, count)
        for row in range(len(results)):
            for lane in range(count):
                results[row, first + lane] = code.target[row * WIDTH + lane]
