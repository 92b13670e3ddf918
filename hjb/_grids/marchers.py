"""What each grid scheme costs and suits. A new one is a class here, and a place in `MARCHERS`."""

import math
from collections.abc import Sequence

import numpy as np
import sympy

from hjb._calculus import evaluate, to_states
from hjb._control import control_kind
from hjb._grid import Grid
from hjb._grids.march import SAMPLE, Marcher
from hjb._hamiltonian import grid_terms
from hjb._schemes.finite_difference import FiniteDifference, stability_rate
from hjb._schemes.finiteness import typical_controls
from hjb._schemes.line_diffusion import is_stiff, split_noise
from hjb._schemes.semi_lagrangian import SemiLagrangian, cubature

# How much more work on one grid the order of finite differences is worth.
_FD_WORTH = 7.0
_FD_WORTH_WITH_NOISE_CONTROL = 1_000.0  # the semi-Lagrangian scheme is then only of first order


class Differences(Marcher):
    name, scheme = "fd", FiniteDifference

    @property
    def smooth_order(self) -> int:
        return 3

    @property
    def worth(self) -> float:
        problem = self.problem
        if self.monotone and self._mixed:
            return 0.0
        if control_kind(problem) == "linear" and not problem.noise:
            return 0.0  # high order is lost at the kinks, and fewer steps smear them less
        return _FD_WORTH_WITH_NOISE_CONTROL if split_noise(problem).controlled else _FD_WORTH

    @property
    def arrays(self) -> int:
        return 4

    @property
    def _mixed(self) -> int:
        return sum(i != j for i, j in grid_terms(self.problem).diffusion)

    def interpolation_order(self, axes: int) -> int:
        return 5 if axes <= 4 else 3

    def step_cost(self, orders: Sequence[int]) -> float:
        return 3e-9 * (3 * len(orders) + 2 * self._mixed + self.search_cost)

    def stable_steps(self, drift_steps: int) -> int:
        return 0

    def own_steps(self, grid: Grid) -> float:
        problem, points = self.problem, grid.sample(SAMPLE)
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


class Characteristics(Marcher):
    name, scheme = "sl", SemiLagrangian

    @property
    def smooth_order(self) -> int:
        return 1 if split_noise(self.problem).controlled else 2

    @property
    def worth(self) -> float:
        return 1.0

    @property
    def arrays(self) -> int:
        return 2 + 2 * len(split_noise(self.problem).aligned)

    @property
    def grading(self) -> int:
        """Stiff noise decides much in the first moments, so steps then grow like t ** (1/2)."""
        return 2 if is_stiff(self.problem) else 1

    def interpolation_order(self, axes: int) -> int:
        return 3

    def step_cost(self, orders: Sequence[int]) -> float:
        noise = split_noise(self.problem)
        lookup = 12 * len(orders) + 0.7 * math.prod(order + 1 for order in orders[:-1])
        trials = 7 if noise.controlled else (3 if self.problem.u else 1)
        lookups = trials * len(cubature(len(noise.controlled))[1])
        lookups += len(cubature(len(noise.oblique))[1]) if noise.oblique else 0
        return 1e-9 * (lookup * lookups + 2 * self.search_cost + 20 * len(noise.aligned))

    def stable_steps(self, drift_steps: int) -> int:
        return drift_steps

    def own_steps(self, grid: Grid) -> float:
        return 0.0


# The most accurate first. Where one does badly, those after it are tried.
MARCHERS: dict[str, type[Marcher]] = {kind.name: kind for kind in (Differences, Characteristics)}
