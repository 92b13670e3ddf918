"""How many steps a problem needs, from its rates along a few pilot paths."""

import math
from collections.abc import Mapping

import numpy as np

from hjb._errors import ComputationError
from hjb._paths.ensemble import Ensemble
from hjb._paths.increments import normals
from hjb._paths.mesh import COARSENING, Mesh, make_mesh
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
_RETRIES = 2
_PILOT_PATHS = 16
_PILOT_SAVES = 26


def choose_mesh(problem: Problem, policies: Mapping[str, Policy], steps: int | None) -> Mesh:
    """A mesh that depends only on the problem and on `steps`, which is chosen if it is None."""
    start = np.zeros(1), problem.initial[:, None], problem.resting_control[:, None]
    noise_rate = float(noise_rates(problem, *start)[0])
    if steps is None:
        stable = (
            spectral_radii(problem, problem.drift, *start)[0] * problem.horizon / _LARGEST_CHANGE
        )
        steps = _pilot_steps(problem, policies, noise_rate, _rounded(stable))
        if not problem.noise:  # one path is cheap, and no sampling error hides its bias
            steps = max(steps, min(4 * steps, 4 * _MANY_STEPS))
    return make_mesh(problem.horizon, steps, noise_rate)


def _pilot_steps(
    problem: Problem, policies: Mapping[str, Policy], noise_rate: float, steps: int
) -> int:
    for retries in range(_RETRIES, -1, -1):
        mesh = make_mesh(problem.horizon, steps, noise_rate)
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
