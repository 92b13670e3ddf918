"""The slack, where the optimum and each policy's cost are known in closed form.

For dx = u dt + sigma dW and the cost x² + u², U = tanh(1 - t) x² + sigma² log cosh(1 - t).
"""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hjb
import reduced_models
from proxy._hindsight.slack import Hindsight, NoSlack, hindsight_times
from proxy._hindsight.tossed import TossedPaths

SIGMA = 0.5


@pytest.fixture(scope="module")
def regulator(make_problem):
    states = {"x": {"initial": 1, "drift": "u", "noise": {"W": SIGMA}}}
    return make_problem(states, "x^2 + u^2", controls={"u": (-10, 10)})


@dataclass
class Scaled:
    """The exact solution, but for a factor in its policy's gain and one in its gradient."""

    full_problem: hjb.Problem
    gain: float = 1.0
    slope: float = 1.0

    def policy(self):
        return lambda t, x: -self.gain * np.tanh(1 - t) * x

    def gradient(self, t, x, extrapolate):
        return 2 * self.slope * np.tanh(1 - t) * x

    def true_gap(self):
        def rates(left, y):
            k = self.gain * np.tanh(left)
            return [1 + k * k - 2 * k * y[0], SIGMA**2 * y[0]]

        cost = solve_ivp(rates, (0, 1), [0, 0], rtol=1e-10, atol=1e-12).y[:, -1].sum()
        return cost - np.tanh(1) - SIGMA**2 * np.log(np.cosh(1))


def slack(value, steps=100):
    return Hindsight(value, np.linspace(0, 1, steps + 1), [0], 128).slack()


def tossed(problem, steps, paths, seed=0):
    tosses = np.random.default_rng(seed).choice([-1.0, 1.0], (steps, len(problem.noise), paths))
    return TossedPaths(problem, np.linspace(0, problem.horizon, steps + 1), tosses)


@pytest.fixture(scope="module")
def tangled(make_problem):
    """Two motions that do not commute, a control in one, a wall in reach, and a nonsense V."""
    states = {
        "x": {
            "initial": 0.4,
            "bounds": [0, np.inf],
            "drift": "y - u*x",
            "noise": {"A": "0.7*sqrt(x)"},
        },
        "y": {"initial": 1, "drift": "-x*y", "noise": {"A": "0.2*x", "B": "0.3*u*y"}},
    }
    problem = make_problem(states, "x + u^2", "x*y^2", controls={"u": (0, 2)})

    class Nonsense:
        def gradient(self, t, x, extrapolate):
            return np.array([np.exp(x[1]) * x[0] ** 2, np.sin(3 * x[0] + t) * x[1] ** 3])

    return problem, Nonsense()


def test_the_penalty_has_mean_zero_under_any_real_policy(tangled):
    """Over every way that three steps of two motions can fall, so the mean is exact."""
    problem, value = tangled
    tosses = (np.arange(64) >> np.arange(6)[:, None] & 1).reshape(3, 2, 64) * 2.0 - 1
    paths = TossedPaths(problem, np.linspace(0, 0.3, 4), tosses)
    ours, other = paths.follow(lambda t, x: x[1]), paths.follow(lambda t, x: 2 - 3 * x[0])
    plain = paths.cost(other)
    paths.penalise(value, ours)
    penalty = plain - paths.cost(other)
    assert penalty.std() > 0.05
    assert penalty.mean() == pytest.approx(0, abs=1e-13)


def test_the_gradient_is_that_of_the_penalised_cost(tangled):
    problem, value = tangled
    paths = tossed(problem, 20, 8)
    controls = paths.follow(lambda t, x: 0.5 + 0.3 * x[1])
    paths.penalise(value, controls)
    nudge = 1e-6 * np.random.default_rng(1).normal(size=controls.shape)
    change = (paths.cost(controls + nudge) - paths.cost(controls - nudge)) / 2
    paths.cost(controls)
    assert (paths.slopes(controls)[0] * nudge).sum(axis=(0, 1)) == pytest.approx(change, rel=1e-5)


def test_the_exact_value_leaves_only_the_time_steps_slack(regulator):
    coarse, fine = (slack(Scaled(regulator), steps).most for steps in (25, 100))
    assert fine < 1e-5
    assert coarse > 10 * fine


@pytest.mark.parametrize("gain", [0.5, 1.3])
def test_with_the_exact_value_the_slack_is_a_poor_policys_gap(regulator, gain):
    value = Scaled(regulator, gain)
    found = slack(value)
    assert found.mean == pytest.approx(value.true_gap(), abs=2 * found.error)
    assert found.error < 0.2 * found.mean


@pytest.mark.parametrize(("gain", "slope"), [(0.5, 0.5), (1.3, 0.0), (0.8, -1.0), (1.0, 3.0)])
def test_a_wrong_value_loosens_the_bound_and_does_not_falsify_it(regulator, gain, slope):
    value = Scaled(regulator, gain, slope)
    assert slack(value).most > max(value.true_gap(), slack(Scaled(regulator, gain)).mean)


def test_another_start_finds_the_optimum_that_ours_is_far_from(make_problem):
    states = {"x": {"initial": 0, "drift": "u"}}
    problem = make_problem(states, "0.1*u^2", "(x^2 - 1)^2 + 0.2*x", controls={"u": (-2, 2)})
    value = Scaled(problem)
    value.policy = lambda: lambda t, x: 0.95
    hindsight = Hindsight(value, np.linspace(0, 1, 21), [0], 1)
    ends = np.linspace(-2, 2, 40_001)
    costs = 0.1 * ends**2 + (ends**2 - 1) ** 2 + 0.2 * ends
    assert hindsight.slack().most < 1e-3
    true_gap = np.interp(0.95, ends, costs) - costs.min()
    assert hindsight.slack([lambda t, x: -0.5]).most == pytest.approx(true_gap, rel=0.02)


def test_noise_too_strong_for_the_steps_gives_no_bound():
    problem = reduced_models.load("media").problem
    with pytest.raises(NoSlack, match="too strong"):
        hindsight_times(problem, lambda t, x: 0.0)
