"""Reduced grids, and their policies on the full model, against the deterministic optimum."""

import numpy as np
import pytest

import hjb
import proxy
import reduced_models

# Found by direct multiple shooting, good to 1e-5 (1e-4 for education).
MEDIA_COSTLY, EDUCATION, DENGUE = 99_047_900, 78.0052, 122_036_901


def solved(name, reduction=None, tol=None, **values):
    model = reduced_models.load(name, **values)
    optimum = proxy.solve(model.problem)
    return model.problem, optimum, hjb.solve(model.reduce(reduction, optimum), tol=tol)


def scores(problem, optimum, value, **options):
    policies = {"hjb": value.policy(), "proxy": optimum.proxy_policy()}
    found = hjb.evaluate(problem, policies, **options)
    return found.sel(policy="hjb"), found.sel(policy="proxy")


def test_a_priced_grid_answers_in_the_full_states():
    problem, optimum, value = solved("media", "3d", epsilon=0, C1=2e6)
    assert abs(value.initial_value - MEDIA_COSTLY) <= value.error_estimate <= 2e-3 * MEDIA_COSTLY
    ours, _ = scores(problem, optimum, value)
    assert float(ours.cost) == pytest.approx(MEDIA_COSTLY, rel=1e-5)
    aware = problem.state_names.index("Xm")
    assert value.gradient(6.0, optimum.state(6.0))[aware] == pytest.approx(
        optimum.costate(6.0)[aware], rel=1e-4
    )


def test_a_control_acts_through_a_quasi_steady_state():
    # With y = u the problem is x' = u at cost x^2 + u^2, whose value is x^2 tanh(1 - t).
    states = {
        "x": {"initial": 1, "range": [-2, 2], "drift": "y"},
        "y": {"initial": 0, "drift": "100*(u - y)"},
    }
    document = {
        "horizon": 1,
        "states": states,
        "controls": {"u": {"bounds": [-5, 5]}},
        "cost": {"running": "x^2 + u^2"},
        "reductions": {"fast": {"steady": ["y"]}},
    }
    value = hjb.solve(reduced_models.load(document).reduce("fast"))
    assert value.initial_value == pytest.approx(np.tanh(1), rel=1e-5)
    assert value.policy()(0.0, np.array([[1.0], [0.3]])) == pytest.approx(-np.tanh(1), rel=1e-4)


def test_education_switches_off_when_the_optimum_does():
    problem, _, value = solved("education")
    assert list(value.axes) == ["S", "S1", "S2", "I"]
    assert value.initial_value == pytest.approx(EDUCATION, abs=1e-3)
    path = hjb.simulate(problem, value.policy(), paths=1, steps=500, saves=501)
    assert path.times[path.controls[:, 0, 0] > 0].max() == pytest.approx(27.7, abs=0.2)


@pytest.mark.slow
def test_dengue_in_four_states_keeps_the_seven_state_optimum():
    problem, optimum, value = solved("dengue", "4d")
    assert len(value.axes) == 4
    assert value.initial_value == pytest.approx(DENGUE, rel=1e-5)
    assert abs(value.initial_value - optimum.value) <= value.error_estimate
    assert float(scores(problem, optimum, value)[0].cost) == pytest.approx(DENGUE, rel=1e-5)


@pytest.mark.slow
@pytest.mark.long
def test_six_states_without_noise_give_the_deterministic_optimum():
    value = solved("media", "full", epsilon=0, C1=2e6)[2]
    assert len(value.axes) == 6
    assert value.initial_value == pytest.approx(MEDIA_COSTLY, rel=1e-3)


@pytest.mark.slow
def test_where_the_priced_policy_loses_to_the_proxy_the_default_wins():
    _, rival = scores(*solved("media", "3d", tol=1e-2, epsilon=1e-5), paths=1000)
    assert rival.gap < -3 * rival.gap_se
    _, rival = scores(*solved("media", tol=1e-2, epsilon=1e-5), paths=1000)
    assert rival.gap > 3 * rival.gap_se
