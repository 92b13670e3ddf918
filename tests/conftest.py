import pytest

import hjb
from proxy._adjoint import costate_symbols, hamiltonian


@pytest.fixture(scope="session")
def make_problem():
    """A problem from its states' tables, with a cost and anything else as keywords."""

    def make(states, running=0, terminal=0, horizon=1, controls=None, **more):
        return hjb.load_problem(
            {
                "horizon": horizon,
                "states": states,
                "controls": {name: {"bounds": ends} for name, ends in (controls or {}).items()},
                "cost": {"running": running, "terminal": terminal},
                **more,
            }
        )

    return make


@pytest.fixture(scope="session")
def adjoint_equations():
    """The time derivative of each costate, -dH/dx, plus its interest if there is no end."""

    def derive(problem):
        pairs = zip(problem.x, costate_symbols(problem), strict=True)
        return [problem.discount * costate - hamiltonian(problem).diff(x) for x, costate in pairs]

    return derive
