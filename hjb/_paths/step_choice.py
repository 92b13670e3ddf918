"""How many steps a problem needs, from its rates along a few pilot paths."""

import math
from collections.abc import Mapping

import numpy as np

from hjb._breakpoints import breakpoints, coefficients, resolved, with_marks
from hjb._errors import ComputationError
from hjb._paths.ensemble import Ensemble
from hjb._paths.increments import normals
from hjb._paths.mesh import COARSENING, Mesh, divided, make_mesh
from hjb._paths.policies import Policy
from hjb._paths.rates import noise_rates, spectral_radii
from hjb._problem import Problem
from hjb._types import Floats

FEWEST_STEPS = 96
MOST_STEPS = 30_000
_MANY_STEPS = 300  # rates that ask for more are mostly fast decays, which need less care
_TYPICAL_CHANGE = 0.12  # the drift's rate times the step
_LARGEST_CHANGE = 0.6  # small enough for the coarse run to be stable too
_TYPICAL_VARIANCE = 0.06
_BURST = 3.0  # times the usual change in a step: a stretch that is quicker gets steps of its own
_RETRIES = 2
_PILOT_PATHS = 16
_PILOT_SAVES = 26


def choose_mesh(problem: Problem, policies: Mapping[str, Policy], steps: int | None) -> Mesh:
    """A mesh that depends only on the problem and on `steps`.

    If that is None it is chosen, and the mesh also lands on the `breakpoints` of the policies.
    """
    marks = breakpoints(problem)
    start = np.zeros(1), problem.initial[:, None], problem.resting_control[:, None]
    noise_rate = float(noise_rates(problem, *start)[0])
    if steps is None:
        stable = (
            spectral_radii(problem, problem.drift, *start)[0] * problem.horizon / _LARGEST_CHANGE
        )
        marks = _with_switches(problem, policies)
        steps = _pilot_steps(problem, policies, noise_rate, _rounded(stable), marks)
        if not problem.noise:  # one path is cheap, and no sampling error hides its bias
            steps = max(steps, min(4 * steps, 4 * _MANY_STEPS))
    return _landing(problem, make_mesh(problem.horizon, steps, noise_rate), marks)


def _with_switches(problem: Problem, policies: Mapping[str, Policy]) -> Floats:
    marks, gap = breakpoints(problem), 1e-9 * problem.horizon
    for policy in policies.values():
        for time in getattr(policy, "breakpoints", ()):
            if gap < time < problem.horizon - gap and not np.any(abs(marks - time) < gap):
                marks = np.append(marks, time)
    return np.sort(marks)


def _landing(problem: Problem, mesh: Mesh, marks: Floats) -> Mesh:
    """The mesh with nodes on the `marks`, and shorter steps where the coefficients call for them.

    The coarse mesh is the one that is changed, so that it lands there too.
    """
    coarse = mesh.coarsened().nodes
    nodes = with_marks(coarse, marks)
    if coefficients(problem) and mesh.steps >= FEWEST_STEPS:
        nodes = resolved(problem, nodes)
        t = (nodes[:-1] + nodes[1:]) / 2
        x = np.repeat(problem.initial[:, None], len(t), axis=1)
        rates = spectral_radii(problem, problem.mean_drift, t, x) + noise_rates(problem, t, x)
        changes = rates * np.diff(nodes)
        allowed = max(COARSENING * _TYPICAL_CHANGE, _BURST * np.median(changes))
        nodes = divided(nodes, np.clip(np.ceil(changes / allowed), 1, _MANY_STEPS).astype(int))
    timed = problem.constant_symbols[: 1 + len(problem.signals)]
    if any(g.has(*timed) for column in problem.noise for g in column):
        nodes = np.sort(np.append(nodes, breakpoints(problem)))
    if np.array_equal(nodes, coarse):
        return mesh
    nodes = divided(nodes, COARSENING)
    return Mesh(nodes, (nodes[:-1] + nodes[1:]) / 2, mesh.stiff)


def _pilot_steps(
    problem: Problem, policies: Mapping[str, Policy], noise_rate: float, steps: int, marks: Floats
) -> int:
    for retries in range(_RETRIES, -1, -1):
        mesh = _landing(problem, make_mesh(problem.horizon, steps, noise_rate), marks)
        try:
            needed = max(_needed(problem, *_pilot(problem, *p, mesh)) for p in policies.items())
        except ComputationError:
            if not retries:
                raise
            needed = math.inf  # perhaps only unstable
        if needed * _LARGEST_CHANGE <= 2 * steps:
            break  # the pilot was stable, so its rates can be believed
        steps = _rounded(min(needed, 8 * steps))
    return _rounded(needed)


def _rounded(steps: float) -> int:
    return COARSENING * math.ceil(min(max(steps, FEWEST_STEPS), MOST_STEPS) / COARSENING)


def _pilot(problem: Problem, name: str, policy: Policy, mesh: Mesh) -> tuple[Floats, ...]:
    """Times, states and controls at which paths are found."""
    paths = _PILOT_PATHS if problem.noise else 1
    drawn = normals(0, 0, paths, len(problem.noise))
    run = Ensemble(problem, name, policy, paths).run(mesh, drawn, _PILOT_SAVES)
    x, u = zip(
        *((saved.states.copy(), saved.controls.copy()) for saved in run if saved), strict=True
    )
    return np.repeat(mesh.saved_times(_PILOT_SAVES), paths), np.hstack(x), np.hstack(u)


def _needed(problem: Problem, t: Floats, x: Floats, u: Floats) -> float:
    drift = spectral_radii(problem, problem.drift, t, x, u) * problem.horizon
    noise = noise_rates(problem, t, x, u) * problem.horizon
    return max(
        min(drift.mean() / _TYPICAL_CHANGE, _MANY_STEPS),
        drift.mean() / (2 * _TYPICAL_CHANGE),
        drift.max() / _LARGEST_CHANGE,
        min(np.quantile(noise, 0.9) / _TYPICAL_VARIANCE, _MANY_STEPS),  # stable at any length
    )
