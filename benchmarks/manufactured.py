"""Random problems with known solutions.

Smooth ones are manufactured: choose U and the dynamics, and put whatever the HJB equation then
lacks into the running cost. Kinked ones follow from the Hopf-Lax formula.
"""

import numpy as np
import sympy

import hjb

KINDS = [
    "quadratic",
    "bounded",
    "coupled",
    "bang-bang",
    "non-convex",
    "noise control",
    "no control",
    "kinked",
]
NOISES = ["none", "axes", "correlated", "rank one", "vanishing"]


def problem_of(kind, noise, seed):
    """The problem and its exact value."""
    random = np.random.default_rng(seed)
    if kind == "kinked":
        return _hopf_lax(random)

    def number(low, high):
        return round(float(random.uniform(low, high)), 2)

    t, x, y = sympy.symbols("t x y")
    wave = sympy.sin(number(0.6, 1.6) * x + number(-1, 1) * y + number(0, 3) + number(-1, 1) * t)
    value = 3 + (1 + number(0, 1) * t) * wave + number(0.1, 0.4) * (x**2 + y**2) + 0.1 * x * y
    drift = [number(-1, 1) * y - 0.4 * x, number(-1, 1) * sympy.sin(x + t) - 0.3 * y]
    a, b, c = number(0.2, 0.6), number(0.2, 0.6), number(-0.4, 0.4)
    columns = {
        "none": [],
        "axes": [[a, 0], [0, b]],
        "correlated": [[a, c], [0, b]],
        "rank one": [[a, -b]],
        "vanishing": [[a * sympy.sin(x), 0]],
    }[noise]
    hessian = sympy.hessian(value, (x, y))
    spread = sum((sympy.Matrix(g).T @ hessian @ sympy.Matrix(g))[0] / 2 for g in columns)
    rest = value.diff(t) + drift[0] * value.diff(x) + drift[1] * value.diff(y) + spread
    pushes, price, least, bounds = _controls(kind, number(0.3, 1), number(0.4, 1))
    shaken = {"B": "w"} if "w" in bounds else {}
    start = {x: number(-1, 1), y: number(-1, 1)}
    states = {
        str(state): {
            "initial": start[state],
            "drift": f"{drift[i]} + {pushes[i]}",
            "noise": {f"W{k}": str(g[i]) for k, g in enumerate(columns)}
            | (shaken if not i else {}),
        }
        | ({"range": [-5, 5]} if seed % 2 else {})  # every other box is left to pilot paths
        for i, state in enumerate((x, y))
    }
    derivatives = {"p": value.diff(x), "q": value.diff(y), "r": hessian[0, 0]}
    document = {
        "horizon": 1,
        "definitions": {name: str(found) for name, found in derivatives.items()},
        "states": states,
        "controls": {name: {"bounds": ends} for name, ends in bounds.items()},
        "cost": {"running": f"{price} - ({least}) - ({rest})", "terminal": str(value.subs(t, 1))},
    }
    return hjb.load_problem(document), float(value.subs({t: 0} | start))


def _controls(kind, k, m):
    """What the controls add to each drift and to the cost, and the least they add to H.

    That is written in p = U_x, q = U_y and r = U_xx.
    """
    free, best = [-20, 20], f"min(max(-p/{2 * k}, -{m}), {m})"
    return {
        "quadratic": (("u", 0), f"{k}*u^2", f"-p^2/{4 * k}", {"u": free}),
        "bounded": (("u", 0), f"{k}*u^2", f"{k}*{best}^2 + p*{best}", {"u": [-m, m]}),
        "coupled": (("u", "v"), "u^2 + u*v + v^2", "-(p^2 - p*q + q^2)/3", {"u": free, "v": free}),
        "bang-bang": (("u", "v"), 0, f"-{m}*abs(p) - abs(q)/2", {"u": [-m, m], "v": [-0.5, 0.5]}),
        "non-convex": (
            (f"{m}*cos(u)", f"{m}*sin(u)"),
            0,
            f"-{m}*sqrt(p^2 + q^2)",
            {"u": [-np.pi, np.pi]},
        ),
        "noise control": ((0, 0), 0, f"min(0.04*r, {m}^2*r)/2", {"w": [0.2, m]}),
        "no control": ((0, 0), 0, 0, {}),
    }[kind]


def _hopf_lax(random):
    """With a speed of at most 1 and no running cost, U is the least terminal cost within reach."""
    centres, heights = random.uniform(-1.5, 1.5, 3).round(2), random.uniform(1, 1.5, 3).round(2)
    start, horizon = round(random.uniform(-1, 1), 2), round(random.uniform(0.3, 1), 2)
    cones = [f"{h} + abs(x - ({c}))" for c, h in zip(centres, heights, strict=True)]
    document = {
        "horizon": horizon,
        "states": {"x": {"initial": start, "range": [-3, 3], "drift": "u"}},
        "controls": {"u": {"bounds": [-1, 1]}},
        "cost": {"terminal": f"min(min({cones[0]}, {cones[1]}), {cones[2]})"},
    }
    exact = np.min(heights + np.maximum(abs(start - centres) - horizon, 0))
    return hjb.load_problem(document), float(exact)
