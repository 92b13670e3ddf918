"""Where the sweeps begin: the first controls, and the coarsest mesh that can be trusted."""

import math

import numpy as np
from numpy.typing import ArrayLike

from hjb import ComputationError, InputError, Problem
from hjb._internal.common import Floats
from proxy._mesh import Mesh, Outcome, compile_problem, first_times, halved
from proxy._search import settle

Guess = tuple[Floats, Floats]

_FIRST_INTERVALS = 32
_SHARES = (0.5, 1.0, 0.0)
_SPARE_SHARES = (1e-3, 0.1, 0.9)  # for costs such as log(u), which the bounds themselves break
_ROUGH = 1e-3  # the tolerance at which starts are ranked
_TRUSTED = 1e-2  # the share by which halving the steps may change the cost


def check_guess(problem: Problem, guess: tuple[ArrayLike, ArrayLike]) -> Guess:
    try:
        times, controls = (np.asarray(part, dtype=float) for part in guess)
    except (TypeError, ValueError):
        raise InputError("guess is not a pair of arrays. Give (times, controls).") from None
    controls = np.atleast_2d(controls)
    if times.ndim != 1 or not times.size or controls.shape != (len(problem.u), len(times)):
        raise InputError(
            f"guess has times of shape {times.shape} and controls of shape {controls.shape}. "
            f"Give k times, and controls of shape ({len(problem.u)}, k)."
        )
    if not (np.isfinite(times).all() and np.isfinite(controls).all()) or any(np.diff(times) < 0):
        raise InputError("guess needs increasing times and finite controls.")
    return times, controls


def coarse_optimum(
    problem: Problem, guess: Guess | None, most_intervals: int
) -> tuple[Mesh, Outcome, int, float]:
    """The best local optimum on the first mesh that resolves it, and the sweeps taken.

    Also a scale for the error that serves if the optimal cost is zero.
    """
    code = compile_problem(problem, problem.drift)
    times, sweeps = first_times(problem, _FIRST_INTERVALS * (1 if guess is None else 4)), 0
    mesh = Mesh(problem, code, times)
    while mesh.intervals <= max(most_intervals, len(times)):
        finer = Mesh(problem, code, halved(mesh.times))
        if guess is None:
            starts = constant_starts(problem, _SHARES)
            found = _optima(mesh, starts) or _optima(mesh, constant_starts(problem, _SPARE_SHARES))
        else:
            starts = [_sampled(mesh, guess)]
            found = _optima(mesh, starts)
        sweeps += sum(outcome.sweeps for outcome, _ in found)
        for outcome, start in found:
            first = mesh.sweep(start, 0.0, 0)
            # Capped, because an unstable system costs any amount until it is controlled.
            floor = 1e-6 * min(1e3, first.magnitude)
            if _holds(outcome, finer, 1e3 * floor):
                return mesh, outcome, sweeps, floor
            if _holds(first, finer, 0.0):
                break  # a sound start went where the mesh cannot follow, so a finer one must judge
        coarser, mesh = mesh, finer
    raise _no_start(coarser, starts[0])


def _optima(mesh: Mesh, starts: list[Floats]) -> list[tuple[Outcome, Floats]]:
    """Each start's rough optimum with that start, the cheapest first."""
    limit = min(2**19 // mesh.intervals, 512)
    found = [(settle(mesh, start, _ROUGH, limit), start) for start in starts]
    return sorted((f for f in found if not math.isnan(f[0].cost)), key=lambda f: f[0].cost)


def constant_starts(problem: Problem, shares: tuple[float, ...]) -> list[Floats]:
    """The resting control, and those at these shares of the way from lower to upper bounds."""
    resting, (lower, upper) = problem.resting_control, problem.control_bounds.T
    lower = np.where(lower > -np.inf, lower, resting - 1)
    upper = np.where(upper < np.inf, upper, resting + 1)
    starts = (resting, *((1 - share) * lower + share * upper for share in shares))
    return list({start.tobytes(): start for start in starts}.values())


def _sampled(mesh: Mesh, guess: Guess) -> Floats:
    rows = np.reshape(
        [np.interp(mesh.middles, guess[0], row) for row in guess[1]], (-1, mesh.intervals)
    )
    return np.clip(rows.T, *mesh.problem.control_bounds.T)


def _holds(outcome: Outcome, finer: Mesh, floor: float) -> bool:
    """Whether these controls cost about the same with half the step."""
    check = finer.sweep(np.repeat(outcome.controls, 2, axis=0), 0.0, 0)
    return abs(check.cost - outcome.cost) <= _TRUSTED * max(check.magnitude, floor)


def _no_start(mesh: Mesh, start: Floats) -> ComputationError:
    problem = mesh.problem
    defined = not math.isnan(mesh.sweep(start, 0.0, 0).cost)
    broken = np.argwhere(~np.isfinite(mesh.path.states))
    if len(broken):
        k, i = broken[0]
        cause = f"{problem.state_names[i]!r} is not finite from t = {mesh.times[k]:.4g}"
        remedy = "Check its drift, or shorten the horizon."
    elif defined:
        cause = f"the cost has not settled on {mesh.intervals} intervals"
        remedy = "It may have no optimum: bound the controls, or shorten the horizon."
    else:
        cause = "the cost or its gradient is not finite on the first path"
        remedy = "Look for a division by zero, or a root or log of zero or less."
    return ComputationError(f"the sweep did not converge: {cause}. {remedy}")
