"""A linear-quadratic problem in six states with correlated noise, against its Riccati equation."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hjb

random = np.random.default_rng(6)
A = 0.3 * random.normal(size=(6, 6)) - 0.5 * np.eye(6)
B = 0.5 * random.normal(size=(6, 2))
G = 0.15 * random.normal(size=(6, 3))  # every state feels each of three Brownian motions
START = np.array([0.8, -0.5, 0.3, 0.6, -0.7, 0.4])
X, U = [f"x{i}" for i in range(6)], ["u0", "u1"]


def problem():
    def dot(weights, names):
        return " + ".join(f"{float(w)}*{name}" for w, name in zip(weights, names, strict=True))

    states = {
        name: {
            "range": [-2, 2],
            "nodes": 3,
            "initial": START[i],
            "drift": dot([*A[i], *B[i]], X + U),
            "noise": {f"W{k}": g for k, g in enumerate(G[i])},
        }
        for i, name in enumerate(X)
    }
    cost = {"running": " + ".join(f"{name}^2" for name in X + U), "terminal": "(x0 + x5)^2"}
    controls = {name: {"bounds": ["-inf", "inf"]} for name in U}
    return hjb.load_problem({"horizon": 1, "states": states, "controls": controls, "cost": cost})


def riccati():
    """P and c of U(0, x) = x'Px + c."""

    def backwards(_, y):
        P = y[:-1].reshape(6, 6)
        rate = A.T @ P + P @ A + np.eye(6) - P @ B @ B.T @ P
        return [*rate.ravel(), np.trace(G.T @ P @ G)]

    ends = np.array([1, 0, 0, 0, 0, 1])
    y = solve_ivp(backwards, (0, 1), [*np.outer(ends, ends).ravel(), 0], rtol=1e-11, atol=1e-13).y
    return y[:-1, -1].reshape(6, 6), y[-1, -1]


def test_three_nodes_an_axis_hold_a_quadratic_value():
    value = hjb.solve(problem(), tol=1e-4)
    P, constant = riccati()
    exact = START @ P @ START + constant
    assert value.initial_value == pytest.approx(exact, rel=1e-4)
    assert abs(value.initial_value - exact) <= 3 * value.error_estimate
    np.testing.assert_allclose(value.control(0.0, START), -B.T @ P @ START, atol=1e-3)
