"""The semi-Lagrangian scheme: second order in time, and cubic in space unless an axis says not.

Noise is Strang-split from the controlled drift: solved implicitly where it lies along an axis, and
otherwise followed along the branches of a cubature rule. Noise that a control enters cannot be
split off. It is followed within the step, where the control cannot react to it, which is first
order. The monotone form interpolates linearly and is first order too.
"""

import itertools
import math

import numpy as np

from hjb._calculus import evaluate
from hjb._compile.rows import WIDTH, block, row_function
from hjb._compile.threads import in_phases, thread_count
from hjb._control import Feedback, feedback
from hjb._grid import Grid
from hjb._hamiltonian import grid_terms
from hjb._interpolation import cell_block, lattice_of
from hjb._kernels.characteristics import STEP_TIMES, Flow, Scratch, path_rows
from hjb._kernels.differences import Stencils
from hjb._kernels.interpolate import ONE_POLYNOMIAL, scratch_rows
from hjb._kernels.semi_lagrangian import follow, search_rows
from hjb._kernels.tile import FACE_SHARE
from hjb._problem import Problem
from hjb._schemes.base import GivenPolicy, Scheme
from hjb._schemes.line_diffusion import Column, LineDiffusion, split_noise
from hjb._types import Floats, Ints

_WORTH_THREADS = 2_000  # nodes


def cubature(motions: int) -> tuple[Floats, Floats]:
    """Standard normal increments and their chances, the calmest first.

    The rule is exact to degree five for up to four motions. Beyond that its weights would be
    negative, and one of degree three is used.
    """
    axes = [sign * unit for unit in np.eye(motions) for sign in (1, -1)]
    if motions > 4:
        return math.sqrt(motions) * np.array(axes), np.full(len(axes), 1 / len(axes))
    diagonals = [a + b for a, b in itertools.combinations(axes, 2) if a @ b == 0]
    chances = [1 + motions * (motions - 7) / 18]
    chances += [(4 - motions) / 18] * len(axes) + [1 / 36] * len(diagonals)
    return math.sqrt(3) * np.array([np.zeros(motions), *axes, *diagonals]), np.array(chances)


def _looks(line: Floats, order: int) -> tuple[float, float]:
    if len(line) <= min(order + 1, ONE_POLYNOMIAL):
        return 0.0, 0.0
    apart = max(1, len(line) // FACE_SHARE)
    return line[apart] - line[0], line[-1] - line[-1 - apart]


def _flow(problem: Problem, grid: Grid, columns: list[Column], rule: Feedback | None) -> Flow:
    """The drift and `columns` under the feedback `rule`; or, without one, `columns` alone."""
    controls = problem.u if rule else []
    inputs, axes = [*problem.x, *controls], [axis.value for axis in problem.coordinates]
    shocks, chances = cubature(len(columns))
    noisy = [j for j, u in enumerate(controls) if any(g.has(u) for c in columns for g in c)]
    return Flow(
        states=len(problem.x),
        controls=len(controls),
        sign=float(problem.sign),
        step=0.0,
        motion=row_function(problem, inputs, [*problem.drift, problem.running]) if rule else 0,
        columns=np.array([row_function(problem, inputs, g) for g in columns], dtype=np.int64),
        shocks=shocks,
        chances=chances,
        to_axes=row_function(problem, problem.x, axes) if problem.has_own_axes else 0,
        bounds=problem.state_bounds,
        looks=np.array(list(map(_looks, grid.nodes, grid.orders))),
        noisy=np.array(noisy, dtype=np.int64),
        steered=np.array(rule.axes if rule else [], dtype=np.int64),
    )


class SemiLagrangian(Scheme):
    def __init__(
        self, problem: Problem, grid: Grid, monotone: bool, policy: GivenPolicy | None
    ) -> None:
        rule = feedback(problem, grid_terms(problem), upwind=True)
        super().__init__(rule, grid, monotone, policy, copies=2)
        noise = split_noise(problem)
        self._lines = [
            LineDiffusion(problem, grid, axis, columns, monotone)
            for axis, columns in noise.aligned.items()
        ]
        self._steered = _flow(problem, grid, noise.controlled, rule)
        self._oblique = _flow(problem, grid, noise.oblique, None) if noise.oblique else None
        self._lattice = lattice_of(grid)
        self._scratch = [
            Scratch(
                tile=self.tile_block(),
                search=block(search_rows(self._steered)),
                paths=block(path_rows(self._steered)),
                weights=block(scratch_rows(self._lattice)),
                cells=cell_block(self._lattice),
                lanes=np.zeros((2, WIDTH), dtype=np.int64),
            )
            for _ in range(thread_count())
        ]

    def advance(self, until: float, longest_step: float) -> None:
        count = max(1, math.ceil((self.time - until) / longest_step - 1e-9))
        step = (self.time - until) / count
        self._spread(self.time - step / 2, step / 2)
        for start in np.linspace(until, self.time, count + 1)[-2::-1].tolist():
            for line in self._lines:
                line.apply(self.values, start + 0.75 * step, step / 2)
            given = None if self.policy is None else self._midway_controls(start, step)
            self._follow(self._steered, self.stencils, start, step, given)
            for line in reversed(self._lines):
                line.apply(self.values, start + 0.25 * step, step / 2)
            if start > until:  # this step's second half and the next one's first, as one
                self._spread(start - step / 2, step)
            else:
                self._spread(start, step / 2)
            self.time, self.steps = start, self.steps + 1
            self.check_finite()

    def _spread(self, start: float, step: float) -> None:
        if self._oblique:
            plain = self.stencils._replace(
                jobs=self.stencils.jobs[:0], crossed=self.stencils.crossed[:0]
            )
            self._follow(self._oblique, plain, start, step, None)

    def _follow(
        self, flow: Flow, stencils: Stencils, start: float, step: float, given: Floats | None
    ) -> None:
        # Taking the motions in the opposite order each time cancels their commutators.
        flow.columns[:] = flow.columns[::-1].copy()
        constants = self.problem.constants(start + step * np.array(STEP_TIMES))
        task_size, controls = self.task_size(4), np.zeros((0, 0)) if given is None else given
        fixed = (stencils, self._lattice, self.law, flow._replace(step=step), self.fields)

        def work(counters: Ints, thread: int) -> None:
            scratch = self._scratch[thread]
            follow(counters, *fixed, self.current, constants, controls, task_size, scratch)

        tasks = (2 if len(stencils.crossed) else 1) * -(-self.grid.size // task_size)
        in_phases(work, tasks, self.grid.size > _WORTH_THREADS)
        self.current = 1 - self.current

    def _midway_controls(self, start: float, step: float) -> Floats:
        problem, x = self.problem, self.node_states()
        x += step / 2 * evaluate(problem, problem.drift, start, x, self.given_controls(start, x))
        return self.given_controls(
            start + step / 2, np.clip(x, *problem.state_bounds.T[:, :, None])
        )
