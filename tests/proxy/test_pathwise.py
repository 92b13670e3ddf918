import numpy as np
import pytest

import hjb
import reduced_models
from proxy._pathwise import sweep_along_noise

U = {"u": [-9, 9]}


def test_the_first_control_already_knows_the_last_noise(make):
    problem = make(1, {"x": (0, "u", {"noise": {"W": "0.5"}})}, U, "u^2", "x^2")
    paths = sweep_along_noise(problem, paths=200, seed=1)
    # With the whole push s known, u = -s/2 throughout, the path ends at s/2 and costs s^2/2.
    ends = paths.states[-1, 0]
    assert paths.controls[0, 0] == pytest.approx(-ends, abs=1e-5)
    assert paths.cost[-1] == pytest.approx(2 * ends**2, abs=1e-5)
    assert np.std(2 * ends) == pytest.approx(0.5, rel=0.15)
    assert (sweep_along_noise(problem, paths=3, seed=1).states == paths.states[..., :3]).all()


def test_the_noise_is_read_in_itos_sense(make):
    state = (1, "0", {"noise": {"W": "x"}, "bounds": [0, float("inf")]})
    paths = sweep_along_noise(make(1, {"x": state}, U, "u^2 + x"), paths=400)
    assert np.log(paths.states[-1, 0]).mean() == pytest.approx(-0.5, abs=3 / 400**0.5)


def test_a_control_in_the_noise_is_refused(make):
    problem = make(1, {"x": (0, "u", {"noise": {"W": "u"}})}, U, "u^2", "x^2")
    with pytest.raises(hjb.InputError, match="depends on the control 'u'"):
        sweep_along_noise(problem, paths=2)


def test_without_noise_it_is_the_plain_sweep(regulator):
    assert sweep_along_noise(regulator, paths=2).cost[-1] == pytest.approx(np.tanh(1), rel=1e-6)


@pytest.mark.slow
def test_very_strong_noise_leaves_no_state_negative():
    paths = sweep_along_noise(reduced_models.load("media").problem, paths=4)
    assert paths.states.min() >= 0
    assert np.isfinite(paths.cost).all()
