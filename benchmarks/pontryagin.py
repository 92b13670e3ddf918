"""The media model's deterministic optimum to 1e-6, beside CasADi with IPOPT.

Run this file alone to see every transcription that was tried for the peer.
"""

import time

import casadi
import numpy as np
import sympy
from harness import Row, best_time

import proxy
import reduced_models

TOL = 1e-6
# Shooting form, intervals, Runge-Kutta steps in each, and IPOPT's barrier. About 70 steps reach
# TOL. The control is at its bound for 95% of the time, so very few intervals reach it too, and
# a barrier that starts near zero saves most iterations. The last entry is how one would write it
# without knowing the answer, and resolves the switch.
TRANSCRIPTIONS = [
    ("single", 1, 80, "warm"),
    ("single", 5, 16, "warm"),
    ("multiple", 12, 6, "warm"),
    ("multiple", 84, 1, "adaptive"),
]
BARRIERS = {
    "warm": {"mu_init": 1e-8, "bound_push": 1e-6, "bound_frac": 1e-6},
    "adaptive": {"mu_strategy": "adaptive"},
}
IPOPT = {"print_level": 0, "sb": "yes", "tol": TOL, "bound_relax_factor": 0.0}


def _step(problem, intervals, substeps):
    """One interval of the states and the cost, for a constant control."""
    x, u = casadi.SX.sym("x", len(problem.x) + 1), casadi.SX.sym("u")
    values = {sympy.Symbol(name): value for name, value in problem.parameters.items()}
    expressions = [e.xreplace(values) for e in (*problem.drift, problem.running)]
    rates = sympy.lambdify([*problem.x, *problem.u], expressions)
    f = casadi.Function("f", [x, u], [casadi.vertcat(*rates(*casadi.vertsplit(x)[:-1], u))])
    h, end = problem.horizon / intervals / substeps, x
    for _ in range(substeps):
        k1 = f(end, u)
        k2 = f(end + h / 2 * k1, u)
        k3 = f(end + h / 2 * k2, u)
        end = end + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(end + h * k3, u))
    return casadi.Function("step", [x, u], [end])


def _peer(problem, form, intervals, substeps, barrier):
    """A function that solves the transcribed problem, scaled, from the best constant control."""
    step, first = _step(problem, intervals, substeps), np.append(problem.initial, 0.0)
    lower, upper = problem.control_bounds[0]
    guess = np.array(step.mapaccum(intervals)(first, upper))
    scales = abs(guess).max(axis=1)
    u = casadi.SX.sym("u", intervals)
    nodes = casadi.SX.sym("x", len(problem.x), intervals if form == "multiple" else 0)
    x, defects = casadi.SX(first), []
    for k in range(intervals):
        x = step(x, u[k])
        if form == "multiple":
            defects.append(x[:-1] / scales[:-1] - nodes[:, k])
            x = casadi.vertcat(nodes[:, k] * scales[:-1], x[-1])
    program = {
        "x": casadi.vertcat(u, casadi.vec(nodes)),
        "f": x[-1] / scales[-1],
        "g": casadi.vertcat(*defects),
    }
    options = {"print_time": False, "ipopt": IPOPT | BARRIERS[barrier]}
    solver = casadi.nlpsol("solver", "ipopt", program, options)
    free = np.full(nodes.numel(), np.inf)
    arguments = {
        "x0": np.append(np.full(intervals, upper), (guess.T / scales)[:, :-1].ravel()[: len(free)]),
        "lbx": np.append(np.full(intervals, lower), -free),
        "ubx": np.append(np.full(intervals, upper), free),
        "lbg": 0,
        "ubg": 0,
    }
    return lambda: float(solver(**arguments)["f"]) * scales[-1]


def _trials(problem, exact):
    """The seconds to solve, the relative error, the seconds to build, and the settings."""
    for settings in TRANSCRIPTIONS:
        started = time.perf_counter()
        solve = _peer(problem, *settings)
        built = time.perf_counter() - started
        yield best_time(solve, 7), abs(solve() / exact - 1), built, settings


def measure() -> list[Row]:
    problem = reduced_models.load("media").problem
    started = time.perf_counter()
    exact = proxy.solve(problem, tol=1e-10).value
    compiled = time.perf_counter() - started
    ours = best_time(lambda: proxy.solve(problem, tol=TOL), 50)
    error = abs(proxy.solve(problem, tol=TOL).value / exact - 1)
    trials = list(_trials(problem, exact))
    theirs, their_error, built, settings = min(trial for trial in trials if trial[1] <= TOL)
    form = "{} shooting, {} x {} RK4 steps, {} barrier".format
    note = (
        f"errors {error:.1e} and {their_error:.1e}; set-up {compiled:.2f} s and {built:.2f} s. "
        f"Peer: {form(*settings)}, SX, scaled, exact Hessian, started at the upper bound. "
        f"With {form(*trials[-1][3])}, the ratio is {trials[-1][0] / ours:.0f}."
    )
    work = "The media model's deterministic optimum to 1e-6"
    return [Row(work, "CasADi with IPOPT", ours, theirs, "s", theirs / ours, 20, note)]


if __name__ == "__main__":
    media = reduced_models.load("media").problem
    for trial in _trials(media, proxy.solve(media, tol=1e-10).value):
        print("{:.4f} s, error {:.1e}, built in {:.2f} s: {}".format(*trial))
