"""Problems whose optimum is known from a closed form or a textbook method, as (tables, value)."""

import itertools
import math

import numpy as np
from scipy import integrate, linalg, special

INF = math.inf
FREE = {"bounds": [-INF, INF]}


def disc():
    """The logarithmic transform makes it Bessel's equation."""
    states = {
        "x": {"initial": 0.3, "drift": "u", "noise": {"A": 0.9}},
        "y": {"initial": 0.4, "drift": "v", "noise": {"B": 0.9}},
    }
    k = math.sqrt(2) / 0.81
    return {
        "horizon": INF,
        "states": states,
        "controls": {"u": FREE, "v": FREE},
        "exits": {"rim": {"when": "x^2 + y^2 ≥ 1"}},
        "cost": {"running": "1 + (u^2 + v^2)/2"},
    }, -0.81 * math.log(special.i0(k / 2) / special.i0(k))


def regulator():
    """Discounted, with one noise on both states."""
    a, b, g = np.array([[0, 1], [-1, 0.2]]), np.array([[0.0], [1]]), np.array([0.2, 0.4])
    p, x = linalg.solve_continuous_are(a - 0.05 * np.eye(2), b, np.eye(2), 1), np.array([1, 0])
    return {
        "horizon": INF,
        "discount": 0.1,
        "states": {
            "x": {"initial": 1, "drift": "v", "noise": {"W": 0.2}},
            "v": {"initial": 0, "drift": "-x + 0.2*v + u", "noise": {"W": 0.4}},
        },
        "controls": {"u": FREE},
        "cost": {"running": "x^2 + v^2 + u^2"},
    }, x @ p @ x + g @ p @ g / 0.1


def merton():
    """Consumption and a portfolio for ever, with utility -1/c."""
    spending = (0.08 + 0.03 + 0.05**2 / (4 * 0.2**2)) / 2
    wealth = {
        "initial": 1,
        "bounds": [0, INF],
        "drift": "(0.03 + 0.05*p - m)*X",
        "noise": {"W": "0.2*p*X"},
    }
    return {
        "horizon": INF,
        "discount": 0.08,
        "sense": "maximize",
        "states": {"X": wealth},
        "controls": {"p": {"bounds": [0, 2]}, "m": {"bounds": [0.001, INF]}},
        "cost": {"running": "-1/(m*X)"},
    }, -1 / spending**2


def pushing():
    """Brownian motion between two walls, discounted, with a price for each push at either."""
    k = math.sqrt(2 * 0.5) / 0.6
    state = {"initial": 0.25, "bounds": [0, 1], "drift": 0, "noise": {"W": 0.6}}
    return {
        "horizon": INF,
        "discount": 0.5,
        "states": {"x": state | {"at_bounds": "reflect", "reflection_cost": [2, 3]}},
        "cost": {},
    }, (3 * math.cosh(k / 4) + 2 * math.cosh(3 * k / 4)) / (k * math.sinh(k))


def absorbed():
    """Brownian motion that stays at zero once it gets there; the cost is its chance of not."""
    state = {"initial": 1, "bounds": [0, INF], "drift": 0, "noise": {"W": 1}}
    return {
        "horizon": 1,
        "states": {"x": state | {"at_bounds": "absorb"}},
        "cost": {"terminal": "1 - exp(-x)"},
    }, math.erf(0.5**0.5) - math.exp(-0.5) / 2 + math.exp(1.5) * special.ndtr(-2)


def obstacle():
    """The shortest way round a disc to a small one: two tangents and an arc."""
    return {
        "horizon": INF,
        "states": {
            "x": {"initial": -2, "drift": "cos(a)"},
            "y": {"initial": 0.3, "drift": "sin(a)"},
        },
        "controls": {"a": {"bounds": [-math.pi, math.pi]}},
        "constraints": {"rock": {"always": "x^2 + y^2 >= 1"}},
        "exits": {"home": {"when": "(x - 2)^2 + y^2 <= 0.04"}},
        "cost": {"running": 1},
    }, (
        math.sqrt(3.09) + math.sqrt(3) - 0.2
        + math.atan2(0.3, -2) - math.acos(4.09**-0.5) - math.pi / 3
    )  # fmt: skip


