"""From the names of a scenario's policies to callables on its full problem."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import proxy
from hjb import InputError, Problem, ValueFunction, load_problem
from hjb._errors import located, unknown
from hjb._input.expressions import normalise, parse_number
from hjb._input.problem_file import with_signals
from hjb._paths.policies import Policy, as_policy, constant_policy
from hjb._types import Floats
from studies._results import Scenario
from studies._schema import PolicyTable

BUILT_IN = ("hjb", "proxy", "open_loop", "none")
PATHWISE = "pathwise"  # the sweep along each noisy path, which is no policy: it sees the future
_SIGNAL_TIMES = 4097  # signals are linear between these, so good to about 1e-7


def rungs(scenario: Scenario) -> dict[str, str]:
    """The policies that come from a grid, and the reduction behind each."""
    if scenario.settings.work != "compare":
        return {}
    first = scenario.settings.reduction or scenario.model.default_reduction
    higher = {f"hjb_{name}": name for name in scenario.settings.ladder if name != first}
    return {"hjb": first} | higher


def label_of(scenario: Scenario, name: str) -> str:
    definition = scenario.definitions.get(name)
    return definition.label or name if isinstance(definition, PolicyTable) else name


def needs_optimum(scenario: Scenario) -> bool:
    if scenario.settings.work != "simulate" or {"proxy", "open_loop"} & set(scenario.policies):
        return True
    tables = [table for table in scenario.definitions.values() if isinstance(table, PolicyTable)]
    problem = scenario.model.problem
    return any(_signals_used(problem, table) or not table.controls for table in tables)


def check_definition(problem: Problem, table: PolicyTable) -> None:
    """Raise for a mistake in a policy's table, without computing anything."""
    if not table.controls and not table.costates_at:
        raise InputError('it is empty. Give controls = { u = "..." }, or costates_at.')
    _altered(problem, table)
    if table.controls:
        flat = np.array([0.0, problem.horizon]), np.zeros(2)
        signals = dict.fromkeys(_signal_names(problem), flat)
        as_policy(with_signals(problem, signals), table.controls)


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
                optima[key] = proxy.solve(_altered(problem, table))
            made[name] = _from_table(problem, table, optima[key])
    return {name: made[name] for name in scenario.policies if name in made}


def without_noise(problem: Problem) -> Problem:
    if "without noise" not in problem.derived:
        states = tuple(replace(state, noise={}) for state in problem.states)
        problem.derived["without noise"] = replace(problem, states=states)
    return problem.derived["without noise"]


def _from_table(problem: Problem, table: PolicyTable, optimum: proxy.Optimum | None) -> Policy:
    if optimum is None:
        return as_policy(problem, table.controls)
    if not table.controls:
        return replace(optimum, problem=problem).proxy_policy()
    times = np.linspace(0, problem.horizon, _SIGNAL_TIMES)
    rows: list[Floats] = [*optimum.costate(times), *optimum.state(times), *optimum.control(times)]
    curves = dict(zip(_every_signal(problem), rows, strict=True))
    signals = {name: (times, curves[name]) for name in _signals_used(problem, table)}
    return as_policy(with_signals(problem, signals), table.controls)


def _altered(problem: Problem, table: PolicyTable) -> Problem:
    values = {}
    for name, text in table.costates_at.items():
        with located(f"costates_at.{name}"):
            if name not in problem.parameters:
                raise unknown("parameter", name, problem.parameters)
            values[name] = parse_number(text, problem.parameters)
    return load_problem(problem, **values)


def _every_signal(problem: Problem) -> list[str]:
    costates = [f"lambda_{name}" for name in problem.state_names]
    return costates + [f"{name}_opt" for name in problem.state_names + problem.control_names]


def _signal_names(problem: Problem) -> list[str]:
    """The model's own names come first: `lambda_S` may well be a force of infection."""
    return [name for name in _every_signal(problem) if name not in problem.names]


def _signals_used(problem: Problem, table: PolicyTable) -> list[str]:
    text = normalise(" ".join(map(str, table.controls.values())))
    return [name for name in _signal_names(problem) if name in re.findall(r"\w+", text)]
