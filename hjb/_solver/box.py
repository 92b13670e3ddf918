"""The grid's box: chosen from pilot paths where the file gives none."""

import contextlib
from dataclasses import replace

import numpy as np

from hjb._calculus import evaluate, to_states
from hjb._errors import ComputationError
from hjb._grid import THIN, AxisPlan, Grid
from hjb._hamiltonian import grid_terms
from hjb._paths.policies import constant_policy
from hjb._problem import Problem, Span
from hjb._schemes.finiteness import typical_controls
from hjb._solver.pilots import Pilots, fly
from hjb._types import Floats

_FIRST_NODES = {1: 41, 2: 17, 3: 9, 4: 7}  # by the number of axes that are refined
_FEWEST_NODES = 5
MARGIN = 0.15  # of the paths' extent, at each end
_WIDE = 8.0  # an axis that reaches this many times its typical value is stretched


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


def plan_axes(problem: Problem, flights: list[Pilots], optimal: bool = False) -> list[AxisPlan]:
    """The file's wishes for each axis, completed from the paths.

    If the first flight is `optimal`, others count only where they stay near it.
    """
    plans = []
    for index, (count, thin) in enumerate(first_counts(problem)):
        axis = problem.coordinates[index]
        span, start = axis.range, 0.0
        stretch, centre, width = axis.stretch, axis.centre, axis.width
        if span is None:
            span, start = covering(problem, index, flights, optimal)
            if stretch is None and span[0] >= 0 and span[1] > _WIDE * start > 0:
                stretch, centre, width = "sinh", 0.0, max(start, 1e-9 * span[1])
            if stretch == "log" and span[0] <= 0:
                span = (1e-3 * (start or span[1]), span[1])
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


def covering(
    problem: Problem, axis: int, flights: list[Pilots], optimal: bool
) -> tuple[Span, float]:
    """A span that holds the paths, and the coordinate's typical size."""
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
    first = flights[0].points[axis]
    start = float(first[0, 0, 0]) or float(np.median(first))
    margin = MARGIN * max(upper - lower, 0.1 * abs(start)) or 1.0
    lower, upper = np.clip([lower - margin, upper + margin], *limits(problem, axis)).tolist()
    if least >= 0 >= lower:
        face = _first_points(flights[0])
        face[axis] = 0.0
        closed = is_closed(problem, face, axis, -1)
        lower = least / 4 if closed is None and least > 0 else (0.0 if closed else lower)
    return (lower, upper), start


def _first_points(flight: Pilots) -> Floats:
    points = flight.points[..., :4].reshape(len(flight.points), -1)
    return points[:, np.isfinite(points).all(axis=0)]


def is_closed(problem: Problem, face: Floats, axis: int, outward: int) -> bool | None:
    """Whether no drift or noise leads out through these points; None if they are not finite."""
    parts, x = grid_terms(problem), to_states(problem, face)
    expressions = [outward * parts.drift[axis], parts.diffusion.get((axis, axis), 0), parts.running]
    found = np.array(
        [
            evaluate(problem, expressions, t, x, u)
            for u in typical_controls(problem)
            for t in np.linspace(0, problem.horizon, 5)
        ]
    )
    return bool(np.all(found[:, :2] <= 0)) if np.isfinite(found).all() else None


def widened(problem: Problem, plans: list[AxisPlan], wide: Grid) -> list[AxisPlan]:
    """The plans, with each span that the file left open taken from `wide`."""
    return [
        plan if axis.range else replace(plan, span=(float(box[0]), float(box[1])))
        for plan, axis, box in zip(plans, problem.coordinates, wide.box, strict=True)
    ]
