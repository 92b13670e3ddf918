import re
import tomllib

import pytest

import proxy
import reduced_models

# Each y feeds x with a known weight, and nothing else tells them apart.
WEIGHTS = {"y1": 0.01, "y2": 1.0, "y3": 0.001, "y4": 0.1, "y5": 0.3}
INFLOW = " + ".join(f"{weight}*{name}" for name, weight in WEIGHTS.items())
FED = {
    "horizon": 1,
    "states": {
        "x": {"initial": 1, "drift": f"u + {INFLOW}"},
        **{name: {"initial": 1, "drift": f"-{name}"} for name in WEIGHTS},
        "tally": {"initial": 0, "drift": "x"},
    },
    "controls": {"u": {"bounds": [-5, 5]}},
    "cost": {"running": "x^2 + u^2"},
    "reductions": {"4d": {}},
}


@pytest.fixture(scope="module")
def advice():
    return reduced_models.load(FED).advice(7.6e10)


def test_states_are_ranked_by_their_known_weight(advice):
    assert "76 GB" in advice
    assert re.findall(r"^#   (\w+)", advice, re.M) == ["tally", "y3", "y1", "y4", "y5", "y2", "x"]


def test_the_table_can_be_pasted_beside_the_files_own(advice):
    pasted = tomllib.loads(advice[advice.index("\n#") :])["reductions"]
    model = reduced_models.load(FED | {"reductions": FED["reductions"] | pasted})
    problem = model.reduce("4d-suggested")
    assert problem.state_names == ["x", "y2", "y4", "y5"]
    assert proxy.solve(problem).value == pytest.approx(proxy.solve(model.problem).value, rel=1e-5)


def test_one_state_cannot_be_reduced():
    states = {"x": {"initial": 1, "drift": "-x"}}
    model = reduced_models.load({"horizon": 1, "states": states, "cost": {"running": "x"}})
    assert model.advice(2e12).endswith("2 TB of memory. Use fewer nodes.")
