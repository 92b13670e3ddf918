"""The two policies that a deterministic optimum offers to a noisy system."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import sympy

from hjb import Problem
from hjb._internal.common import Floats, fresh, without_noise
from hjb._internal.symbols import evaluate, minimise_hamiltonian
from proxy._curves import Curve, Schedule

_BISECTIONS = 30


@dataclass(frozen=True, eq=False)
class ProxyPolicy:
    """The feedback law, with the deterministic costate in place of the value's gradient."""

    problem: Problem
    costate: Curve

    def __call__(self, t: float, x: Floats) -> Floats:
        u = minimise_hamiltonian(self.problem, t, x, self.costate(t))
        return _allowed(self.problem, t, np.reshape(x, (len(self.problem.x), -1)), u)


@dataclass(frozen=True, eq=False)
class OpenLoopPolicy:
    """The deterministic optimal control, whatever the state."""

    control: Schedule
    breakpoints: Floats = field(default_factory=lambda: np.empty(0))  # where it switches
    feedback = False  # so a simulation of jumps need not ask it again as paths move

    def __call__(self, t: float, x: Floats) -> Floats:
        return np.multiply.outer(self.control(t), np.ones(np.shape(x)[1:]))


def with_prices(
    problem: Problem, prices: Mapping[str, float], times: Floats, densities: Mapping[str, Floats]
) -> Problem:
    """The problem with mean drifts, whose cost has the multipliers that no costate carries."""
    problem = without_noise(problem) if problem.jumps else problem
    for rule in problem.constraints:
        name = fresh(f"{rule.name}_multiplier", problem.names)
        price = problem.sign * sympy.Symbol(name)
        if rule.kind == "total" and rule.on_average:
            (slope,) = (rule.excess.diff(s) for s in rule.excess.atoms(sympy.Dummy))
            running = problem.running + price * slope * rule.spending
            parameters = problem.parameters | {name: prices[rule.name]}
            problem = replace(problem, running=running, parameters=parameters)
        elif rule.kind == "always" and rule.hard and rule.excess.has(*problem.u):
            signals = problem.signals | {name: (times, densities[rule.name])}
            problem = replace(
                problem, running=problem.running + price * rule.excess, signals=signals
            )
    return problem


def _allowed(problem: Problem, t: float, x: Floats, u: Floats) -> Floats:
    """Controls that break a hard constraint on them, drawn back towards rest until they do not."""
    limits = [r.excess for r in problem.constraints if r.hard and r.excess.has(*problem.u)]
    if not limits:
        return u
    rest = np.broadcast_to(problem.resting_control[:, None], u.shape)
    at_rest, wanted = (evaluate(problem, limits, t, x, v).max(axis=0) for v in (rest, u))
    (wrong,) = np.nonzero((wanted > 0) & (at_rest <= 0))
    good, bad = rest[:, wrong], u[:, wrong]
    for _ in range(_BISECTIONS if len(wrong) else 0):
        middle = (good + bad) / 2
        kept = evaluate(problem, limits, t, x[:, wrong], middle).max(axis=0) <= 0
        good, bad = np.where(kept, (middle, bad), (good, middle))
    u[:, wrong] = good
    return u
