"""Deterministic SVIR beside hj-reachability: the time to an error, and node steps a second."""

import itertools
import time
from typing import NamedTuple

import hj_reachability as hj
import jax
import jax.numpy as jnp
import numpy as np
from grids import march, march_again, svir
from harness import RESULTS, Row, best_time
from matplotlib.figure import Figure

import hjb

jax.config.update("jax_enable_x64", True)

# S, V, I, and the value at c = 0.3 and at c = 30 from a boundary-value solve.
REFERENCE = np.array(
    [
        [0.7, 0.05, 0.2, 0.152513235, 13.579045],
        [0.95, 0, 0.05, 0.047830375, 4.176173],
        [0.9, 0.05, 0.05, 0.046186323, 4.090082],
        [0.8, 0, 0.2, 0.162382826, 14.084031],
        [0.6, 0, 0.4, 0.274894563, 25.036749],
        [0.5, 0.25, 0.25, 0.168366880, 15.679190],
        [0.5, 0.1, 0.1, 0.068201862, 6.480732],
        [0.3, 0.3, 0.4, 0.235970959, 22.805335],
        [0.25, 0.05, 0.7, 0.388717086, 37.877415],
        [0.1, 0.6, 0.3, 0.161453145, 16.067807],
        [0.4, 0.5, 0.05, 0.032980842, 3.225851],
        [0.05, 0.05, 0.9, 0.451212519, 45.030460],
    ]
)
POINTS = np.ascontiguousarray(REFERENCE[:, :3].T)
CASES = {0.3: (REFERENCE[:, 3], 1.3e-6), 30: (REFERENCE[:, 4], 5e-4)}


class Run(NamedTuple):
    method: str
    nodes: int
    seconds: float
    error: float


class PeerDynamics(hj.Dynamics):
    def __init__(self, parameters):
        self.p = parameters

    def __call__(self, state, alpha, disturbance=None, time=None):
        (S, V, I), p = state, self.p
        new, broken = p["beta"] * S * I, p["rho"] * p["beta"] * V * I
        return jnp.array(
            [
                p["mu"] * (1 - S) - new - alpha * S,
                alpha * S - broken - p["mu"] * V,
                new + broken - (p["gamma"] + p["mu"]) * I,
            ]
        )

    def best(self, state, difference):
        return jnp.clip(state[0] * difference / 2, 0, 0.8)

    def optimal_control_and_disturbance(self, state, time, gradient):
        return self.best(state, gradient[0] - gradient[1]), None

    def hamiltonian(self, state, time, value, gradient):
        alpha = self.best(state, gradient[0] - gradient[1])
        return gradient @ self(state, alpha) + alpha**2 + self.p["c"] * state[2]

    def partial_max_magnitudes(self, state, time, value, box):
        """From the controls that the gradient can produce, not from their bounds."""
        least = self.best(state, box.lo[0] - box.hi[1])
        most = self.best(state, box.hi[0] - box.lo[1])
        return jnp.maximum(abs(self(state, least)), abs(self(state, most)))


def peer_solver(problem, nodes, accuracy):
    """A compiled function that returns the values at t = 0 and the number of steps."""
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
        hj.sets.Box(np.zeros(3), np.ones(3)),
        (nodes,) * 3,
        boundary_conditions=(hj.boundary_conditions.extrapolate,) * 3,
    )
    settings = hj.SolverSettings.with_accuracy(
        accuracy,
        artificial_dissipation_scheme=hj.artificial_dissipation.local_local_lax_friedrichs,
        CFL_number=1.0,
    )
    dynamics = PeerDynamics(problem.parameters)

    def step(carried):  # the loop of `hj.step`, with a counter
        return (
            *settings.time_integrator(settings, dynamics, grid, *carried[:2], 0.0),
            carried[2] + 1,
        )

    solve = jax.jit(
        lambda values: jax.lax.while_loop(lambda c: c[0] > 0, step, (3.0, values, 0))[1:]
    )
    start = jnp.zeros(grid.shape)
    compiled = solve.lower(start).compile()
    return lambda: jax.block_until_ready(compiled(start))