def brachistochrone():
    return {
        "horizon": INF,
        "states": {
            "x": {"initial": 0, "drift": "v*sin(a)"},
            "v": {"initial": 0, "bounds": [0, INF], "drift": "9.81*cos(a)"},
        },
        "controls": {"a": {"bounds": [0, math.pi]}},
        "exits": {"line": {"when": "x >= 2"}},
        "cost": {"running": 1},
    }, math.sqrt(math.pi * 2 / 9.81)


def shared_effort():
    """Two controls with one limit on their sum, which binds throughout."""
    return {
        "horizon": 1,
        "states": {"x": {"initial": 0, "drift": "2*u + v", "noise": {"W": 0.3}}},
        "controls": {"u": {"bounds": [0, 1]}, "v": {"bounds": [0, 1]}},
        "constraints": {"staff": {"always": "u + v <= 1"}},
        "cost": {"running": "u^2 + v^2", "terminal": "-x"},
    }, 0.75**2 + 0.25**2 - 1.75


def exact_total():
    """Spend exactly 1: the best rate rises in a straight line."""
    return {
        "horizon": 1,
        "states": {"x": {"initial": 0, "drift": "u"}},
        "controls": {"u": {"bounds": [-3, 3]}},
        "constraints": {"all": {"total": "u", "at_least": 1, "at_most": 1}},
        "cost": {"running": "x + u^2/2"},
    }, 1 - 1 / 24


def mean_target():
    return {
        "horizon": 2,
        "states": {"x": {"initial": 0, "drift": "u - x", "noise": {"W": 0.5}}},
        "controls": {"u": FREE},
        "constraints": {"goal": {"final": "x >= 1", "on_average": True}},
        "cost": {"running": "u^2"},
    }, 2 / (1 - math.exp(-4))


def moving_exit():
    """A runner at speed at most 1 meets a wall that comes at speed 1."""
    return {
        "horizon": 3,
        "states": {"x": {"initial": 0, "drift": "u"}},
        "controls": {"u": {"bounds": [-1, 1]}},
        "exits": {"met": {"when": "x >= 2 - t"}},
        "cost": {"running": "1 + u^2"},
    }, 4 * (math.sqrt(2) - 1)


def regimes(up=1e5, down=3e5):
    """Coupled Riccati equations."""

    def rates(left, y):
        p, c, a, b = y[:2], y[2:], np.array([-0.5, 0.8]), np.array([1, 0.5])
        mixing = np.array([[-up, up], [down, -down]])
        return [*(1 + 2 * a * p - b**2 * p**2 + mixing @ p), *(0.09 * p + mixing @ c)]

    y = integrate.solve_ivp(rates, (0, 2), [1, 1, 0, 0], "Radau", rtol=1e-10, atol=1e-12).y[:, -1]
    drift = "(1 - r)*(u - 0.5*x) + r*(0.8*x + 0.5*u)"
    return {
        "horizon": 2,
        "states": {
            "x": {"initial": 1, "drift": drift, "noise": {"W": 0.3}},
            "r": {"initial": 0, "bounds": [0, 1], "integer": True},
        },
        "jumps": {
            "up": {"rate": f"{up}*(1 - r)", "change": {"r": 1}},
            "down": {"rate": f"{down}*r", "change": {"r": -1}},
        },
        "controls": {"u": FREE},
        "cost": {"running": "x^2 + u^2", "terminal": "x^2"},
    }, y[0] + y[2]


def shocks():
    """A regulator with shocks of mean zero, which act on its value as noise of their variance."""
    return {
        "horizon": 2,
        "states": {"x": {"initial": 1, "drift": "u", "noise": {"W": 0.3}}},
        "jumps": {
            "rise": {"rate": 0.5, "change": {"x": 0.8}},
            "fall": {"rate": 2, "change": {"x": -0.2}},
        },
        "controls": {"u": FREE},
        "cost": {"running": "x^2 + u^2"},
    }, math.tanh(2) + (0.09 + 0.32 + 0.08) * math.log(math.cosh(2))


