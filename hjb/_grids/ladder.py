"""The grids as a ladder: the box, the scheme, the refinement, and the test of the box."""

import contextlib
import math

import numpy as np

from hjb._calculus import to_axes
from hjb._errors import ComputationError, TooLarge
from hjb._grid import AxisPlan
from hjb._grids import box
from hjb._grids.box_check import BoxCheck
from hjb._grids.estimate import GROWTH
from hjb._grids.march import Marcher, fewest_steps
from hjb._grids.marchers import MARCHERS
from hjb._grids.pilots import Pilots, fly
from hjb._grids.refinement import FIRST_STEPS, Refinement, finer
from hjb._ladder.ladder import Ladder, Request
from hjb._schemes.finiteness import check_terms
from hjb._types import Floats
from hjb._value.diagnostics import Diagnostics
from hjb._value.field import Field
from hjb._value.function import ValueFunction, check_inside
from hjb._value.view import View

_WIDENINGS = 2
_POOR = 0.02  # a relative error


class GridLadder(Ladder):
    schemes = tuple(MARCHERS)

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.problem, self.settings, self.starts = request.problem, request.settings, request.starts
        self.policy, self.progress = request.policy, request.progress
        self._climbed = False
        self._grids: Refinement
        self._test: BoxCheck
        self._tested_levels = 0

    def obstacle(self) -> str | None:
        try:
            self.check_size()
        except TooLarge as error:
            return str(error)
        return None

    def check_size(self) -> None:
        """`obstacle` as a `TooLarge`, which also holds the bytes needed."""
        self._unboxed(self.settings.scheme or self.schemes[0], 0).check_size(False)

    def next_cost(self) -> float:
        if self._climbed:
            return self._grids.next_work()
        steps = fewest_steps(self.problem, to_axes(self.problem, self.starts))
        return self._unboxed(self.settings.scheme or self.schemes[-1], steps).first_work()

    def climb(self) -> None:
        before = self._grids.spent if self._climbed else 0.0
        if self._climbed:
            self._grids.climb()
        else:
            self._start()
        self.request.meter.spent += self._grids.spent - before

    def settled(self) -> str | None:
        if not self._climbed:
            return None
        return self._grids.settled(0.1 * self._test.error if self._test.share_outside else 0.0)

    def draft(self) -> ValueFunction:
        return self._result(self.settled() or "budget", self._grids.error())

    def finish(self, stopped: str) -> ValueFunction:
        grids, test = self._grids, self._test
        if len(grids.levels) > self._tested_levels:
            slight = np.all(test.error <= 0.1 * grids.error())
            flight = self._fly(grids.field, grids.fewest_steps)
            self._test = BoxCheck.of(grids, flight, test if slight else None)
            self._tested_levels = len(grids.levels)
        grids.check_convergence()
        return self._result(stopped, grids.error() + grids.thin_error())

    def _start(self) -> None:
        problem = self.problem
        self.check_size()
        automatic = not all(axis.range for axis in problem.coordinates)
        plans = self._chosen_box() if automatic else box.given_box(problem, self.starts)
        # A first look at the box, before much is spent on it.
        for widenings in reversed(range(_WIDENINGS + 1)):
            refinement = self._first_grids(plans)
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
        self._grids, self._test, self._climbed = refinement, test, True
        self._tested_levels = len(refinement.levels)

    def _result(self, stopped: str, error: Floats) -> ValueFunction:
        refinement, test = self._grids, self._test
        last = refinement.levels[-1]
        warnings = self._accuracy_warnings(refinement, stopped, error)
        if stopped == "box" or test.matters(refinement.allowed(), error):
            warnings.append(test.warning(self.problem, refinement.plans))
        diagnostics = Diagnostics(
            scheme=refinement.marcher.name,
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
        return ValueFunction(self.problem, refinement.field, diagnostics)

    def _marcher(self, scheme: str) -> Marcher:
        settings = self.settings
        return MARCHERS[scheme](self.problem, settings.monotone, self.policy, settings.times)

    def _unboxed(self, scheme: str, steps: int) -> Refinement:
        """The grids' sizes, before their box is known."""
        plans = [
            AxisPlan(span=(0.0, 1.0), count=count, thin=thin, order=axis.order)
            for (count, thin), axis in zip(
                box.first_counts(self.problem), self.problem.coordinates, strict=True
            )
        ]
        marcher = self._marcher(scheme)
        return Refinement(marcher, plans, self.settings, steps, self.starts, self.progress)

    def _first_grids(self, plans: list[AxisPlan]) -> Refinement:
        """Three grids. If we chose their scheme and it does badly, the most robust one's."""
        first, sturdiest = self._refinement(plans, self.settings.scheme), self.schemes[-1]
        if self.settings.scheme or first.marcher.name == sturdiest:
            return first.start()
        tried = []
        with contextlib.suppress(ComputationError):
            tried.append(first.start())
        if not tried or first.error()[0] > _POOR * abs(first.levels[-1].values[0]):
            with contextlib.suppress(*([TooLarge] if tried else [])):
                tried.append(self._refinement(plans, sturdiest).start())
        # On coarse grids the higher order has not yet paid off, so it must lose clearly.
        return min(tried, key=lambda grids: grids.error()[0] * (1 if grids is first else 3))

    def _refinement(self, plans: list[AxisPlan], scheme: str | None) -> Refinement:
        plans = box.off_removable_singularities(self.problem, plans)
        problem, probes = self.problem, to_axes(self.problem, self.starts)
        coarse = self._marcher(self.schemes[-1]).grid(plans, [plan.count for plan in plans])
        check_inside(problem, coarse.box, probes, coarse.contains(probes))
        nodes = coarse.sample(2_000)
        check_terms(problem, nodes, [problem.horizon, problem.horizon / 2, 0.0])
        steps = fewest_steps(problem, nodes)
        marcher = self._marcher(scheme or self._cheaper_scheme(plans))
        refinement = Refinement(marcher, plans, self.settings, steps, probes, self.progress)
        refinement.check_size(boxed=True)
        return refinement

    def _cheaper_scheme(self, plans: list[AxisPlan]) -> str:
        shape = self.settings.nodes or finer(plans, [plan.count for plan in plans], 2)

        def price(marcher: Marcher) -> float:
            grid = marcher.grid(plans, shape)
            steps = marcher.own_steps(grid) or FIRST_STEPS * GROWTH**2
            return steps * marcher.step_cost(grid.orders) / marcher.worth

        return min((m for m in map(self._marcher, self.schemes) if m.worth), key=price).name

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