def peer_runs(problem, exact, wanted):
    """The runs, the node steps a second of its fifth-order scheme at 41³, and a compile time."""
    runs, rate, compiling = [], 0.0, 0.0
    for accuracy, name in (("high", "WENO3"), ("very_high", "WENO5")):
        for nodes in (21, 41, 61):  # every reference point is then a node
            began = time.perf_counter()
            solve = peer_solver(problem, nodes, accuracy)
            compiled = time.perf_counter()
            values, steps = solve()
            seconds = time.perf_counter() - compiled
            if nodes < 61:
                seconds = min(seconds, best_time(solve, 2))
            found = np.asarray(values)[tuple(np.round(POINTS * (nodes - 1)).astype(int))]
            runs.append(Run(f"hj-reachability, {name}", nodes, seconds, abs(found - exact).max()))
            if nodes == 41:
                rate, compiling = 41**3 * int(steps) / seconds, compiled - began
            if nodes >= 41 and (runs[-1].error <= wanted or name == "WENO3"):
                break
    return runs, rate, compiling


def last_grid_runs(problem, exact):
    """One march, with no estimate, on the axes that `hjb.solve` chose."""
    runs = []
    for nodes in (11, 13, 15, 17, 19, 21, 25, 31):
        value = hjb.solve(problem, nodes=nodes)

        def solve(value=value):
            return march_again(value)(0.0, POINTS)[0]

        error = abs(solve() - exact).max()
        runs.append(Run("hjb, the last grid", nodes, best_time(solve, 5), error))
    return runs


def whole_runs(problem, exact, wanted):
    """What a user calls: with the estimate and the checks, and no axis picked by hand."""
    runs = []
    for nodes in (11, 13, 15, 17, 19, 21, 25, 31, 41):

        def solve(nodes=nodes):
            return hjb.solve(problem, nodes=nodes)

        error = abs(solve().value(0.0, POINTS) - exact).max()
        runs.append(Run("hjb.solve", nodes, best_time(solve, 5 if nodes < 30 else 2), error))
        if error <= wanted / 3:
            break
    return runs


def soonest(runs, wanted):
    """The fastest run that reaches the error or, if none does, the most accurate."""
    return min(runs, key=lambda run: (max(run.error, wanted), run.seconds))


def draw(ax, c, runs, wanted):
    styles = zip(["#0072B2", "#56B4E9", "#E69F00", "#D55E00"], "os^D", strict=True)
    for (method, group), (colour, marker) in zip(
        itertools.groupby(runs, lambda run: run.method), styles, strict=True
    ):
        seconds, errors = np.array([(run.seconds, run.error) for run in group]).T
        ax.loglog(seconds, errors, color=colour, marker=marker, markersize=4, label=method)
    ax.axhline(wanted, color="0.4", linestyle=":", label="target error")
    ax.set(title=f"Deterministic SVIR, c = {c:g}", xlabel="Wall time without compiling (s)")
    ax.set(ylabel="Worst absolute error at 12 points")


def measure():
    rows, figure = [], Figure(figsize=(8, 3.6), layout="constrained")
    for ax, (c, (exact, wanted)) in zip(figure.subplots(1, 2), CASES.items(), strict=True):
        problem = svir(c)
        whole, last = whole_runs(problem, exact, wanted), last_grid_runs(problem, exact)
        others, peer_rate, compiling = peer_runs(problem, exact, wanted)
        theirs = soonest(others, wanted)
        for runs, target in ((whole, 30), (last, 200)):
            ours = soonest(runs, wanted)
            note = "; ".join(
                f"{run.method} on {run.nodes}³ reaches {run.error:.1e}" for run in (ours, theirs)
            )
            note += f"; the peer has local dissipation and CFL 1, and compiles in {compiling:.1f} s"
            work = f"SVIR at c = {c:g} to an error of {wanted:g}: {ours.method}"
            times = ours.seconds, theirs.seconds
            rows.append(
                Row(work, "hj-reachability", *times, "s", times[1] / times[0], target, note)
            )
        draw(ax, c, whole + last + others, wanted)
    steps = march(problem, "fd", 41, 8)[1]
    rate = 41**3 * steps / best_time(lambda: march(problem, "fd", 41, 8), 5)
    work, note = (
        "Node steps a second on 41³",
        "c = 30; both of fifth order, with three stages a step",
    )
    rows.append(Row(work, "hj-reachability", rate, peer_rate, "/s", rate / peer_rate, None, note))
    figure.legend(
        *ax.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        fontsize=8,
        frameon=False,
    )
    figure.savefig(RESULTS / "error-against-time.png", dpi=130)
    return rows
