"""Bounds, constraints, exits and endless horizons without noise, against answers from elsewhere."""

import json
import pickle
from math import e, exp, inf, log, sqrt
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import hjb
import proxy

FEATURES = Path(__file__).parents[1] / "cases" / "features"
ANSWERS = json.loads((FEATURES / "answers.json").read_text())
FREE, UNIT, POSITIVE = {"u": [-inf, inf]}, {"u": [-1, 1]}, {"bounds": [0, inf]}


def agrees(optimum, exact, within=2e-7):
    assert abs(optimum.value - exact) <= 3 * optimum.error_estimate + 1e-12
    assert optimum.error_estimate <= within * max(abs(exact), 1)


@pytest.fixture(scope="module")
def wall():
    return proxy.solve(hjb.load_problem(FEATURES / "wall.toml"))


def test_a_wall_has_its_cost_and_its_shadow_price(wall):
    agrees(wall, 2)  # 2/(9 l) for a wall at l
    assert abs(wall.shadow_prices["wall"] - 18) <= wall.shadow_price_errors["wall"] < 0.01
    assert wall.control(0.1)[0] == pytest.approx(-4.2, rel=1e-3)
    assert wall.proxy_policy()(0.1, wall.state(0.1))[0, 0] == pytest.approx(-4.2, rel=1e-3)


def test_shadow_prices_survive_a_file(wall, tmp_path):
    import xarray

    wall.to_xarray().to_netcdf(tmp_path / "wall.nc")
    again = proxy.Optimum.from_xarray(wall.problem, xarray.load_dataset(tmp_path / "wall.nc"))
    assert again.shadow_prices == wall.shadow_prices
    assert (again.multipliers["wall"] == wall.multipliers["wall"]).all()
    assert pickle.loads(pickle.dumps(wall)).value == wall.value


def test_bryson_and_denham(make):
    rules = {"wall": {"always": "x <= 1/9"}, "back": {"final": "x == 0 and v == -1"}}
    agrees(
        proxy.solve(make(1, {"x": (0, "v"), "v": (1, "u")}, FREE, "u^2/2", constraints=rules)), 4
    )


@pytest.mark.parametrize("name", ["boat", pytest.param("budget", marks=pytest.mark.slow)])
def test_published_optima(name):
    optimum = proxy.solve(hjb.load_problem(FEATURES / f"{name}.toml"))
    assert optimum.value == pytest.approx(ANSWERS[name]["value"], rel=2e-7)


@pytest.mark.slow
def test_an_epidemic_is_held_at_its_cap(make):
    """The least lockdown keeps I at the cap, by u = 1 - 1/(2 S), until S is down to 1/2."""
    states = {"S": (0.99, "-0.5*(1 - u)*S*I"), "I": (0.01, "0.5*(1 - u)*S*I - 0.25*I")}
    rules = {"beds": {"always": "I <= 0.05"}}
    optimum = proxy.solve(make(200, states, {"u": [0, 0.8]}, "u", constraints=rules))
    reached = brentq(lambda s: 1 - s + 0.5 * log(s / 0.99) - 0.05, 0.5, 0.99)
    agrees(optimum, quad(lambda s: (1 - 0.5 / s) / (0.25 * 0.05), 0.5, reached)[0], 1e-6)


def test_a_total_on_average_is_priced_into_the_proxy(make):
    rules = {"effort": {"total": "u^2", "at_most": 0.5, "on_average": True}}
    optimum = proxy.solve(make(2, {"x": (0, "u")}, FREE, terminal="-x", constraints=rules))
    agrees(optimum, -1)  # -sqrt(2 b)
    assert optimum.shadow_prices["effort"] == pytest.approx(1, rel=1e-6)
    assert optimum.proxy_policy()(1.0, np.zeros(1))[0, 0] == pytest.approx(0.5, rel=1e-6)
    assert optimum.arcs["u"] == [(0, 2, "interior")]


