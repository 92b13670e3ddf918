"""The sweep run along each noisy path, as if all of its noise were known at the start.

This is no policy: it uses future noise, so its mean cost can be below that of the true optimum.
Each path is an ordinary differential equation driven by the straight pieces of a random walk,
whose bounded steps cannot jump over a state's bound. Such equations converge to Stratonovich's
reading (Wong and Zakai), so the drift is corrected to Itô's. The weak order is one.
"""

import math

import numpy as np
import sympy

from hjb import ComputationError, InputError, Problem
from hjb._internal.common import Expr, Floats, Progress, refuse_extras, remembered, silent
from hjb._internal.compiling import closeness, faded
from hjb._internal.paths import Paths, check_settings
from hjb._internal.symbols import along, evaluate
from proxy._mesh import Mesh, compile_problem, first_times
from proxy._optimum import Optimum
from proxy._search import settle
from proxy._solve import solve
from proxy._sweep import WORK, check_path

_TOL = 1e-5
_SAVES = 129
_MAX_STEPS = 2**16
_STRIDE = 0.15  # the share of its distance to a bound that the noise should move a state per step


def sweep_along_noise(
    problem: Problem, *, paths: int, seed: int = 0, progress: Progress = silent
) -> Paths:
    """The best control for each of `paths` noisy paths, chosen with hindsight."""
    check_settings(paths, seed, None)
    refuse_extras(problem, "the pathwise sweep")
    for control in problem.controls:
        if any(g.has(control.symbol) for column in problem.noise for g in column):
            raise InputError(
                f"the noise depends on the control {control.name!r}, so knowing future noise "
                "would let it gain without limit. Leave the pathwise sweep out."
            )
    optimum = solve(problem, tol=_TOL)
    drift, forcing = _driven(problem)
    times = first_times(problem, _step_count(optimum))
    mesh = Mesh(problem, compile_problem(problem, drift, forcing), times, len(forcing))
    start, roots = optimum.control(mesh.middles).T, np.sqrt(mesh.path.steps)[:, None]
    saved = np.linspace(0, mesh.intervals, _SAVES).round().astype(int)
    table = np.empty((_SAVES, len(problem.x) + len(problem.u) + 1, paths))
    for path in range(paths):
        generator = np.random.default_rng([seed, path])
        tosses = generator.choice([-1.0, 1.0], (len(roots), len(problem.noise)))
        mesh.path.inputs[..., -len(forcing) :] = np.hstack([roots, tosses / roots])[:, None]
        table[..., path] = _best_course(mesh, start, path)[saved]
        progress("sweep along each path", (path + 1) / paths)
    size = len(problem.x)
    return Paths(times[saved], table[:, :size], table[:, size:-1], table[:, -1])


@remembered
def _driven(problem: Problem) -> tuple[list[Expr], list[Expr]]:
    """The drift along one path, and its inputs: the step's root, and each motion's slope."""
    root, *slopes = (sympy.Dummy() for _ in range(1 + len(problem.noise)))
    drift = problem.drift
    for column, slope in zip(problem.noise, slopes, strict=True):
        noise = faded(problem, column, root)
        drift = [
            f + g * slope - along(noise, g, problem.x) / 2
            for f, g in zip(drift, noise, strict=True)
        ]
    return drift, [root, *slopes]


def _step_count(optimum: Optimum) -> int:
    problem = optimum.problem
    ratios = [c for column in problem.noise for c in closeness(problem, column)]
    rates = abs(evaluate(problem, ratios, optimum.times, optimum.states))
    # A quantile, because a state that starts on its bound is infinitely close for an instant.
    rate = np.quantile(rates.max(axis=0, initial=0.0), 0.95)
    wanted = min(_MAX_STEPS, problem.horizon * (rate / _STRIDE) ** 2)
    return max(math.ceil(wanted), len(optimum.times) - 1, 1024)


def _best_course(mesh: Mesh, start: Floats, path: int) -> Floats:
    """The states, the controls and the cost so far, in a row for each time."""
    outcome = settle(mesh, start, _TOL, min(WORK // mesh.intervals, 2048))
    allowed = math.sqrt(_TOL) * outcome.magnitude + 1e-12  # a path may cost nothing at all
    if math.isnan(outcome.cost) or outcome.promised > allowed:
        raise ComputationError(
            f"the sweep along noisy path {path + 1} did not converge on {mesh.intervals} steps. "
            "Weaken the noise, or leave the pathwise sweep out."
        )
    check_path(mesh)
    controls = np.concatenate([outcome.controls, outcome.controls[-1:]])
    running = mesh.rates(controls.T)[-1]
    cost = np.append(0.0, np.cumsum(mesh.path.steps * (running[1:] + running[:-1]) / 2))
    cost[-1] = outcome.cost
    return np.column_stack([mesh.path.states, controls, mesh.problem.sign * cost])
