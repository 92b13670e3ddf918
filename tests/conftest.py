import pytest

import hjb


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
