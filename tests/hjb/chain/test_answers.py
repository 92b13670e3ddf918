"""The scheme `chain` against optima from elsewhere."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hjb
import reduced_models

KNOWN = runpy.run_path(str(Path(__file__).with_name("known.py")))
FEATURES = Path(__file__).parents[2] / "cases" / "features"
ANSWERS = json.loads((FEATURES / "answers.json").read_text())
QUICK = ("two_exits", "between_walls", "growth", "jumps_saving", "jumps_whole_people")
OURS = ("capped_sir", "bryson_denham")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_meets(value, exact, target, rounding=1e-9):
    error = abs(value.initial_value - exact)
    assert error <= target * abs(exact)
    assert error <= 3 * value.error_estimate + rounding * abs(exact)


def assert_simulation_agrees(problem, value, paths=2000):
    found = hjb.evaluate(problem, {"hjb": value.policy()}, paths=paths).sel(policy="hjb")
    doubt = 4 * found.cost_se + 2 * abs(found.cost_bias) + found.get("cut_off", 0)
    assert abs(found.cost - value.initial_value) <= doubt + 3 * value.error_estimate


@pytest.mark.parametrize(
    "name", [name if name in QUICK else slow(name) for name in ANSWERS if name not in OURS]
)
def test_the_defaults_meet_each_target(name):
    answer, value = ANSWERS[name], hjb.solve(hjb.load_problem(FEATURES / f"{name}.toml"))
    assert_meets(value, answer["value"], answer["target"], 10.0 ** (1 - answer["digits"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in ANSWERS if name not in (*OURS, "wall", "budget", "boat")]
)
def test_the_simulated_cost_of_the_policy_agrees(name):
    problem = hjb.load_problem(FEATURES / f"{name}.toml")
    assert_simulation_agrees(problem, hjb.solve(problem, tol=1e-3))


@pytest.mark.slow
def test_an_epidemic_is_held_at_its_cap():
    problem = hjb.load_problem(FEATURES / "capped_sir.toml")
    value = hjb.solve(problem, budget=0.2)
    assert_meets(value, ANSWERS["capped_sir"]["value"], 5e-3)
    # Along the cap the Hamiltonian is flat in u, so only the path is determined, not each control.
    path = hjb.simulate(problem, value.policy(), paths=1, steps=2000)
    assert path.states[:, 1].max() < 0.1001
    assert path.cost[-1, 0] == pytest.approx(ANSWERS["capped_sir"]["value"], rel=0.02)
    assert value.control(20, {"S": 0.7, "I": 0.1})[0] >= 1 - 0.5 / 0.7 - 1e-9


@pytest.mark.slow
def test_final_conditions_come_with_their_multipliers():
    value = hjb.solve(hjb.load_problem(FEATURES / "bryson_denham.toml"), budget=0.3)
    assert_meets(value, 4.0, 2e-2)
    assert list(value.diagnostics.multipliers.values()) == pytest.approx([-18, 6], rel=0.1)


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        ("disc", 1e-4),
        ("regulator", 1e-5),
        ("pushing", 1e-5),
        ("absorbed", 1e-5),
        ("brachistochrone", 1e-5),
        slow("mean_target", 1e-5),
        ("regimes", 1e-5),
        ("shocks", 1e-5),
        slow("sir_chain", 1e-7),
        ("queue", 1e-5),
        ("extinction_time", 1e-8),
        slow("ball", 1e-5),
        slow("merton", 1e-3),
        slow("obstacle", 1e-2),
        slow("shared_effort", 1e-5),
        slow("exact_total", 1e-3),
        slow("moving_exit", 3e-3),
        slow("branching", 1e-4),
    ],
)
def test_known_optima(name, tol):
    tables, exact = KNOWN[name]()
    assert_meets(hjb.solve(hjb.load_problem(tables), tol=tol), exact, tol)


@pytest.mark.parametrize(("monotone", "order"), [(False, 2), slow(True, 1)])
def test_a_curved_exit_keeps_the_order(monotone, order):
    tables, exact = KNOWN["disc"]()
    problem, counts = hjb.load_problem(tables), np.array([21, 41, 81])
    errors = [hjb.solve(problem, nodes=n, monotone=monotone).initial_value - exact for n in counts]
    assert -np.polyfit(np.log(counts - 1), np.log(np.abs(errors)), 1)[0] == pytest.approx(
        order, abs=0.25
    )


@pytest.mark.slow
def test_a_large_population_is_thinned_but_not_near_extinction():
    problem = reduced_models.load("outbreak", N=100_000, first=1).problem
    value = hjb.solve(problem, budget=0.3)
    assert value.axes["I"][:8].tolist() == list(range(8))
    assert value.axes["I"].size < 300
    assert value.error_estimate < 0.02 * value.initial_value
    assert_simulation_agrees(problem, value, paths=300)


@pytest.mark.slow
def test_the_trough_between_two_epidemics_is_resolved(make_problem):
    """The infected fall to a millionth and return, which an even grid takes for extinction."""

    def rates(t, y):
        s, i = y[0], np.exp(y[1])
        return [0.02 - 0.02 * s - 1.5 * s * i, 1.5 * s - 0.52, i * np.exp(-0.03 * t)]

    exact = solve_ivp(rates, (0, 800), [0.9, np.log(0.05), 0], rtol=1e-9, atol=1e-12).y[2, -1]
    states = {
        "S": {"initial": 0.9, "bounds": [0, 1], "drift": "0.02 - 0.02*S - 1.5*S*I"},
        "I": {"initial": 0.05, "bounds": [0, 1], "drift": "1.5*S*I - 0.52*I"},
    }
    problem = make_problem(states, "I", horizon=np.inf, discount=0.03)
    assert_meets(hjb.solve(problem, tol=1e-3), exact, 1e-3)
