"""From the names of a scenario's policies to callables on its full problem."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import proxy
from hjb import Problem, ValueFunction
from hjb._internal.common import Floats, located
from hjb._internal.paths import Policy, as_policy, constant_policy
from hjb._internal.reading import with_signals
from studies._input.policies import altered, every_signal, signals_used
from studies._results import Scenario
from studies._settings import PolicyTable

_SIGNAL_TIMES = 4097  # signals are linear between these, so good to about 1e-7


def build(
    scenario: Scenario, optimum: proxy.Optimum | None, values: Mapping[str, ValueFunction]
) -> dict[str, Policy]:
    """Each of the scenario's policies that `optimum` and `values` are enough for, in order."""
    problem = scenario.model.problem
    made: dict[str, Policy] = {name: value.policy() for name, value in values.items()}
    made["none"] = constant_policy(problem)
    if optimum:
        made |= {"proxy": optimum.proxy_policy(), "open_loop": optimum.open_loop_policy()}
    optima = {(): optimum}
    for name, table in scenario.definitions.items():
        if not isinstance(table, PolicyTable):
            made[name] = as_policy(problem, table)
            continue
        key: Any = tuple(table.costates_at.items())
        with located(f"policies.{name}"):
            if key not in optima:
                optima[key] = proxy.solve(altered(problem, table))
            made[name] = _from_table(problem, table, optima[key])
    return {name: made[name] for name in scenario.policies if name in made}


def _from_table(problem: Problem, table: PolicyTable, optimum: proxy.Optimum | None) -> Policy:
    if optimum is None:
        return as_policy(problem, table.controls)
    if not table.controls:
        return replace(optimum, problem=problem).proxy_policy()
    times = np.linspace(0, problem.horizon, _SIGNAL_TIMES)
    rows: list[Floats] = [*optimum.costate(times), *optimum.state(times), *optimum.control(times)]
    curves = dict(zip(every_signal(problem), rows, strict=True))
    signals = {name: (times, curves[name]) for name in signals_used(problem, table)}
    return as_policy(with_signals(problem, signals), table.controls)
