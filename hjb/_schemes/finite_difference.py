"""Upwind finite differences: fifth order in space and third in time, or monotone and first order.

Shu and Osher's Runge-Kutta method keeps the bounds of a limited Euler step. The step follows the
rates that the chosen controls produce, not the worst that any control could.
"""

import math

import numpy as np
import sympy

from hjb._compile.rows import row_function
from hjb._compile.threads import in_phases, thread_count
from hjb._control import feedback
from hjb._errors import ComputationError, InputError
from hjb._functions import Absolute, Larger
from hjb._grid import Grid
from hjb._hamiltonian import Terms, grid_terms
from hjb._kernels.finite_difference import STAGE_TIMES, runge_kutta
from hjb._problem import Problem, remembered
from hjb._schemes.base import GivenPolicy, Scheme
from hjb._types import Expr, Ints

_WORTH_THREADS = 3_000  # nodes
_BATCH = 10_000_000  # node steps between two looks at the rates
_OVERRUN = 1.2  # of the step that the rates allow; beyond it a batch is done again


def stability_rate(parts: Terms, metrics: list[Expr]) -> Expr:
    """The reciprocal of the longest stable step, where cells are 1 / `metrics` long.

    The limiter needs half a cell a step along any one axis; the bend's largest symbol is 6.04.
    """
    speeds = [Absolute(f) * m for f, m in zip(parts.drift, metrics, strict=True)]
    rate = sympy.Add(*speeds)
    for speed in speeds:
        rate = Larger(rate, 2 * speed)
    return rate + sum(
        (2.8 * a if i == j else 0.6 * Absolute(a)) * metrics[i] * metrics[j]
        for (i, j), a in parts.diffusion.items()
    )


@remembered
def _hamiltonian_and_rate(problem: Problem) -> int:
    parts = grid_terms(problem)
    rule = feedback(problem, parts, upwind=True, whole=True)
    metrics = [sympy.Dummy() for _ in problem.x]
    inputs = [*metrics, *sympy.symbols("spare:3", cls=sympy.Dummy), *rule.inputs]
    return row_function(problem, inputs, [rule.hamiltonian, stability_rate(parts, metrics)])


class FiniteDifference(Scheme):
    def __init__(
        self, problem: Problem, grid: Grid, monotone: bool, policy: GivenPolicy | None
    ) -> None:
        parts = grid_terms(problem)
        if monotone and any(i != j for i, j in parts.diffusion):
            raise InputError(
                "no finite-difference stencil is monotone for noise that is oblique to the grid. "
                "Use the scheme sl."
            )
        rule = feedback(problem, parts, upwind=True, whole=True)
        super().__init__(rule, grid, monotone, policy, copies=3)
        self._hamiltonian = _hamiltonian_and_rate(problem)
        self._blocks = [self.tile_block() for _ in range(thread_count())]
        self._rate = 0.0
        self._batch = 1

    def advance(self, until: float, longest_step: float) -> None:
        while self.time > until:
            span = self.time - until
            needed = math.ceil(span * max(self._rate, 1 / longest_step) - 1e-9)
            if self.steps + needed > self.most_steps:
                raise ComputationError(
                    f"finite differences need more than {self.most_steps:,.0f} steps on this grid. "
                    "Use the scheme sl, or raise the budget."
                )
            step, count = span / max(needed, 1), max(1, min(needed, self._batch))
            before = self.values.copy()
            self._rate = self._run(step, count)
            if self._rate * step > _OVERRUN:
                # After an unstable step the rate says little, so the step is at most quartered.
                self._rate, self._batch = min(self._rate, 4 / step), 1
                self.values[:] = before
                continue
            self.time = until if count >= needed else self.time - count * step
            self.steps += count
            self.check_finite()
            if self.policy is None:
                self._batch = min(2 * self._batch, max(1, _BATCH // self.grid.size), 256)

    def _run(self, step: float, count: int) -> float:
        """Take `count` steps, and return the largest rate met."""
        times = np.maximum(self.time - step * np.add.outer(range(count), STAGE_TIMES).ravel(), 0.0)
        given = np.zeros((0, 0, 0))
        if self.policy is not None:
            x = self.node_states()
            given = np.array([self.given_controls(t, x) for t in times])
        task_size = self.task_size(16)
        phases = len(times) * (2 if len(self.stencils.crossed) else 1)
        arguments = (self.stencils, self.law, self._hamiltonian, self.fields)
        stages = (self.problem.constants(times), given, step, task_size)
        for w in self._blocks:
            w[-1] = 0.0

        def work(counters: Ints, thread: int) -> None:
            runge_kutta(counters, *arguments, *stages, self._blocks[thread])

        in_phases(work, phases * -(-self.grid.size // task_size), self.grid.size > _WORTH_THREADS)
        fastest = max(float(w[-1].max()) for w in self._blocks)
        return fastest if math.isfinite(fastest) else 0.0  # `check_finite` then names the cause
