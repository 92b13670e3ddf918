"""The stages of one solve: the box, the scheme, the refinement, and the checks on the result."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from hjb._calculus import to_axes
from hjb._control import control_kind
from hjb._errors import ComputationError, TooLarge
from hjb._grid import AxisPlan
from hjb._grids import box
from hjb._grids.box_check import BoxCheck
from hjb._grids.estimate import GROWTH
from hjb._grids.march import Marcher, explicit_steps, fewest_steps
from hjb._grids.pilots import Pilots, fly
from hjb._grids.refinement import FIRST_STEPS, Refinement, finer
from hjb._hamiltonian import grid_terms
from hjb._ladder.settings import Settings
from hjb._paths.policies import Policy
from hjb._problem import Problem
from hjb._schemes.finiteness import check_terms
from hjb._schemes.line_diffusion import split_noise
from hjb._types import Floats, Progress
from hjb._value.diagnostics import Diagnostics
from hjb._value.field import Field
from hjb._value.function import check_inside
from hjb._value.view import View

# How much more work on one grid the order of finite differences is worth.
_FD_WORTH = 7.0
_FD_WORTH_WITH_NOISE_CONTROL = 1_000.0  # the semi-Lagrangian scheme is then only of first order
_WIDENINGS = 2
_POOR = 0.02  # a relative error


@dataclass(frozen=True)
class Job:
    problem: Problem
    settings: Settings
    starts: Floats  # the initial state and the points of `at`, as columns
    policy: Policy | None
    progress: Progress

    def run(self) -> tuple[Field, Diagnostics]:
        problem = self.problem
        self._check_size()
        automatic = not all(axis.range for axis in problem.coordinates)
        plans = self._chosen_box() if automatic else box.given_box(problem, self.starts)
        # A first look at the box, before much is spent on it.
        for widenings in reversed(range(_WIDENINGS + 1)):
            refinement, stopped = self._first_grids(plans)
            test = BoxCheck.of(refinement, self._fly(refinement.field, refinement.fewest_steps))
            plans = refinement.plans
            wider = box.widened(problem, plans, test.wide)
            if not (
                widenings
                and wider != plans
                and test.matters(refinement.allowed(), refinement.error())
            ):
                break
            plans = wider
        if stopped is None:
            stopped = refinement.run(floor=0.1 * test.error if test.share_outside else 0.0)
            flight = self._fly(refinement.field, refinement.fewest_steps)
            slight = np.all(test.error <= 0.1 * refinement.error())
            test = BoxCheck.of(refinement, flight, test if slight else None)
        refinement.check_convergence()
        return refinement.field, self._diagnostics(refinement, str(stopped), test)

    def _diagnostics(self, refinement: Refinement, stopped: str, test: BoxCheck) -> Diagnostics:
        last, error = refinement.levels[-1], refinement.error() + refinement.thin_error()
        warnings = self._accuracy_warnings(refinement, stopped, error)
        if stopped == "box" or test.matters(refinement.allowed(), error):
            warnings.append(test.warning(self.problem, refinement.plans))
        return Diagnostics(
            scheme=refinement.marcher.scheme,
            monotone=self.settings.monotone,
            nodes=last.shape,
            steps=last.taken,
            errors={"grid": float(error[0]), "box": float(test.error[0])},
            point_errors=(error + test.error)[1:].tolist(),
            stopped=stopped,
            residual=self._residual(refinement.field, test.flight, test.inside),
            share_outside=test.share_outside,
            seconds={},
            memory=refinement.marcher.memory(last.shape),
            warnings=warnings,
        )

    def _marcher(self, scheme: str) -> Marcher:
        return Marcher(
            self.problem, scheme, self.settings.monotone, self.policy, self.settings.times
        )

    def _check_size(self) -> None:
        plans = [
            AxisPlan(span=(0.0, 1.0), count=count, thin=thin, order=axis.order)
            for (count, thin), axis in zip(
                box.first_counts(self.problem), self.problem.coordinates, strict=True
            )
        ]
        marcher = self._marcher(self.settings.scheme or "fd")
        Refinement(marcher, plans, self.settings, 0, self.starts, self.progress).check_size(False)

    def _first_grids(self, plans: list[AxisPlan]) -> tuple[Refinement, str | None]:
        """Three grids. If we chose finite differences and they do badly, the other scheme's."""
        first = self._refinement(plans, self.settings.scheme)
        if self.settings.scheme or first.marcher.scheme == "sl":
            return first, first.run(levels=3)
        tried = []
        with contextlib.suppress(ComputationError):
            tried.append((first, first.run(levels=3)))
        if not tried or first.error()[0] > _POOR * abs(first.levels[-1].values[0]):
            with contextlib.suppress(*([TooLarge] if tried else [])):
                second = self._refinement(plans, "sl")
                tried.append((second, second.run(levels=3)))
        # On coarse grids the higher order has not yet paid off, so it must lose clearly.
        return min(tried, key=lambda pair: pair[0].error()[0] * (1 if pair[0] is first else 3))

    def _refinement(self, plans: list[AxisPlan], scheme: str | None) -> Refinement:
        plans = box.off_removable_singularities(self.problem, plans)
        problem, probes = self.problem, to_axes(self.problem, self.starts)
        coarse = self._marcher("sl").grid(plans, [plan.count for plan in plans])
        check_inside(problem, coarse.box, probes, coarse.contains(probes))
        nodes = coarse.sample(2_000)
        check_terms(problem, nodes, [problem.horizon, problem.horizon / 2, 0.0])
        steps = fewest_steps(problem, nodes)
        marcher = self._marcher(scheme or self._cheaper_scheme(plans))
        refinement = Refinement(marcher, plans, self.settings, steps, probes, self.progress)
        refinement.check_size(boxed=True)
        return refinement

    def _cheaper_scheme(self, plans: list[AxisPlan]) -> str:
        problem, fd, sl = self.problem, self._marcher("fd"), self._marcher("sl")
        if self.settings.monotone and any(i != j for i, j in grid_terms(problem).diffusion):
            return "sl"
        if control_kind(problem) == "linear" and not problem.noise:
            return "sl"  # high order is lost at the kinks, and fewer steps smear them less
        shape = self.settings.nodes or finer(plans, [plan.count for plan in plans], 2)
        grid = sl.grid(plans, shape)
        fd_work = explicit_steps(problem, grid) * fd.step_cost(grid.orders)
        sl_work = FIRST_STEPS * GROWTH**2 * sl.step_cost(grid.orders)
        worth = _FD_WORTH_WITH_NOISE_CONTROL if split_noise(problem).controlled else _FD_WORTH
        return "fd" if fd_work <= worth * sl_work else "sl"

    def _fly(self, field: Field, steps: int) -> Pilots:
        policy = self.policy or View(field, self.problem).control
        return fly(self.problem, policy, self.starts, steps)

    def _chosen_box(self) -> list[AxisPlan]:
        """A box round paths under constant controls, then round those of a rough optimal policy."""
        problem = self.problem
        steps = 4 * fewest_steps(problem, to_axes(problem, self.starts))
        if self.policy:
            return box.plan_axes(problem, [fly(problem, self.policy, self.starts, steps)])
        constant = box.constant_pilots(problem, self.starts, steps)
        plans = box.plan_axes(problem, constant)
        for _ in range(3 if problem.u else 0):
            rough = self._refinement(plans, self.settings.scheme)
            shape = finer(plans, [plan.count for plan in plans], 1 if len(plans) < 4 else 0)
            field, _ = rough.march(shape, max(24, rough.fewest_steps), keep=True)
            flights = [self._fly(field, max(steps, rough.fewest_steps)), constant[0]]
            before, plans = plans, box.plan_axes(problem, flights, optimal=True)
            shares = [old.share(np.array(new.span)) for old, new in zip(before, plans, strict=True)]
            if all(low > -0.1 and high < 1.1 and high - low > 0.3 for low, high in shares):
                break
        return plans

    def _accuracy_warnings(self, refinement: Refinement, stopped: str, error: Floats) -> list[str]:
        remedies = {
            "budget": "the next grid would exceed the budget. Raise the budget, or the tolerance.",
            "memory": "the next grid would not fit in memory. Narrow the ranges, or reduce.",
            "tolerance": "axes of five nodes or fewer are not refined. Give them more nodes.",
        }
        if stopped not in remedies or np.all(error <= refinement.allowed()):
            return []
        reached = float(np.max(error / (refinement.allowed() + 1e-300))) * self.settings.tol
        return [
            f"The grid's relative error is about {reached:.1e}, above the tolerance of "
            f"{self.settings.tol:g}: {remedies[stopped]}"
        ]

    def _residual(self, field: Field, flight: Pilots, inside: np.ndarray) -> float:
        view, paths, sizes = View(field, self.problem), flight.paths[0], []
        for k in range(1, len(paths.times) - 1, 4):
            x, u = paths.states[k][:, inside[k]], paths.controls[k][:, inside[k]]
            sizes += abs(view.residual(float(paths.times[k]), x, u)).tolist()
        sizes = [size for size in sizes if math.isfinite(size)]
        return self.problem.horizon * float(np.mean(sizes)) if sizes else math.nan
