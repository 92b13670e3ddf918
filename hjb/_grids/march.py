"""One solve on one grid, with what it costs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from hjb._calculus import evaluate, to_states
from hjb._control import control_kind
from hjb._grid import AxisPlan, Grid
from hjb._hamiltonian import grid_terms
from hjb._problem import Problem
from hjb._schemes.base import GivenPolicy
from hjb._schemes.finite_difference import FiniteDifference, stability_rate
from hjb._schemes.finiteness import typical_controls
from hjb._schemes.line_diffusion import is_stiff, split_noise
from hjb._schemes.semi_lagrangian import SemiLagrangian, cubature
from hjb._schemes.stencils import keeps_kinks
from hjb._types import Floats, Progress
from hjb._value.field import Field
from hjb._value.slices import empty_slices, slice_bytes

_SAMPLE = 2_000  # nodes at which rates are looked at
_MANY_SAVES_BELOW = 50_000  # nodes


@dataclass(frozen=True)
class Marcher:
    """A problem with its scheme."""

    problem: Problem
    scheme: str
    monotone: bool
    policy: GivenPolicy | None
    extra_times: Floats

    @cached_property
    def order(self) -> int:
        """Of the error, when cells and steps shrink together."""
        if self.monotone or keeps_kinks(self.problem):
            return 1
        if self.scheme == "fd":
            return 3
        return 1 if split_noise(self.problem).controlled else 2

    def grid(
        self,
        plans: Sequence[AxisPlan],
        shape: Sequence[int],
        added: Sequence[tuple[int, int]] | None = None,
    ) -> Grid:
        triples = zip(plans, shape, added or [(0, 0)] * len(shape), strict=True)
        nodes = tuple(plan.nodes(count, *ends) for plan, count, ends in triples)
        return Grid(nodes, self.orders(plans, shape))

    def orders(self, plans: Sequence[AxisPlan], shape: Sequence[int]) -> tuple[int, ...]:
        usual = 5 if self.scheme == "fd" and len(shape) <= 4 else 3
        return tuple(
            1 if self.monotone else min(plan.order or (4 if plan.thin else usual), count - 1)
            for plan, count in zip(plans, shape, strict=True)
        )

    @property
    def _grading(self) -> int:
        """Stiff noise decides much in the first moments, so steps then grow like t ** (1/2)."""
        return 2 if self.scheme == "sl" and is_stiff(self.problem) else 1

    def saved_times(self, size: int, steps: int) -> Floats:
        """The ends of some of the steps, and the times that the user asked for."""
        horizon, saves = self.problem.horizon, min(steps, 64 if size < _MANY_SAVES_BELOW else 32)
        usual = horizon * (np.linspace(0, steps, saves + 1).round() / steps) ** self._grading
        inner = self.extra_times[(self.extra_times > 0) & (self.extra_times < horizon)]
        # Nearly equal times would make the interpolation between them ill-conditioned.
        nearest = abs(usual[1:-1, None] - inner).min(axis=1, initial=np.inf)
        return np.unique([0.0, *usual[1:-1][nearest > 0.3 * np.diff(usual)[:-1]], *inner, horizon])

    def run(
        self, grid: Grid, steps: int, keep: bool, most_steps: float, progress: Progress
    ) -> tuple[Field, int]:
        """The field, and the steps taken. Unless `keep`, it holds only the time 0."""
        kind = FiniteDifference if self.scheme == "fd" else SemiLagrangian
        scheme = kind(self.problem, grid, self.monotone, self.policy)
        scheme.most_steps = most_steps
        times, task = self.saved_times(grid.size, steps), f"HJB on {'×'.join(map(str, grid.shape))}"
        slices = empty_slices(len(times) if keep else 1, grid.size)
        shares = (times / self.problem.horizon) ** (1 / self._grading)
        longest = np.diff(times) / (steps * np.diff(shares))
        for index in reversed(range(len(times))):
            if index < len(longest):
                scheme.advance(float(times[index]), float(longest[index]))
            if keep or index == 0:
                slices[index] = scheme.values
            progress(task, 1 - shares[index])
        return Field(grid, times if keep else times[:1], slices, self.monotone), scheme.steps

    def memory(self, shape: Sequence[int]) -> int:
        size, mixed = math.prod(shape), {j for i, j in grid_terms(self.problem).diffusion if i != j}
        arrays = 4 if self.scheme == "fd" else 2 + 2 * len(split_noise(self.problem).aligned)
        given = len(shape) * 2 + 4 * len(self.problem.u) if self.policy else 0
        saves = (65 if size < _MANY_SAVES_BELOW else 33) + len(self.extra_times)
        return 8 * size * (arrays + len(mixed) + given) + slice_bytes(saves, size)

    def step_cost(self, orders: Sequence[int]) -> float:
        """Core-seconds for one node and step on a reference machine.

        Budgets are counted in these and not by the clock, so results do not depend on the machine.
        """
        problem, axes = self.problem, len(orders)
        search = {"general": 350, "coupled": 4 * 3 ** len(problem.u)}.get(control_kind(problem), 3)
        search *= len(problem.u) if self.policy is None else 10
        if self.scheme == "fd":
            mixed = sum(i != j for i, j in grid_terms(problem).diffusion)
            return 3e-9 * (3 * axes + 2 * mixed + search)
        noise = split_noise(problem)
        lookup = 12 * axes + 0.7 * math.prod(order + 1 for order in orders[:-1])
        trials = 7 if noise.controlled else (3 if problem.u else 1)
        lookups = trials * len(cubature(len(noise.controlled))[1])
        lookups += len(cubature(len(noise.oblique))[1]) if noise.oblique else 0
        return 1e-9 * (lookup * lookups + 2 * search + 20 * len(noise.aligned))


def fewest_steps(problem: Problem, points: Floats) -> int:
    """Steps in which Runge-Kutta follows the drift stably from these nodes."""
    size, x = len(problem.x), to_states(problem, points)
    slopes = [f.diff(state) for f in problem.drift for state in problem.x]
    radius = 0.0
    for u in typical_controls(problem)[:3]:
        for t in (0.0, problem.horizon / 2, problem.horizon):
            jacobians = evaluate(problem, slopes, t, x[:, :_SAMPLE:8], u).T.reshape(-1, size, size)
            jacobians = jacobians[np.isfinite(jacobians).all(axis=(1, 2))]
            radius = max(radius, abs(np.linalg.eigvals(jacobians)).max(initial=0.0))
    return math.ceil(min(problem.horizon * radius / 2, 2_000))


def explicit_steps(problem: Problem, grid: Grid) -> float:
    """Roughly the steps that finite differences would take on this grid."""
    points = grid.sample(_SAMPLE)
    symbols = [sympy.Dummy() for _ in grid.shape]
    rate = stability_rate(grid_terms(problem), symbols)
    metrics = [
        1 / np.interp(y, line, np.gradient(line))
        for y, line in zip(points, grid.nodes, strict=True)
    ]
    inputs = np.concatenate([to_states(problem, points), metrics])
    rates = [
        evaluate(problem, [rate], t, inputs, u, [*problem.x, *symbols])
        for u in typical_controls(problem)
        for t in (0.0, problem.horizon)
    ]
    return problem.horizon * float(np.fmax.reduce(rates, axis=None, initial=0.0))
