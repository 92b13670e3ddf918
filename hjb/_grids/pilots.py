"""A few simulated paths, which show where the grid is needed."""

from dataclasses import dataclass

import numpy as np

from hjb._calculus import to_axes
from hjb._paths.policies import Policy
from hjb._paths.simulation import Paths, simulate
from hjb._problem import Problem, started_at
from hjb._types import Floats

PATHS = 256
_STEPS = 96
_SAVES = 49
_TAILS = 1.8  # the furthest of the paths lies near three deviations, and errors come from five


@dataclass(frozen=True)
class Pilots:
    paths: list[Paths]  # from each start; the first is the initial state
    points: Floats  # on the grid's axes: (axes, starts, times, paths)

    def reach(self, points: Floats) -> Floats:
        """The least and most of `points`, a function of `self.points`, were there many paths."""
        middle = np.median(points, axis=-1)
        with np.errstate(invalid="ignore"):
            low = middle + _TAILS * (points.min(axis=-1) - middle)
            high = middle + _TAILS * (points.max(axis=-1) - middle)
        return np.array([np.fmin.reduce(low, axis=None), np.fmax.reduce(high, axis=None)])


def fly(problem: Problem, policy: Policy, starts: Floats, steps: int) -> Pilots:
    """Paths from each column of `starts`, in at least `steps` steps."""
    flown = []
    for start in starts.T:
        moved = started_at(problem, start)
        count = PATHS if problem.noise else 1
        flown.append(simulate(moved, policy, paths=count, steps=max(steps, _STEPS), saves=_SAVES))
    points = to_axes(problem, np.moveaxis(np.array([paths.states for paths in flown]), 2, 0))
    return Pilots(flown, points)
