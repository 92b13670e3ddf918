"""Before refinement: the box, the scheme and the axes' nodes, tried on the first grids."""

import contextlib
from dataclasses import replace
from functools import cached_property

import numpy as np

from hjb._calculus import to_axes, to_states
from hjb._errors import ComputationError, TooLarge
from hjb._grid import AxisPlan
from hjb._grids import box, thresholds
from hjb._grids.box_check import BoxCheck
from hjb._grids.march import Marcher
from hjb._grids.marchers import MARCHERS
from hjb._grids.refinement import Refinement, finer
from hjb._grids.survey import Survey, thinnest
from hjb._grids.timing import terminal_halvings
from hjb._ladder.flights import Flight, constant_flights, drift_steps, fly, pilot_steps
from hjb._ladder.ladder import Request
from hjb._problem import Problem
from hjb._schemes.finiteness import check_terms
from hjb._value.field import Field
from hjb._value.function import check_inside
from hjb._value.view import View

_SAMPLE = 2_000  # nodes at which coefficients are looked at; an eighth of them for rates
_STURDIEST = list(MARCHERS)[-1]


class Groundwork:
    """`problem` is the request's, perhaps on other axes or with narrower controls."""

    def __init__(self, request: Request, problem: Problem) -> None:
        self.request, self.problem = request, problem
        self.settings, self.meter = request.settings, request.meter
        self._sizes = box.first_plans(problem, request.policy is not None)
        self._probes = to_axes(problem, request.starts)
        self._start_steps = drift_steps(problem, request.starts)
        self._pilot_steps = pilot_steps(4 * self._start_steps)
        self._recent: dict[object, tuple[Field, int]] = {}
        hinted = self.settings.nodes or any(axis.nodes for axis in problem.coordinates)
        self._free_axes = 0 if hinted else sum(not plan.thin for plan in self._sizes)

    def unboxed(self, thin: bool) -> Refinement:
        """The sizes of the usual grids, or of the `thin`nest that the survey could leave."""
        plans = self._sizes
        if thin and self._free_axes > 3:
            plans = [replace(p, count=min(p.count, 4), thin=k > 1) for k, p in enumerate(plans)]
        marcher = replace(self._marcher(self.settings.scheme or _STURDIEST), boxed=False)
        return Refinement(marcher, plans, self.settings, self._start_steps, self._probes)

    def run(self) -> tuple[Refinement, BoxCheck]:
        """Three grids, in a box that is widened until it costs little and hides nothing better."""
        plans, rounds = self._first_box(), thresholds.WIDENINGS
        while True:
            grids = self._first_grids(plans)
            test = BoxCheck.of(grids, self.fly(grids.field, grids.drift_steps))
            if not rounds or self.meter.spent > thresholds.MENDING * self.meter.allowance:
                return grids, test
            better = self._beating(grids)
            if not (better or test.matters(grids.allowed(), grids.foreseen_error())):
                return grids, test
            plans = box.widened(self.problem, grids.plans, test.wide, [test.flight, *better])
            if plans == grids.plans:
                return grids, test
            rounds -= 1

    def fly(self, field: Field, steps: int) -> Flight:
        policy = self.request.policy or View(field, self.problem).control
        steps = pilot_steps(max(steps, self._pilot_steps))
        starts = self.request.starts
        return fly(self.problem, policy, starts, steps, self.meter, saved_times=field.times)

    @cached_property
    def _pilots(self) -> list[Flight]:
        """Under the given policy; or under constant controls, the resting one first, and rivals."""
        task = self.request.starts, self._pilot_steps, self.meter
        if self.request.policy:
            return [fly(self.problem, self.request.policy, *task)]
        flights = list(constant_flights(self.problem, *task).values())
        for rival in self.request.rivals[:1]:
            with contextlib.suppress(ComputationError):
                flights.append(fly(self.problem, rival, *task))
        return flights

    def _beating(self, grids: Refinement) -> list[Flight]:
        """The pilots that cost less than the grids' value."""
        if self.request.policy or all(axis.range for axis in self.problem.coordinates):
            return []
        value, error = grids.levels[-1].values[0], grids.error()[0]
        sign = self.problem.sign
        return [f for f in self._pilots if sign * (value - f.cost) > error + 3 * f.error]

    def _first_box(self) -> list[AxisPlan]:
        """A box round the pilots, and then round the paths of a rough optimal policy."""
        problem = self.problem
        if all(axis.range for axis in problem.coordinates):
            return box.plan_axes(
                problem, self._sizes, self._pilots[:1] if box.needs_paths(problem) else []
            )
        if not self._pilots:
            raise ComputationError(
                "pilot paths blow up under every constant control, so they cannot choose the "
                "grid's box. Give each state a range."
            )
        plans = box.plan_axes(problem, self._sizes, self._pilots)
        for _ in range(thresholds.TIGHTENINGS if problem.u and not self.request.policy else 0):
            try:
                own = self._rough_flight(plans)
            except ComputationError:
                break  # finer grids may do better, and will say so if they do not
            flights = box.worth_covering(problem, own, self._pilots)
            before, plans = plans, box.plan_axes(problem, self._sizes, flights, optimal=True)
            shares = [old.share(np.array(new.span)) for old, new in zip(before, plans, strict=True)]
            if all(a > -0.1 and b < 1.1 and b - a > thresholds.SHRUNK for a, b in shares):
                break
        return plans

    def _rough_flight(self, plans: list[AxisPlan]) -> Flight:
        grids = self._grids(plans, self.settings.scheme)
        if self._free_axes > 3 and not grids.fits(self._second_opinion):
            grids = self._surveyed(grids, thresholds.ROUGH_GRIDS)
        counts = [plan.count for plan in grids.plans]
        shape = finer(grids.plans, counts, 1 if len(plans) < 4 else 0)
        field, _ = grids.march(shape, max(24, grids.next_steps(), grids.drift_steps), keep=True)
        return self.fly(field, grids.drift_steps)

    def _surveyed(self, grids: Refinement, budgets: float) -> Refinement:
        thin = grids.like(thinnest(grids))
        if not self._pilots:
            return grids
        best = min(self._pilots, key=lambda flight: self.problem.sign * flight.cost)
        left = max(self.meter.allowance - self.meter.spent, 0.0)
        return Survey(thin, best).run(budgets * left)

    def _first_grids(self, plans: list[AxisPlan]) -> Refinement:
        """With the scheme that suits, and with the other too if that does badly."""
        first = self._grids(plans, self.settings.scheme)
        others = [name for name in MARCHERS if name != first.marcher.name]
        if self.settings.scheme:
            return self._started(first)
        try:
            best = self._started(first)
        except (ComputationError, TooLarge) as failure:
            for name in others:
                with contextlib.suppress(ComputationError, TooLarge):
                    if self._marcher(name).worth:
                        return self._started(self._grids(plans, name))
            raise failure from None
        for name in others:
            with contextlib.suppress(ComputationError, TooLarge):
                best = self._better(best, name)
        return best

    def _better(self, best: Refinement, scheme: str) -> Refinement:
        poor = best.error()[0] > thresholds.POOR * abs(best.levels[-1].values[0])
        short = best.foreseen_error()[0] > best.allowed()[0]
        if not (poor or short) or not self._marcher(scheme).worth:
            return best
        other = self._grids(best.plans, scheme)
        left = self.meter.allowance - self.meter.spent
        if not other.fits(
            left * (1 if poor and scheme == _STURDIEST else thresholds.SECOND_OPINION)
        ):
            return best
        other.start()
        errors = [grids.error() if poor else grids.foreseen_error() for grids in (best, other)]
        return other if thresholds.CLEARLY * errors[1][0] < errors[0][0] else best

    def _started(self, grids: Refinement) -> Refinement:
        """The axes are surveyed only if even grids are costly, or fall well short."""
        surveyed = any(plan.free for plan in grids.plans)
        if self._free_axes >= 3 and not surveyed and grids.fits(self._second_opinion):
            with contextlib.suppress(ComputationError):
                if np.all(grids.start().error() <= grids.allowed() / thresholds.NEGLIGIBLE):
                    return grids
        if self._free_axes >= 3 and not surveyed:
            grids = self._surveyed(grids, thresholds.SURVEY_GRIDS)
        grids.check_size()
        return grids.start()

    @property
    def _second_opinion(self) -> float:
        return thresholds.SECOND_OPINION * self.meter.allowance

    def _marcher(self, scheme: str) -> Marcher:
        settings, request = self.settings, self.request
        task = self.problem, settings.monotone, request.policy, settings.times
        return MARCHERS[scheme](*task, self.meter, request.progress, recent=self._recent)

    def _grids(self, plans: list[AxisPlan], scheme: str | None) -> Refinement:
        """Not yet started. Without a `scheme`, that whose third grid is the best bargain."""
        problem = self.problem
        plans = box.off_removable_singularities(problem, plans)
        counts = [plan.count if len(plans) < 7 else min(plan.count, 3) for plan in plans]
        coarse = self._marcher(_STURDIEST).grid(plans, counts)
        check_inside(problem, coarse.box, self._probes, coarse.contains(self._probes))
        nodes = coarse.sample(_SAMPLE)
        check_terms(problem, nodes, [problem.horizon, problem.horizon / 2, 0.0])
        steps = drift_steps(problem, to_states(problem, nodes[:, :: 1 + nodes.shape[1] // 100]))
        steps = max(min(steps, thresholds.MOST_STABLE_STEPS), self._start_steps)
        halvings = 0 if self.request.policy else terminal_halvings(problem, coarse)
        marchers = [replace(self._marcher(name), halvings=halvings) for name in MARCHERS]
        options = [
            Refinement(marcher, plans, self.settings, steps, self._probes)
            for marcher in marchers
            if (marcher.name == scheme if scheme else marcher.worth)
        ]
        if len(options) == 1:
            return options[0]

        def price(grids: Refinement) -> float:
            """Steps that only stability asks for buy accuracy too, so they do not count."""
            easy = Refinement(grids.marcher, plans, self.settings, 0, self._probes)
            return easy.work(2) / grids.marcher.worth

        return min(options, key=price)
