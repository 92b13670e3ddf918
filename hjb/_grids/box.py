"""The grid's box: chosen from pilot paths where the file gives none."""

import contextlib
from dataclasses import replace

import numpy as np

from hjb._calculus import evaluate, to_axes, to_states
from hjb._errors import ComputationError
from hjb._grid import THIN, AxisPlan, Grid
from hjb._grids.pilots import Pilots, fly
from hjb._hamiltonian import grid_terms
from hjb._paths.policies import constant_policy
from hjb._problem import Problem, Span
from hjb._schemes.finiteness import typical_controls
from hjb._types import Floats

_FIRST_NODES = {1: 41, 2: 17, 3: 9, 4: 7}  # by the number of axes that are refined
_FEWEST_NODES = 5
MARGIN = 0.15  # of the paths' extent, at each end
# An axis is stretched if it reaches this many times its starting value: in our box, or the user's.
_WIDE, _VERY_WIDE = 8.0, 30.0
_DECAY = 100.0  # or if the optimal policy takes it below its start by this factor


def first_counts(problem: Problem) -> list[tuple[int, bool]]:
    """For each axis, its nodes on the coarsest grid and whether it is thin."""
    thin = [bool(axis.nodes and axis.nodes <= THIN) for axis in problem.coordinates]
    default = _FIRST_NODES.get(thin.count(False), _FEWEST_NODES)
    return [(axis.nodes or default, t) for axis, t in zip(problem.coordinates, thin, strict=True)]


def limits(problem: Problem, axis: int) -> Span:
    """Where the axis's coordinate can be at all, as far as the file says."""
    value = problem.coordinates[axis].value
    return (
        problem.states[problem.x.index(value)].bounds if value in problem.x else (-np.inf, np.inf)
    )


def constant_pilots(problem: Problem, starts: Floats, steps: int) -> list[Pilots]:
    """Paths under a few constant controls, the resting one first, without those that blow up."""
    flights = []
    controls = list(dict.fromkeys(map(tuple, typical_controls(problem))))
    for values in controls:
        with contextlib.suppress(ComputationError):
            flights.append(fly(problem, constant_policy(problem, values), starts, steps))
    if not flights:
        raise ComputationError(
            "pilot paths blow up under every constant control, so they cannot choose the grid's "
            "box. Give each state a range."
        )
    return flights


def given_box(problem: Problem, starts: Floats) -> list[AxisPlan]:
    """The axes, where every range is given. Paths show the scale of one that starts at 0."""
    flights = []
    pairs = zip(problem.coordinates, to_axes(problem, problem.initial), strict=True)
    if any(y == 0 and axis.range and axis.range[0] == 0 and not axis.stretch for axis, y in pairs):
        with contextlib.suppress(ComputationError):
            flights.append(fly(problem, constant_policy(problem), starts[:, :1], 0))
    return plan_axes(problem, flights)


def plan_axes(problem: Problem, flights: list[Pilots], optimal: bool = False) -> list[AxisPlan]:
    """The file's wishes for each axis, completed from the paths.

    If the first flight is `optimal`, others count only where they stay near it.
    """
    plans, initial = [], to_axes(problem, problem.initial)
    for index, (count, thin) in enumerate(first_counts(problem)):
        axis = problem.coordinates[index]
        span = axis.range or covering(problem, index, flights, optimal)
        stretch, centre, width = axis.stretch, axis.centre, axis.width
        start = _typical(flights[0], index) if flights else float(initial[index])
        if optimal and 0 < (later := float(np.median(flights[0].points[index]))) < start / _DECAY:
            start = max(later, start / _DECAY**2)
        wide = span[1] > (_VERY_WIDE if axis.range else _WIDE) * start > 0
        if stretch is None and not thin and wide and span[0] > -start:
            stretch, centre, width = "sinh", 0.0, max(start, 1e-9 * span[1])
        if stretch == "log" and span[0] <= 0:
            span = (1e-3 * (start if start > 0 else span[1]), span[1])
        if centre is None:
            centre = float(np.clip(0.0, *span))
        plans.append(
            AxisPlan(
                span=span,
                count=count,
                order=axis.order,
                thin=thin,
                stretch=stretch or "linear",
                centre=centre,
                width=width or (span[1] - span[0]) / 20,
            )
        )
    return plans