@pytest.mark.parametrize("on_average", [False, True])
@pytest.mark.parametrize(("price", "cost", "shadow"), [(0.5, 0.375, 0.5), (3, 0.5, 1)])
def test_a_price_caps_the_shadow_price(make, price, cost, shadow, on_average):
    rules = {"aim": {"final": "x >= 1", "price": price, "on_average": on_average}}
    optimum = proxy.solve(make(1, {"x": (0, "u")}, FREE, "u^2/2", constraints=rules))
    agrees(optimum, cost)
    assert optimum.shadow_prices["aim"] == pytest.approx(shadow, rel=1e-5)


def test_a_priced_cap_is_ridden(make):
    rules = {"cap": {"always": "x <= 0.5", "price": 50}}
    optimum = proxy.solve(make(2, {"x": (0, "u")}, UNIT, "-x", constraints=rules))
    agrees(optimum, -0.875)
    assert np.interp(1.2, optimum.times, optimum.multipliers["cap"]) == pytest.approx(1, rel=1e-2)


def test_the_proxy_keeps_a_constraint_between_controls(make):
    rules = {"staff": {"always": "u + w <= 1"}}
    controls = {"u": [0, 1], "w": [0, 1]}
    problem = make(1, {"x": (1, "-u - w")}, controls, "u^2 + w^2", "3*x", constraints=rules)
    optimum = proxy.solve(problem)
    agrees(optimum, 0.5)
    u = optimum.proxy_policy()(0.5, np.ones((1, 2)))
    assert u == pytest.approx(0.5, abs=1e-5)
    assert (u.sum(axis=0) <= 1).all()


def test_an_impossible_constraint_is_named(make):
    rules = {"easy": {"always": "x >= -5"}, "far": {"final": "x >= 3"}}
    with pytest.raises(hjb.ComputationError, match=r"infeasible.*constraints.far.*misses by 2\b"):
        proxy.solve(make(1, {"x": (0, "u")}, UNIT, "u^2", constraints=rules))


def test_growth_settles_at_the_modified_golden_rule():
    optimum = proxy.solve(hjb.load_problem(FEATURES / "growth.toml"))
    share = (0.05 + 0.6 * 0.08) / 0.4  # of capital consumed, when the two exponents match
    agrees(optimum, share**-0.4 * (1 / 0.6 + 1 / 0.05))
    assert optimum.steady_state == pytest.approx([(0.4 / 0.13) ** (1 / 0.6)], rel=1e-4)
    assert optimum.proxy_policy()(1e6, optimum.steady_state)[0, 0] == pytest.approx(share, rel=1e-3)


def test_an_endless_stock_is_spent_for_ever(make):
    rules = {"cake": {"total": "u", "at_most": 1}}
    keys = {"discount": 0.5, "sense": "maximize", "constraints": rules}
    agrees(proxy.solve(make(inf, {"x": (0, "-x")}, {"u": [0, 9]}, "sqrt(u)", **keys)), 1, 1e-5)


def test_endless_overspending_is_paid_as_it_happens(make):
    rules = {"cake": {"total": "u", "at_most": 1, "price": 2}}
    keys = {"discount": 1, "constraints": rules}
    agrees(proxy.solve(make(inf, {"x": (0, "-x")}, {"u": [0, 1]}, "-u", **keys)), 1 / e - 1)


def test_the_cheaper_exit_is_taken(make):
    exits = {"near": {"when": "x >= 1", "cost": 3}, "far": {"when": "x <= -2"}}
    optimum = proxy.solve(make(inf, {"x": (0, "u")}, FREE, "1 + u^2", exits=exits))
    agrees(optimum, 4)
    assert (optimum.exit, optimum.times[-1]) == ("far", pytest.approx(2))
    assert optimum.open_loop_policy()(50.0, np.zeros((1, 1)))[0, 0] == pytest.approx(-1)


@pytest.mark.parametrize(("fee", "cost", "way"), [(0, 2.25, "out"), (9, 3, None)])
def test_an_exit_after_a_breakpoint_competes_with_the_horizon(make, fee, cost, way):
    exits = {"out": {"when": "x >= 1", "cost": fee}}
    states = {"x": (0, "u*step(t - 1.25)")}
    optimum = proxy.solve(make(3, states, UNIT, "1", exits=exits))
    agrees(optimum, cost)
    assert optimum.exit == way


