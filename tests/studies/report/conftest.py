"""One small study with a closed form, and its report.

For dx = u dt + sigma dW and the cost x² + u² over [0, 1], the value is
U = x² tanh(1 - t) + sigma² log cosh(1 - t), and the best control is u = -x tanh(1 - t).
The state y affects nothing. Every piece of free text holds markup.
"""

import pytest
import tomli_w

import studies
from studies._report import write_report

MARKUP = r"<img src=x onerror=alert(1)> $\frac$"

PROBLEM = {
    "name": "regulator",
    "horizon": 1.0,
    "time_units": "days",
    "parameters": {"sigma": 0.5, "q": 1.0},
    "states": {
        "x": {
            "initial": 1.0,
            "range": [-4.0, 4.0],
            "drift": "u",
            "noise": {"W": "sigma"},
            "label": "Level",
            "units": "m",
        },
        "y": {"initial": 0.0, "range": [-4.0, 4.0], "drift": "x", "label": MARKUP, "units": "$"},
    },
    "controls": {"u": {"bounds": [-6.0, 5.0], "units": "m/day"}},
    "cost": {"running": "q*x^2 + u^2", "units": "$"},
}

STUDY = {
    "title": f"</title>{MARKUP}",
    "description": MARKUP,
    "settings": {"paths": 400, "path_steps": 32, "seed": 17, "tol": 1e-3},
    "policies": {"mine": {"label": f"_{MARKUP}", "controls": {"u": "-x"}}},
    "scenarios": {
        "a/b": {"label": MARKUP, "ladder": ["full"], "policies": ["hjb", "proxy", "none", "mine"]},
        "plain": {"work": "optimum"},
        "map": {
            "work": "simulate",
            "policies": ["mine", "none"],
            "grid": {"sigma": [0.1, 0.5], "q": [1.0, 2.0, 4.0]},
        },
    },
    "claims": [
        {
            "text": MARKUP,
            "scenario": "plain",
            "quantity": "optimal_cost",
            "equals": 0.76,
            "within": 0.01,
        },
        {
            "text": "It is free",
            "scenario": "plain",
            "quantity": "optimal_cost",
            "below": 0,
            "note": "Not so.",
        },
    ],
    "figures": [{"kind": "regimes", "name": "Gaps", "policy": "none", "caption": MARKUP}],
}


@pytest.fixture(scope="session")
def markup():
    return MARKUP


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    model = tmp_path_factory.mktemp("regulator") / "regulator.toml"
    model.write_text(tomli_w.dumps(PROBLEM))
    return STUDY | {"model": str(model)}


@pytest.fixture(scope="session")
def result(study):
    return studies.run(study)


@pytest.fixture(scope="session")
def report(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    write_report(result, folder)
    return folder / "report.html"
