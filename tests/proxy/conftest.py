import pytest

import hjb


@pytest.fixture(scope="session")
def make():
    """A problem from {state: (initial, drift)} and {control: bounds}."""

    def problem(horizon, states, controls, running="0", terminal="0", **keys):
        tables = {
            name: {"initial": initial, "drift": drift, **(more[0] if more else {})}
            for name, (initial, drift, *more) in states.items()
        }
        return hjb.load_problem(
            {
                "horizon": horizon,
                "states": tables,
                "controls": {name: {"bounds": bounds} for name, bounds in controls.items()},
                "cost": {"running": running, "terminal": terminal},
                **keys,
            }
        )

    return problem


@pytest.fixture(scope="session")
def regulator(make):
    """x' = u at cost x^2 + u^2: the costate is 2 tanh(1 - t) x, with x = cosh(1 - t)/cosh(1)."""
    return make(1, {"x": (1, "u")}, {"u": [-float("inf"), float("inf")]}, "x^2 + u^2")
