"""What the box costs: the same solve again, with the faces that paths come near moved out."""

import math
from dataclasses import dataclass

import numpy as np

from hjb._calculus import to_states
from hjb._errors import ComputationError
from hjb._grid import AxisPlan, Grid
from hjb._grids.box import MARGIN, covering, is_closed, limits
from hjb._grids.pilots import Pilots
from hjb._grids.refinement import Refinement
from hjb._problem import Problem
from hjb._types import Floats

# The least and most by which a face moves, as shares of its axis; few axes can afford more.
_LEAST, _MOST, _MOST_OF_FEW = 0.2, 0.6, 2.5


@dataclass(frozen=True)
class BoxCheck:
    error: Floats  # at each probe
    wide: Grid
    flight: Pilots
    inside: np.ndarray  # for each time and path from the initial state

    @classmethod
    def of(
        cls, refinement: Refinement, flight: Pilots, known: "BoxCheck | None" = None
    ) -> "BoxCheck":
        """With `known`, its error is kept and only the paths are new."""
        points = flight.points[:, 0]
        inside = refinement.field.grid.contains(points.reshape(len(points), -1))
        error, wide = (known.error, known.wide) if known else _error(refinement, flight)
        return cls(error, wide, flight, inside.reshape(points.shape[1:]))

    @property
    def share_outside(self) -> float:
        return float(1 - self.inside.all(axis=0).mean())

    def matters(self, allowed: Floats, grid_error: Floats) -> bool:
        """Beside the grid's error, or wherever paths leave."""
        least = allowed if self.share_outside else np.maximum(allowed, grid_error)
        return bool(np.any(self.error > least))

    def warning(self, problem: Problem, plans: list[AxisPlan]) -> str:
        ranges = ", and ".join(_ranges_to_use(problem, plans, self.flight))
        return (
            f"{self.share_outside:.1%} of the pilot paths leave the grid's box, which may cost "
            f"{self.error.max():.1e} of the value or more. "
            + (f"Use {ranges}." if ranges else "They come near its faces: widen the ranges.")
        )


def _error(refinement: Refinement, flight: Pilots) -> tuple[Floats, Grid]:
    marcher, plans, shape = refinement.marcher, refinement.plans, refinement.box_level().shape
    added = _nodes_to_add(marcher.problem, plans, marcher.grid(plans, shape), flight)
    while np.any(added):
        wide = marcher.grid(plans, shape, added)
        try:
            return refinement.box_error(wide), wide
        except ComputationError:  # the model misbehaves out there, so look less far
            crossed = [
                (y.min() < plan.span[0], y.max() > plan.span[1])
                for y, plan in zip(flight.points, plans, strict=True)
            ]
            fewer = (np.array(added) + crossed) // 2  # a face that paths cross is always tested
            if np.array_equal(fewer, added):
                raise
            added = fewer.tolist()
    return np.zeros(refinement.probes.shape[1]), marcher.grid(plans, shape)


def _nodes_to_add(
    problem: Problem, plans: list[AxisPlan], grid: Grid, flight: Pilots
) -> list[tuple[int, int]]:
    """For each axis, how many nodes to put beyond each open face that paths come near."""
    added, most = [], _MOST_OF_FEW if len(plans) <= 2 else _MOST
    for axis, (plan, count) in enumerate(zip(plans, grid.shape, strict=True)):
        low, high = flight.reach(np.clip(plan.share(flight.points[axis]), -9, 9))
        sides = []
        for outward, excess, end in ((-1, -low, plan.span[0]), (1, high - 1, plan.span[1])):
            face = grid.sample(400)
            face[axis] = end
            length = plan.span[1] - plan.span[0]
            # Below 0 a model may mean nothing, so that is tried only if paths get there.
            near = excess > (1e-9 if outward < 0 and abs(end) < 1e-12 * length else -MARGIN)
            if plan.thin or not near or is_closed(problem, face, axis, outward, length):
                sides.append(0)
                continue
            cells = np.arange(
                1, 1 + math.ceil(np.clip(excess + MARGIN, _LEAST, most) * (count - 1))
            )
            beyond = plan.at((outward > 0) + outward * cells / (count - 1))
            lower, upper = limits(problem, axis)
            sides.append(
                _usable(problem, face, axis, beyond[(beyond >= lower) & (beyond <= upper)])
            )
        added.append((sides[0], sides[1]))
    return added


def _usable(problem: Problem, face: Floats, axis: int, beyond: Floats) -> int:
    """How many of the positions `beyond` a face keep the states possible and the model finite."""
    count, possible = len(beyond), _possible(problem, face)
    while count:
        face[axis] = beyond[count - 1]
        if (
            np.all(_possible(problem, face) | ~possible)
            and is_closed(problem, face, axis, 1) is not None
        ):
            break
        count //= 2
    return count


def _possible(problem: Problem, points: Floats) -> np.ndarray:
    x, (lower, upper) = to_states(problem, points), problem.state_bounds.T[:, :, None]
    slack = 1e-12 * abs(x).max(axis=0)
    return np.all((x >= lower - slack) & (x <= upper + slack), axis=0)


def _ranges_to_use(problem: Problem, plans: list[AxisPlan], flight: Pilots) -> list[str]:
    """For each axis that the paths leave, a range that holds them."""
    advice = []
    for index, (axis, plan) in enumerate(zip(problem.coordinates, plans, strict=True)):
        y = flight.points[index]
        if y.min() < plan.span[0] or y.max() > plan.span[1]:
            lower, upper = covering(problem, index, [flight], False)
            lower = lower if y.min() < plan.span[0] else plan.span[0]
            upper = upper if y.max() > plan.span[1] else plan.span[1]
            advice.append(f"range = [{lower:.3g}, {upper:.3g}] for {axis.name}")
    return advice
