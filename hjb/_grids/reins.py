"""Bounds for controls that have none, where the grid cannot do without.

At an open face the value function may lose its curvature, and the best control there is then
infinite. A bound that the optimal paths do not come near changes nothing else.
"""

import contextlib
from dataclasses import replace

import numpy as np

from hjb._control import FARTHEST_SEARCH, control_kind
from hjb._errors import ComputationError, TooLarge
from hjb._grids.box_check import BoxCheck
from hjb._grids.groundwork import Groundwork
from hjb._grids.refinement import Refinement
from hjb._ladder.flights import Flight
from hjb._ladder.ladder import Request
from hjb._problem import Problem

_REINS = [4.0 * 8**k for k in range(7)]  # from shares to amounts of about a million
_SELDOM = 0.05  # of the time, as in the last moments of a problem with no bequest
_CLEAR = 0.95  # of the rein: paths that stay within it do not feel it


class NoOptimum(ComputationError):
    """No other scheme can do better, since there is nothing to find."""


def is_unbounded(problem: Problem) -> bool:
    return not np.isfinite(problem.control_bounds).all()


def check_controls(problem: Problem, flight: Flight) -> None:
    """Raise if a control is typically where the general search, and not the costs, stopped it."""
    sizes = np.median(abs(flight.controls), axis=(1, 2, 3))
    if control_kind(problem) == "general" and np.any(sizes > FARTHEST_SEARCH):
        name = problem.control_names[int(sizes.argmax())]
        raise ComputationError(f"the best {name} is unbounded. Give it finite bounds.")


def _reined(problem: Problem, rein: float) -> Problem:
    controls = [
        replace(control, bounds=(max(lower, rest - rein), min(upper, rest + rein)))
        if not np.isfinite(upper - lower)
        else control
        for control, (lower, upper), rest in zip(
            problem.controls, problem.control_bounds.tolist(), problem.resting_control, strict=True
        )
    ]
    return replace(problem, controls=tuple(controls))


def with_reins(
    request: Request, problem: Problem, failure: ComputationError
) -> tuple[Groundwork, Refinement, BoxCheck]:
    """Lengthen the reins until they are slack, or the value no longer changes."""
    free = ~np.isfinite(np.ptp(problem.control_bounds, axis=1))
    values: list[float] = []
    for rein in _REINS:
        if len(values) > 2 and not request.meter.affords(request.meter.spent):
            break
        with contextlib.suppress(ComputationError, TooLarge):
            groundwork = Groundwork(request, _reined(problem, rein))
            grids, test = groundwork.run()
            value, error = float(grids.levels[-1].values[0]), float(grids.error()[0])
            used = (abs(test.flight.controls.T - problem.resting_control) * free).reshape(
                -1, len(free)
            )
            taut = (used > _CLEAR * rein).any(axis=1).mean()
            steady = values and abs(value - values[-1]) <= max(error, grids.allowed()[0])
            if not taut or (steady and taut < _SELDOM):
                return groundwork, grids, test
            values.append(value)
            name, longest = problem.control_names[int(used.max(axis=0).argmax())], rein
    if len(values) < 2:
        raise failure
    raise NoOptimum(
        f"there seems to be no optimum, since the objective is unbounded: the best {name} reaches "
        f"any limit that it is given, up to {longest:.3g}. Give {name} finite bounds, or add the "
        "cost or constraint that holds it back."
    )