def sir_tables(population, infected, horizon=15):
    count = {"bounds": [0, population], "integer": True}
    return {
        "horizon": horizon,
        "infected": ["I"],
        "parameters": {"N": population},
        "states": {
            "S": count | {"initial": population - infected},
            "I": count | {"initial": infected},
        },
        "jumps": {
            "infection": {"rate": "2*(1 - u)*S*I/N", "change": {"S": -1, "I": 1}},
            "recovery": {"rate": "I", "change": {"I": -1}},
        },
        "controls": {"u": {"bounds": [0, 0.6]}},
        "cost": {"running": "10*I/N + u^2"},
    }


def sir_chain(population=20, infected=2):
    """The Bellman equations of every state, by a general integrator."""
    s, i = np.indices((population + 1,) * 2)
    contact = 2 * s * i / population * (s + i <= population)

    def rates(left, flat):
        v = flat.reshape(s.shape)
        gain = contact * (np.roll(v, (1, -1), (0, 1)) - v)
        u = np.clip(gain / 2, 0, 0.6)
        return (10 * i / population + u**2 + (1 - u) * gain + i * (np.roll(v, 1, 1) - v)).ravel()

    v = integrate.solve_ivp(rates, (0, 15), np.zeros(s.size), rtol=1e-9, atol=1e-11, t_eval=[15]).y
    return sir_tables(population, infected), v.reshape(s.shape)[population - infected, infected]


def branching():
    """Births and deaths with no bound. The chance of extinction is Kendall's."""
    growth = math.exp(0.5 * 8)
    return {
        "horizon": 8,
        "states": {"n": {"initial": 2, "bounds": [0, INF], "integer": True}},
        "jumps": {
            "birth": {"rate": "1.5*n", "change": {"n": 1}},
            "death": {"rate": "n", "change": {"n": -1}},
        },
        "cost": {"terminal": "step(0.5 - n)"},
    }, ((growth - 1) / (1.5 * growth - 1)) ** 2


def queue():
    """Value iteration on a long enough queue, with the service rate as the control."""
    n, v = np.arange(200), np.zeros(200)
    for _ in itertools.repeat(None, 3000):
        down, up = np.append(0, v[:-1] - v[1:]), np.append(v[1:] - v[:-1], 0)
        u = np.clip(-down / 2, 0, 3)
        v = v + (n + u**2 + u * down + up - 0.1 * v) / 4.1
    return {
        "horizon": INF,
        "discount": 0.1,
        "states": {"n": {"initial": 3, "bounds": [0, INF], "integer": True}},
        "jumps": {
            "arrival": {"rate": 1, "change": {"n": 1}},
            "service": {"rate": "u*min(n, 1)", "change": {"n": -1}},
        },
        "controls": {"u": {"bounds": [0, 3]}},
        "cost": {"running": "n + u^2"},
    }, v[3]


def extinction_time(population=40):
    """The mean time until an SIS chain dies out, from its linear equations."""
    i = np.arange(1, population + 1)
    births = 1.2 * i * (population - i) / population
    matrix = np.diag(births + i) - np.diag(births[:-1], 1) - np.diag(i[1:], -1)
    return {
        "horizon": INF,
        "states": {"I": {"initial": 5, "bounds": [0, population], "integer": True}},
        "jumps": {
            "infection": {"rate": f"1.2*I*(1 - I/{population})", "change": {"I": 1}},
            "recovery": {"rate": "I", "change": {"I": -1}},
        },
        "exits": {"gone": {"when": "I < 1"}},
        "cost": {"running": 1},
    }, np.linalg.solve(matrix, np.ones(population))[4]


def ball():
    """The mean time that Brownian motion takes to leave a ball."""
    return {
        "horizon": INF,
        "states": {x: {"initial": 0.2, "drift": 0, "noise": {f"W{x}": 1}} for x in "xyz"},
        "exits": {"out": {"when": "x^2 + y^2 + z^2 >= 1"}},
        "cost": {"running": 1},
    }, (1 - 0.12) / 3
