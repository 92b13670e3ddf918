"""The two passes of a sweep: states forward by classical Runge-Kutta, costates backward.

The control is constant on each interval of the mesh. The backward pass is the exact adjoint of the
forward one, so the gradient is that of the computed cost, to rounding, on any mesh.
"""

from typing import NamedTuple

from hjb._compile.jit import inline, kernel, part
from hjb._compile.rows import LANES, call
from hjb._types import Floats


class Code(NamedTuple):
    """Row functions of (inputs, controls, states, costates), for a cost to be minimised."""

    rates: int  # drift, running cost
    slopes: int  # dH/dx, dH/du, the diagonal of d2H/du2
    ending: int  # the terminal cost's gradient, the terminal cost
    constants: Floats
    source: Floats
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
def _load(source: Floats, first: int, values: Floats) -> None:
    for row in range(len(values)):
        source[first + row, 0] = values[row]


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
            source[first_control + j, 0] = controls[k * width + j]
        for i in range(size):
            source[first_state + i, 0] = states[k + 1, i] = states[k, i]
        for stage in range(4):
            _load(source, 0, path.inputs[k, (stage + 1) // 2])
            call(code.rates, source, target, code.constants, 1)
            weight, reach = h * _weight(stage), h if stage == 2 else h / 2
            for i in range(size):
                stages[k, stage, i] = source[first_state + i, 0]
                states[k + 1, i] += weight * target[i, 0]
                source[first_state + i, 0] = states[k, i] + reach * target[i, 0]
            cost += weight * target[size, 0]
            magnitude += weight * abs(target[size, 0])
    _load(source, first_state, states[intervals])
    call(code.ending, source, target, code.constants, 1)
    for i in range(size):
        path.costates[intervals, i] = target[i, 0]
    return cost + target[size, 0], magnitude + abs(target[size, 0])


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
            source[first_control + j, 0] = controls[k * width + j]
            gradient[k * width + j] = bend[k * width + j] = 0.0
        for i in range(size):
            source[first_costate + i, 0] = costates[k, i] = costates[k + 1, i]
        for stage in range(3, -1, -1):
            _load(source, 0, path.inputs[k, (stage + 1) // 2])
            _load(source, first_state, path.stages[k, stage])
            call(code.slopes, source, target, code.constants, 1)
            weight, reach = h * _weight(stage), h if stage == 1 else h / 2
            for i in range(size):
                costates[k, i] += weight * target[i, 0]
                source[first_costate + i, 0] = costates[k + 1, i] + reach * target[i, 0]
            for j in range(width):
                gradient[k * width + j] += weight * target[size + j, 0]
                bend[k * width + j] += weight * target[size + width + j, 0]


@kernel
def tabulate(code: Code, address: int, points: Floats, results: Floats) -> None:
    """Run a row function on each row of `points`; `results` has a column for each."""
    for first in range(0, len(points), LANES):
        count = min(LANES, len(points) - first)
        for row in range(points.shape[1]):
            for lane in range(count):
                code.source[row, lane] = points[first + lane, row]
        call(address, code.source, code.target, code.constants, count)
        for row in range(len(results)):
            for lane in range(count):
                results[row, first + lane] = code.target[row, lane]
