"""The deterministic optimum of `tuberculosis` to 1e-6, beside CasADi with IPOPT.

Run this file alone to see every transcription that was tried for the peer.
"""

import itertools
import time

import casadi
import numpy as np
import sympy
from harness import Row, best_time

import proxy
import reduced_models

TOL = 1e-6
# The controls are straight between the ends of the intervals, each of which takes so many
# Runge-Kutta steps. Constant pieces would need several times as many intervals.
MESHES = [(32, 1), (64, 1), (80, 1), (88, 1), (96, 1), (128, 1)]
FORMS = ["single", "multiple"]
BARRIERS = {
    "low": {"mu_init": 1e-5, "bound_push": 1e-4, "bound_frac": 1e-4},
    "adaptive": {"mu_strategy": "adaptive"},
}
IPOPT = {"print_level": 0, "sb": "yes", "tol": TOL / 100, "bound_relax_factor": 0.0}


def _step(problem, intervals, substeps):
    """One interval of the states and the cost, from the controls at its two ends."""
    x = casadi.SX.sym("x", len(problem.x) + 1)
    u, later = casadi.SX.sym("u", len(problem.u)), casadi.SX.sym("v", len(problem.u))
    values = {sympy.Symbol(name): value for name, value in problem.parameters.items()}
    expressions = [e.xreplace(values) for e in (*problem.drift, problem.running)]
    rates = sympy.lambdify([*problem.x, *problem.u], expressions, cse=True)
    slopes = casadi.vertcat(*rates(*casadi.vertsplit(x)[:-1], *casadi.vertsplit(u)))
    f = casadi.Function("f", [x, u], [slopes])
    h, end = problem.horizon / intervals / substeps, x
    for k in range(substeps):
        first, middle, last = (u + (k + share) / substeps * (later - u) for share in (0, 0.5, 1))
        k1 = f(end, first)
        k2 = f(end + h / 2 * k1, middle)
        k3 = f(end + h / 2 * k2, middle)
        end = end + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(end + h * k3, last))
    return casadi.Function("step", [x, u, later], [end])


def _peer(problem, form, intervals, substeps, barrier):
    """A function that solves the transcribed problem, scaled, from the middle of the bounds."""
    step, first = _step(problem, intervals, substeps), np.append(problem.initial, 0.0)
    lower, upper = np.tile(problem.control_bounds.T, intervals + 1)
    middle = problem.control_bounds.mean(axis=1)
    guess = np.array(step.mapaccum(intervals)(first, middle, middle))
    scales = abs(guess).max(axis=1)
    u = casadi.SX.sym("u", len(problem.u), intervals + 1)
    nodes = casadi.SX.sym("x", len(problem.x), intervals if form == "multiple" else 0)
    x, defects = casadi.SX(first), []
    for k in range(intervals):
        x = step(x, u[:, k], u[:, k + 1])
        if form == "multiple":
            defects.append(x[:-1] / scales[:-1] - nodes[:, k])
            x = casadi.vertcat(nodes[:, k] * scales[:-1], x[-1])
    program = {
        "x": casadi.vertcat(casadi.vec(u), casadi.vec(nodes)),
        "f": x[-1] / scales[-1],
        "g": casadi.vertcat(*defects),
    }
    options = {"print_time": False, "ipopt": IPOPT | BARRIERS[barrier]}
    solver = casadi.nlpsol("solver", "ipopt", program, options)
    free = np.full(nodes.numel(), np.inf)
    arguments = {
        "x0": np.append((lower + upper) / 2, (guess.T / scales)[:, :-1].ravel()[: len(free)]),
        "lbx": np.append(lower, -free),
        "ubx": np.append(upper, free),
        "lbg": 0,
        "ubg": 0,
    }
    return lambda: float(solver(**arguments)["f"]) * scales[-1]


def _trials(problem, exact):
    """The seconds to solve, the relative error, the seconds to build, and the settings."""
    for form, mesh, barrier in itertools.product(FORMS, MESHES, BARRIERS):
        if form == "multiple" or mesh[0] <= 32:  # beyond that a dense Hessian only loses
            started = time.perf_counter()
            solve = _peer(problem, form, *mesh, barrier)
            built = time.perf_counter() - started
            yield best_time(solve, 3), abs(solve() / exact - 1), built, (form, *mesh, barrier)


def measure() -> list[Row]:
    problem = reduced_models.load("tuberculosis").problem
    started = time.perf_counter()
    exact = proxy.solve(problem, tol=1e-9).value
    compiled = time.perf_counter() - started
    ours = best_time(lambda: proxy.solve(problem, tol=TOL), 50)
    error = abs(proxy.solve(problem, tol=TOL).value / exact - 1)
    trials = [trial for trial in _trials(problem, exact) if trial[1] <= TOL]
    theirs, their_error, built, settings = min(trials)
    form = "{} shooting, {} x {} RK4 steps, {} barrier".format(*settings)
    note = (
        f"errors {error:.1e} and {their_error:.1e}; set-up {compiled:.2f} s and {built:.2f} s. "
        f"Peer: {form}, piecewise linear controls, SX, scaled, exact Hessian, one start and "
        "no error estimate."
    )
    work = "The deterministic optimum of `tuberculosis` to 1e-6"
    return [Row(work, "CasADi with IPOPT", ours, theirs, "s", theirs / ours, 10, note)]


if __name__ == "__main__":
    model = reduced_models.load("tuberculosis").problem
    for trial in _trials(model, proxy.solve(model, tol=1e-9).value):
        print("{:.4f} s, error {:.1e}, built in {:.2f} s: {}".format(*trial))