def test_an_exit_out_of_reach_is_named(make):
    with pytest.raises(hjb.ComputationError, match=r"reaches exits\.out"):
        proxy.solve(make(inf, {"x": (0, "u - x")}, UNIT, "1", exits={"out": {"when": "x >= 2"}}))


def test_treatment_stops_when_nobody_is_left(make):
    optimum = proxy.solve(make(30, {"I": (10, "-0.1*I - u", POSITIVE)}, {"u": [0, 2]}, "I + u^2"))
    assert optimum.value == pytest.approx(33.4483, abs=5e-5)
    assert [arc.kind for arc in optimum.arcs["u"]] == ["upper", "interior", "lower"]
    assert optimum.warnings == []


def test_pushing_against_a_bound_is_allowed_and_reported(make):
    optimum = proxy.solve(make(2, {"x": (1, "-u", POSITIVE)}, {"u": [0, 1]}, "x - u"))
    agrees(optimum, -1.5)
    assert 'always = "x >= 0"' in optimum.warnings[0]


def test_a_held_state_is_not_lifted_off_its_bound(make):
    agrees(proxy.solve(make(3, {"x": (1, "t - 2", POSITIVE)}, {}, terminal="-x")), -0.5, 1e-6)
    agrees(proxy.solve(make(4, {"x": (1, "-0.25", POSITIVE)}, {}, terminal="x")), 0)


def test_reflection_is_paid_for(make):
    wall = POSITIVE | {"at_bounds": "reflect", "reflection_cost": [0.5, 0]}
    optimum = proxy.solve(make(1, {"x": (0, "u - 1", wall)}, FREE, "u^2/2"))
    agrees(optimum, 0.375)


def test_absorption_is_worth_reaching(make):
    wall = POSITIVE | {"at_bounds": "absorb"}
    agrees(proxy.solve(make(9, {"x": (1, "1 - u", wall)}, {"u": [0, 2]}, "x + u")), 2.5)


def test_a_long_horizon_with_an_unbounded_control(make):
    optimum = proxy.solve(
        make(1000, {"x": (1.5, "-x + u")}, FREE, "(x^2 + u^2)/2", "100*(x - 1)^2")
    )
    agrees(optimum, 1.125 * (sqrt(2) - 1) + 100 / (1 + 200 / (1 + sqrt(2))))


@pytest.mark.parametrize("horizon", [10, pytest.param(60, marks=pytest.mark.slow)])
def test_consumption_without_a_limit(make, horizon):
    states, keys = {"K": (10, "0.5*K - c")}, {"sense": "maximize"}
    running = "exp(-0.33*t)*log(c)"
    problem = make(
        horizon, states, {"c": [0.01, inf]}, running, f"exp(-0.33*{horizon})*log(K)/0.33", **keys
    )
    exact = quad(lambda t: exp(-0.33 * t) * (log(3.3) + 0.17 * t), 0, horizon)[0]
    exact += exp(-0.33 * horizon) * (log(10) + 0.17 * horizon) / 0.33
    agrees(proxy.solve(problem), exact)


@pytest.mark.parametrize("keys", [{}, {"constraints": {"rich": {"always": "K <= 1e4"}}}])
def test_consumption_that_nothing_stops_has_no_optimum(make, keys):
    states = {"K": (10, "0.5*K - c")}
    problem = make(10, states, {"c": [0.01, inf]}, "exp(-0.33*t)*log(c)", sense="maximize", **keys)
    with pytest.raises(hjb.ComputationError, match=r"no optimum.* c runs off"):
        proxy.solve(problem)