def covering(problem: Problem, axis: int, flights: list[Pilots], optimal: bool) -> Span:
    """A span that holds the paths."""
    reaches = []
    for flight in flights:
        y = flight.points[axis]
        finite = y[np.isfinite(y)]
        y = np.clip(np.nan_to_num(y, nan=finite[0]), finite.min(), finite.max())
        reach = flight.reach(y)
        if y.min() > 0:  # multiplicative noise has a long upper tail
            reach[1] = np.clip(np.exp(flight.reach(np.log(y))[1]), reach[1], 4 * y.max())
        reaches.append([*reach, y.min()])
    spans = np.array(reaches)
    if optimal:
        spans = spans[spans[:, 1] - spans[:, 0] <= 5 * (spans[0, 1] - spans[0, 0])]
    lower, upper, least = spans[:, 0].min(), spans[:, 1].max(), spans[:, 2].min()
    margin = MARGIN * max(upper - lower, 0.1 * abs(_typical(flights[0], axis))) or 1.0
    floor = 3 * min(lower, 0.0)  # a coordinate that is all but positive may be so by nature
    if least >= 0:
        face = flights[0].points[..., :4].reshape(len(problem.x), -1).copy()
        face[axis] = 0.0
        closed = is_closed(problem, face[:, np.isfinite(face).all(axis=0)], axis, -1)
        floor = least / 4 if closed is None else (0.0 if closed else floor)
    lower, upper = np.clip([max(lower - margin, floor), upper + margin], *limits(problem, axis))
    return float(lower), float(upper)


def _typical(flight: Pilots, axis: int) -> float:
    """The coordinate at the start or, if it is 0 there, soon after."""
    y = flight.points[axis, 0]
    return float(y[0, 0]) or float(np.median(y[len(y) // 20]))


def is_closed(
    problem: Problem, face: Floats, axis: int, outward: int, length: float = 0.0
) -> bool | None:
    """Whether no drift or noise leads out through these points of an axis of this length.

    None if the model is not finite there.
    """
    parts, x = grid_terms(problem), to_states(problem, face)
    expressions = [outward * parts.drift[axis], parts.diffusion.get((axis, axis), 0), parts.running]
    found = np.array(
        [
            evaluate(problem, expressions, t, x, u)
            for u in typical_controls(problem)
            for t in np.linspace(0, problem.horizon, 5)
        ]
    )
    rounding = 1e-9 * length
    still = found[:, :2] * problem.horizon <= np.array([[rounding], [rounding**2]])
    return bool(still.all()) if np.isfinite(found).all() else None


def widened(problem: Problem, plans: list[AxisPlan], wide: Grid) -> list[AxisPlan]:
    """The plans, with each span that the file left open taken from `wide`."""
    return [
        plan if axis.range else replace(plan, span=(float(box[0]), float(box[1])))
        for plan, axis, box in zip(plans, problem.coordinates, wide.box, strict=True)
    ]


def off_removable_singularities(problem: Problem, plans: list[AxisPlan]) -> list[AxisPlan]:
    """Move faces at 0 by a rounding error, if a term such as S*I/(S + I) is 0/0 but bounded."""

    def nudged(share: float) -> list[AxisPlan]:
        return [replace(p, span=(p.span[0] or share * p.span[1], p.span[1])) for p in plans]

    def sizes(moved: list[AxisPlan]) -> Floats:
        corners = Grid(tuple(np.array(plan.span) for plan in moved), ()).sample(4096)
        terms = [*problem.drift, *(g for column in problem.noise for g in column), problem.running]
        x, u = to_states(problem, corners), typical_controls(problem)[-1]
        return abs(evaluate(problem, [*terms, problem.terminal], problem.horizon, x, u)).max(axis=1)

    if np.isfinite(sizes(plans)).all() or not np.all(
        sizes(nudged(1e-13)) <= 1.01 * sizes(nudged(1e-10))
    ):
        return plans
    return nudged(1e-13)
