import pickle
from math import log

import numpy as np
import pytest
import xarray

import hjb
import proxy

TIMES = np.linspace(0, 1, 37)


@pytest.fixture(scope="module")
def optimum(regulator):
    return proxy.solve(regulator)


def test_values_between_nodes_match_the_closed_form(optimum):
    assert optimum.state(TIMES)[0] == pytest.approx(np.cosh(1 - TIMES) / np.cosh(1), abs=3e-8)
    assert optimum.costate(TIMES)[0] == pytest.approx(2 * np.sinh(1 - TIMES) / np.cosh(1), abs=1e-7)
    assert optimum.control(TIMES)[0] == pytest.approx(-np.sinh(1 - TIMES) / np.cosh(1), abs=1e-7)
    assert abs(optimum.switching).max() < 1e-12


def test_a_time_outside_the_period_is_refused(optimum):
    with pytest.raises(hjb.InputError, match=r"t = 1\.5 is outside"):
        optimum.costate(1.5)


def test_corners_of_a_clipped_control_when_maximising(make):
    problem = make(2, {"x": (5, "x + u")}, {"u": [0, 2]}, "2*x - 3*u - u^2", sense="maximize")
    optimum = proxy.solve(problem)
    assert [arc.kind for arc in optimum.arcs["u"]] == ["upper", "interior", "lower"]
    assert optimum.arcs["u"][1][:2] == pytest.approx((2 - log(4.5), 2 - log(2.5)), abs=1e-5)
    for policy in (optimum.proxy_policy(), optimum.open_loop_policy()):
        controls = [policy(t, np.ones((1, 1)))[0, 0] for t in 2 * TIMES]
        assert controls == pytest.approx(np.clip(np.exp(2 - 2 * TIMES) - 2.5, 0, 2), abs=1e-5)


def test_the_proxy_reacts_to_the_state_and_the_open_loop_does_not(make):
    optimum = proxy.solve(make(1, {"x": (1, "-u*x")}, {"u": [0, 1]}, "u^2 + x"))
    x = np.array([[0.5, 1.0, 30.0]])
    expected = np.clip(optimum.costate(0.3) * x / 2, 0, 1)
    assert pickle.loads(pickle.dumps(optimum.proxy_policy()))(0.3, x) == pytest.approx(expected)
    blind = pickle.loads(pickle.dumps(optimum.open_loop_policy()))(0.3, x)
    assert blind == pytest.approx(np.full((1, 3), optimum.costate(0.3) * optimum.state(0.3) / 2))


@pytest.mark.parametrize(("controls", "drift"), [({"u": [-1, 1]}, "u"), ({}, "-x")])
def test_round_trip_through_netcdf(make, tmp_path, controls, drift):
    problem = make(2, {"x": (0.7, drift)}, controls, "x^2")
    optimum = proxy.solve(problem, tol=1e-4)
    optimum.to_xarray().to_netcdf(tmp_path / "optimum.nc")
    again = proxy.Optimum.from_xarray(problem, xarray.load_dataset(tmp_path / "optimum.nc"))
    assert again.to_xarray().identical(optimum.to_xarray())
    assert again.arcs == optimum.arcs
    assert (again.costate(TIMES) == optimum.costate(TIMES)).all()


def test_another_problems_dataset_is_refused(optimum, regulator):
    with pytest.raises(hjb.InputError, match="not an optimum of"):
        proxy.Optimum.from_xarray(hjb.load_problem(regulator, horizon=2), optimum.to_xarray())
    with pytest.raises(hjb.InputError, match="not an optimum that"):
        proxy.Optimum.from_xarray(regulator, xarray.Dataset())
