"""A problem on one mesh of times: its compiled code, its scratch space, and its sweeps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from hjb import Problem
from hjb._internal.common import Expr, Floats, remembered
from hjb._internal.compiling import block, row_function
from hjb._internal.symbols import INSET, breakpoints, resolved, with_marks
from proxy._adjoint import costate_symbols, terminal_costates
from proxy._descent import MEMORY, Work, descend
from proxy._passes import Code, Path, tabulate


@dataclass(frozen=True)
class Outcome:
    """Where the sweeps on a mesh ended. Costs are in the sign that is minimised."""

    controls: Floats  # (intervals, controls)
    cost: float  # NaN if the path or its gradient is undefined
    magnitude: float  # the cost if none of its terms were to cancel
    promised: float  # the gain that the Hamiltonian still promises
    recent: float  # the gain of the later half of the sweeps
    damping: float
    sweeps: int


def compile_problem(problem: Problem, drift: Sequence[Expr], forcing: Sequence[Expr] = ()) -> Code:
    """The code for `problem` with this drift, which may mention the inputs `forcing`."""
    (rates, slopes_address, ending_address), rows = _row_functions(problem, drift, forcing)
    source, target = block(rows).ravel(), block(rows + len(problem.u)).ravel()
    return Code(rates, slopes_address, ending_address, problem.constants(0.0), source, target)


@remembered
def _row_functions(
    problem: Problem, drift: Sequence[Expr], forcing: Sequence[Expr]
) -> tuple[list[int], int]:
    """Their addresses, and the number of rows that they read."""
    costates = costate_symbols(problem)
    running = problem.sign * problem.running
    energy = sympy.Add(running, *(p * f for p, f in zip(costates, drift, strict=True)))
    switching = [energy.diff(u) for u in problem.u]
    bends = [slope.diff(u) for slope, u in zip(switching, problem.u, strict=True)]
    slopes = [*(energy.diff(x) for x in problem.x), *switching, *bends]
    ending = [problem.sign * e for e in (*terminal_costates(problem), problem.terminal)]
    timed = problem.constant_symbols[: 1 + len(problem.signals)]
    inputs = [*timed, *forcing, *problem.u, *problem.x, *costates]
    addresses = [row_function(problem, inputs, e) for e in ([*drift, running], slopes, ending)]
    return addresses, len(inputs)


def first_times(problem: Problem, intervals: int) -> Floats:
    """Even times and the breakpoints, with more where a coefficient changes quickly."""
    even = np.linspace(0.0, problem.horizon, intervals + 1)
    return resolved(problem, with_marks(even, breakpoints(problem)))


def halved(times: Floats) -> Floats:
    finer = np.empty(2 * len(times) - 1)
    finer[::2], finer[1::2] = times, (times[:-1] + times[1:]) / 2
    return finer


def control_ranges(problem: Problem) -> Floats:
    """The width of each control's bounds; 1 where that is zero or infinite."""
    widths = (upper - lower for lower, upper in (c.bounds for c in problem.controls))
    return np.array([width if 0 < width < np.inf else 1.0 for width in widths])


class Mesh:
    def __init__(self, problem: Problem, code: Code, times: Floats, forcings: int = 0) -> None:
        self.problem, self.code, self.times = problem, code, times
        intervals, size = len(times) - 1, len(problem.x)
        steps = times[1:] - times[:-1]
        inputs = np.empty((intervals, 3, 1 + len(problem.signals) + forcings))
        # The ends lie just inside the interval, on its own side of any jump in a coefficient.
        inset = INSET * problem.horizon
        inputs[:, 0, 0], inputs[:, 2, 0] = times[:-1] + inset, times[1:] - inset
        inputs[:, 1, 0] = times[:-1] + steps / 2
        for column, signal in enumerate(problem.signals.values(), 1):
            inputs[..., column] = np.interp(inputs[..., 0], *signal)
        states, costates = np.empty((2, intervals + 1, size))
        states[0] = problem.initial
        self.path = Path(steps, inputs, states, np.empty((intervals, 4, size)), costates)
        vectors = np.empty((9, intervals, len(problem.u)))
        vectors[0], vectors[1] = problem.control_bounds.T
        vectors[2] = steps[:, None] / control_ranges(problem) ** 2
        history = np.empty((2, MEMORY, vectors[0].size))
        self.work = Work._make([*vectors.reshape(9, -1), *history, np.empty((2, MEMORY))])

    @property
    def intervals(self) -> int:
        return len(self.path.steps)

    @property
    def middles(self) -> Floats:
        return self.path.inputs[:, 1, 0]

    def sweep(self, start: Floats, tol: float, limit: int, damping: float = 0.0) -> Outcome:
        """Sweep from the controls `start`. With a `limit` of 0 this only prices them."""
        controls = np.empty((self.intervals, len(self.problem.u)))
        controls[:] = start
        ends = descend(self.code, self.path, self.work, controls.reshape(-1), tol, damping, limit)
        return Outcome(controls, *ends)

    def rates(self, controls: Floats) -> Floats:
        """The drift and the running cost at each time of the latest path, a row each."""
        return self._at_nodes(self.code.rates, len(self.problem.x) + 1, controls)

    def slopes(self, controls: Floats) -> list[Floats]:
        """dH/dx, dH/du and d2H/du2 at each time of the latest path."""
        size, width = len(self.problem.x), len(controls)
        rows = self._at_nodes(self.code.slopes, size + 2 * width, controls)
        return [rows[:size], rows[size : size + width], rows[size + width :]]

    def _at_nodes(self, address: int, rows: int, controls: Floats) -> Floats:
        path, results = self.path, np.empty((rows, len(self.times)))
        inputs = np.concatenate([path.inputs[:, 0], path.inputs[-1:, 2]])
        points = np.concatenate([inputs, controls.T, path.states, path.costates], axis=1)
        tabulate(self.code, address, points, results)
        return results

    def rates_either_side(self, controls: Floats) -> tuple[Floats, Floats]:
        """`rates` under the control of the interval before each node, and of the one after."""
        padded = np.concatenate([controls[:1], controls, controls[-1:]]).T
        return self.rates(padded[:, :-1]), self.rates(padded[:, 1:])

    def switching_error(self, controls: Floats) -> float:
        """What it may cost that the controls can only switch at a node.

        On an optimal path the Hamiltonian is continuous across a switch. Where it jumps, moving
        the switch by up to an interval gains about the jump times that interval.
        """
        before, after = self.rates_either_side(controls)
        change = after - before
        jumps = change[-1] + np.einsum("ik,ki->k", change[:-1], self.path.costates)
        jumps[np.searchsorted(self.times, breakpoints(self.problem))] = 0.0
        return float(abs(jumps[1:]) @ self.path.steps)
