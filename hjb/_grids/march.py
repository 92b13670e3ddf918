"""One solve on one grid: the interface that the grid schemes share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from hjb._calculus import evaluate, to_states
from hjb._control import control_kind
from hjb._grid import AxisPlan, Grid
from hjb._hamiltonian import grid_terms
from hjb._problem import Problem
from hjb._schemes.base import GivenPolicy, Scheme
from hjb._schemes.finiteness import typical_controls
from hjb._schemes.stencils import keeps_kinks
from hjb._types import Floats, Progress
from hjb._value.field import Field
from hjb._value.slices import empty_slices, slice_bytes

SAMPLE = 2_000  # nodes at which rates are looked at
_MANY_SAVES_BELOW = 50_000  # nodes


@dataclass(frozen=True)
class Marcher(ABC):
    """A problem with its scheme."""

    name: ClassVar[str]
    scheme: ClassVar[Callable[..., Scheme]]

    problem: Problem
    monotone: bool
    policy: GivenPolicy | None
    extra_times: Floats

    @property
    @abstractmethod
    def smooth_order(self) -> int:
        """`order`, where the value function is smooth."""

    @property
    @abstractmethod
    def worth(self) -> float:
        """How much work on one grid its accuracy is worth, beside other schemes'. 0 if unsuited."""

    @property
    @abstractmethod
    def arrays(self) -> int:
        """The copies of the grid that it works in."""

    @abstractmethod
    def interpolation_order(self, axes: int) -> int:
        """Along an axis for which the file asks for none."""

    @abstractmethod
    def step_cost(self, orders: Sequence[int]) -> float:
        """Core-seconds for one node and step on the reference machine."""

    @abstractmethod
    def stable_steps(self, drift_steps: int) -> int:
        """The least steps to ask of it, if Runge-Kutta needs `drift_steps` along the drift."""

    @abstractmethod
    def own_steps(self, grid: Grid) -> float:
        """Roughly the most steps that it would take on this grid unasked."""

    @property
    def grading(self) -> int:
        """Step k ends at a time that grows as k to this power."""
        return 1

    @cached_property
    def order(self) -> int:
        """Of the error, when cells and steps shrink together."""
        return 1 if self.monotone or keeps_kinks(self.problem) else self.smooth_order

    @property
    def search_cost(self) -> float:
        """Nanoseconds to find the controls at one node."""
        controls = len(self.problem.u)
        search = {"general": 350, "coupled": 4 * 3**controls}.get(control_kind(self.problem), 3)
        return search * (controls if self.policy is None else 10)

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
        usual = self.interpolation_order(len(shape))
        return tuple(
            1 if self.monotone else min(plan.order or (4 if plan.thin else usual), count - 1)
            for plan, count in zip(plans, shape, strict=True)
        )

    def saved_times(self, size: int, steps: int) -> Floats:
        """The ends of some of the steps, and the times that the user asked for."""
        horizon, saves = self.problem.horizon, min(steps, 64 if size < _MANY_SAVES_BELOW else 32)
        usual = horizon * (np.linspace(0, steps, saves + 1).round() / steps) ** self.grading
        inner = self.extra_times[(self.extra_times > 0) & (self.extra_times < horizon)]
        # Nearly equal times would make the interpolation between them ill-conditioned.
        nearest = abs(usual[1:-1, None] - inner).min(axis=1, initial=np.inf)
        return np.unique([0.0, *usual[1:-1][nearest > 0.3 * np.diff(usual)[:-1]], *inner, horizon])

    def run(
        self, grid: Grid, steps: int, keep: bool, most_steps: float, progress: Progress
    ) -> tuple[Field, int]:
        """The field, and the steps taken. Unless `keep`, it holds only the time 0."""
        scheme = type(self).scheme(self.problem, grid, self.monotone, self.policy)
        scheme.most_steps = most_steps
        times, task = self.saved_times(grid.size, steps), f"HJB on {'×'.join(map(str, grid.shape))}"
        slices = empty_slices(len(times) if keep else 1, grid.size)
        shares = (times / self.problem.horizon) ** (1 / self.grading)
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
        given = len(shape) * 2 + 4 * len(self.problem.u) if self.policy else 0
        saves = (65 if size < _MANY_SAVES_BELOW else 33) + len(self.extra_times)
        return 8 * size * (self.arrays + len(mixed) + given) + slice_bytes(saves, size)


def fewest_steps(problem: Problem, points: Floats) -> int:
    """Steps in which Runge-Kutta follows the drift stably from these nodes."""
    size, x = len(problem.x), to_states(problem, points)
    slopes = [f.diff(state) for f in problem.drift for state in problem.x]
    radius = 0.0
    for u in typical_controls(problem)[:3]:
        for t in (0.0, problem.horizon / 2, problem.horizon):
            jacobians = evaluate(problem, slopes, t, x[:, :SAMPLE:8], u).T.reshape(-1, size, size)
            jacobians = jacobians[np.isfinite(jacobians).all(axis=(1, 2))]
            radius = max(radius, abs(np.linalg.eigvals(jacobians)).max(initial=0.0))
    return math.ceil(min(problem.horizon * radius / 2, 2_000))