def test_jumps_enter_by_their_mean(make):
    jumps = {"death": {"rate": "I", "change": {"I": -1}}}
    problem = make(1, {"I": (5, "0", POSITIVE | {"integer": True})}, {}, terminal="I", jumps=jumps)
    agrees(proxy.solve(problem), 5 / e)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("price", "cost"), [(5, 366.964), (13, 726.278), (14, 744.691), (25, 799.271)]
)
def test_the_lockdown_changes_strategy_with_its_price(make, price, cost):
    """The costs are from a search over the two switching times."""
    states = {"S": (990, "-0.5*(1 - u)*S*I/1000"), "I": (10, "0.5*(1 - u)*S*I/1000 - 0.25*I")}
    keys = {"parameters": {"price": price}}
    optimum = proxy.solve(make(100, states, {"u": [0, 0.5]}, "price*u", "1000 - S", **keys))
    assert optimum.value == pytest.approx(cost, abs=2e-3)


def test_a_slight_discount_is_solved_through_the_steady_state(make):
    problem = make(inf, {"x": (3, "u - x")}, FREE, "(x - 1)^2 + u^2", discount=1e-5)
    optimum, rate = proxy.solve(problem), 1e-5
    # The value is a x^2 + b x + c.
    a = (sqrt((2 + rate) ** 2 + 4) - 2 - rate) / 2
    b = -2 / (1 + rate + a)
    agrees(optimum, 9 * a + 3 * b + (1 - b * b / 4) / rate)
    assert optimum.steady_state == pytest.approx([-b / 2 / (1 + a)], rel=1e-5)
    assert optimum.costate(0.0) == pytest.approx([6 * a + b], rel=1e-3)


def test_the_quickest_way_into_a_box(make):
    exits = {"home": {"when": "abs(x) <= 0.1 and abs(v) <= 0.1"}}
    problem = make(inf, {"x": (1, "v"), "v": (0, "u")}, UNIT, "1", exits=exits)
    agrees(proxy.solve(problem), 2 * sqrt(0.905) - 0.1)


@pytest.mark.parametrize(
    ("cap", "message"), [(0.005, "broken at the start"), (0.02, "held back by constraints.days")]
)
def test_a_cap_that_the_budget_cannot_keep(make, cap, message):
    shares = {"bounds": [0, 1]}
    states = {"S": (0.99, "-(1 - u)*S*I", shares), "I": (0.01, "(1 - u)*S*I - 0.4*I", shares)}
    rules = {"beds": {"always": f"I <= {cap}"}, "days": {"total": "u", "at_most": 1}}
    with pytest.raises(hjb.ComputationError, match=f"infeasible.*constraints.beds.*{message}"):
        proxy.solve(make(20, states, {"u": [0, 0.7]}, "u^2", constraints=rules))


@pytest.mark.parametrize(("when", "last"), [("I == 0", 0.5), ("I < 2", 1.5), ("I <= 2.2", 2.5)])
def test_a_count_takes_its_exit_half_way_to_the_next_count(when, last):
    document = {
        "horizon": inf,
        "states": {"I": {"initial": 5, "bounds": [0, 5], "integer": True}},
        "jumps": {"cure": {"rate": "(1 + u)*I", "change": {"I": -1}}},
        "controls": {"u": {"bounds": [0, 1]}},
        "exits": {"gone": {"when": when}},
        "cost": {"running": "1"},
    }
    agrees(proxy.solve(hjb.load_problem(document)), log(5 / last) / 2, 1e-6)


@pytest.mark.slow
def test_a_steady_state_on_a_kink_is_found_by_rounding_it():
    problem = hjb.load_problem(
        {
            "horizon": inf,
            "discount": 0.1,
            "states": {"q": {"initial": 3, "drift": "4 - (3 + s)*min(q, 1)"} | POSITIVE},
            "controls": {"s": {"bounds": [0, 6]}},
            "cost": {"running": "q + 0.5*s^2"},
        }
    )
    optimum, grid = proxy.solve(problem), hjb.solve(problem, tol=1e-3)
    assert abs(optimum.value - grid.initial_value) < optimum.error_estimate < 0.03 * optimum.value
    assert "rounded" in optimum.warnings[-1]
