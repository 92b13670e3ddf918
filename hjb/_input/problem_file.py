"""From a problem file's tables to a checked `Problem`."""

import graphlib
import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from hjb._errors import InputError, located, unknown
from hjb._functions import TIME
from hjb._input import schema
from hjb._input.expressions import check_name, normalise, parse, parse_number
from hjb._input.tables import validate
from hjb._input.toml_file import read_toml
from hjb._problem import Control, Coordinate, Origin, Problem, Span, State
from hjb._types import Expr, Floats

MAX_STATES = 32
MAX_CONTROLS = 8
MAX_MOTIONS = 32
MAX_NAMES = 1_000

Overrides = Mapping[str, float | str]


def load_problem(
    source: str | os.PathLike[str] | Mapping[str, Any] | Problem, /, **values: float | str
) -> Problem:
    """Read a problem from a TOML file, a dictionary with the same keys, or another problem.

    `values` replace parameters, initial states (by the state's name) or `horizon`.
    """
    if isinstance(source, Problem):
        if not values:
            return source
        if source.origin:
            raise InputError("set values on the full problem, and then reduce it again.")
        return _build(_override(source.file, values))
    if isinstance(source, Mapping):
        return _build(_override(_validated(source), values))
    with located(str(source)):
        return load_problem(read_toml(Path(source)), **values)


def with_signals(problem: Problem, signals: Mapping[str, tuple[Floats, Floats]]) -> Problem:
    """The same problem, with more tabulated functions of time that expressions may name."""
    names = problem.names | {name: sympy.Symbol(name) for name in signals}
    return replace(problem, signals=problem.signals | dict(signals), names=names)


def check_version(document: Mapping[str, Any], newest: int) -> None:
    version = document.get("format_version", newest)
    if isinstance(version, int) and version > newest:
        raise InputError(
            f"format_version is {version}, and this release reads up to {newest}. Upgrade hjb."
        )


def _validated(document: Mapping[str, Any]) -> schema.ProblemFile:
    check_version(document, schema.FORMAT_VERSION)
    return validate(schema.ProblemFile, document)


def _override(file: schema.ProblemFile, values: Overrides) -> schema.ProblemFile:
    parameters, states, horizon = dict(file.parameters), dict(file.states), file.horizon
    for given, text in values.items():
        with located(f"setting {given}"):
            name, number = normalise(given), _finite(text, {})
            if name in parameters:
                parameters[name] = number
            elif name in states:
                states[name] = states[name].model_copy(update={"initial": number})
            elif name == "horizon":
                horizon = number
            else:
                raise unknown("parameter", name, [*parameters, *states, "horizon"])
    return file.model_copy(update={"parameters": parameters, "states": states, "horizon": horizon})


def _build(file: schema.ProblemFile) -> Problem:
    _check_names(file)
    parameters: dict[str, float] = {}
    for name in _dependency_order(file.parameters, "parameters"):
        with located(f"parameters.{name}"):
            parameters[name] = _finite(file.parameters[name], parameters)
    with located("horizon"):
        horizon = _finite(file.horizon, parameters)
        if horizon <= 0:
            raise InputError(f"{horizon:g} is not positive. Give the length of the period.")
    plain = [*parameters, *file.signals, *file.states, *file.controls]
    names = {"t": TIME} | {name: sympy.Symbol(name) for name in plain}
    for name in _dependency_order(file.definitions, "definitions"):
        with located(f"definitions.{name}"):
            names[name] = parse(file.definitions[name], names)
    states = tuple(_state(name, table, names, parameters) for name, table in file.states.items())
    controls = tuple(_control(name, table, parameters) for name, table in file.controls.items())
    with located("cost.running"):
        running = parse(file.cost.running, names)
    with located("cost.terminal"):
        terminal = parse(file.cost.terminal, names)
        forbid(terminal, [control.symbol for control in controls], "a terminal cost")
    signals = {name: _signal(name, table) for name, table in file.signals.items()}
    return Problem(
        name=file.name,
        horizon=horizon,
        maximize=file.sense.startswith("max"),
        parameters=parameters,
        signals=signals,
        states=states,
        controls=controls,
        running=running,
        terminal=terminal,
        coordinates=_coordinates(file, states, names, parameters),
        names=names,
        file=file,
        origin=_origin(file, signals),
    )


def forbid(expression: Expr, symbols: list[Expr], what: str) -> None:
    for symbol in symbols:
        if expression.has(symbol):
            raise InputError(f"{what} cannot depend on {symbol.name!r}. Remove it.")


def _check_names(file: schema.ProblemFile) -> None:
    seen: dict[str, str] = {}
    for group in ("parameters", "definitions", "signals", "states", "controls"):
        for name in getattr(file, group):
            with located(group):
                check_name(name)
            if name in seen:
                raise InputError(f"{group}.{name}: the name is also in [{seen[name]}]. Rename one.")
            seen[name] = group
    if not file.states:
        raise InputError("states is empty. Add a table such as [states.S].")
    motions = {motion for state in file.states.values() for motion in state.noise}
    for what, count, limit in (
        ("states", len(file.states), MAX_STATES),
        ("controls", len(file.controls), MAX_CONTROLS),
        ("Brownian motions", len(motions), MAX_MOTIONS),
        ("names", len(seen), MAX_NAMES),
    ):
        if count > limit:
            raise InputError(f"there are {count} {what} and the limit is {limit}. Use fewer.")


def _dependency_order(formulas: Mapping[str, float | str], group: str) -> list[str]:
    """File order, except that a name comes after those it uses."""
    uses = {
        name: [word for word in re.findall(r"\b\w+", normalise(str(text))) if word in formulas]
        for name, text in formulas.items()
    }
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"{group}: {' -> '.join(error.args[1])} is circular. Break it.") from None


def _finite(text: float | str, parameters: Mapping[str, float]) -> float:
    number = parse_number(text, parameters)
    if not math.isfinite(number):
        raise InputError(f"{text!r} is not finite. Give a finite number.")
    return number


def _span(pair: tuple[float | str, float | str], parameters: Mapping[str, float]) -> Span:
    lower, upper = (parse_number(text, parameters) for text in pair)
    if lower > upper or lower == math.inf or upper == -math.inf:
        raise InputError(f"[{lower:g}, {upper:g}] is reversed. Put the lower end first.")
    return lower, upper


def _state(
    name: str, table: schema.StateTable, names: Mapping[str, Expr], parameters: dict[str, float]
) -> State:
    with located(f"states.{name}.bounds"):
        bounds = _span(table.bounds or (-math.inf, math.inf), parameters)
    with located(f"states.{name}.initial"):
        initial = _finite(table.initial, parameters)
        _check_inside(initial, bounds, "bounds")
    with located(f"states.{name}.drift"):
        drift = parse(table.drift, names)
    noise = {}
    for motion, text in table.noise.items():
        with located(f"states.{name}.noise.{motion}"):
            noise[motion] = parse(text, names)
    return State(
        name=name,
        label=table.label,
        units=table.units,
        initial=initial,
        bounds=bounds,
        drift=drift,
        noise=noise,
    )


def _check_inside(value: float, span: Span, what: str) -> None:
    if not span[0] <= value <= span[1]:
        raise InputError(
            f"{value:g} is outside its {what} [{span[0]:g}, {span[1]:g}]. Change one of them."
        )


def _control(name: str, table: schema.ControlTable, parameters: dict[str, float]) -> Control:
    with located(f"controls.{name}.bounds"):
        bounds = _span(table.bounds, parameters)
    return Control(name=name, label=table.label, units=table.units, bounds=bounds)


def _signal(name: str, table: schema.SignalTable) -> tuple[Floats, Floats]:
    times, values = np.array(table.times), np.array(table.values)
    if len(times) != len(values) or np.any(np.diff(times) <= 0):
        raise InputError(f"signals.{name}: give increasing times, and one value for each.")
    return times, values


def _coordinates(
    file: schema.ProblemFile,
    states: tuple[State, ...],
    names: Mapping[str, Expr],
    parameters: dict[str, float],
) -> tuple[Coordinate, ...]:
    coordinates = []
    if not file.axes:
        for state in states:
            place = f"states.{state.name}"
            made = _coordinate(place, state.name, state.symbol, file.states[state.name], parameters)
            if made.range:
                with located(f"{place}.initial"):
                    _check_inside(state.initial, made.range, "range")
                # A state is never found beyond its bounds, so nodes there would be wasted.
                lower, upper = np.clip(made.range, *state.bounds).tolist()
                made = replace(made, range=(lower, upper) if lower < upper else made.range)
            coordinates.append(made)
    elif len(file.axes) != len(states):
        raise InputError(f"axes: there are {len(file.axes)}. Give {len(states)}, one per state.")
    for name, table in file.axes.items():
        with located(f"axes.{name}.value"):
            check_name(name)
            value = parse(table.value, names)
            varying = [TIME, *map(sympy.Symbol, [*file.controls, *file.signals])]
            forbid(value, varying, "an axis")
            if names.get(name, value) != value:
                raise InputError(f"the name {name!r} means something else here. Rename the axis.")
        coordinates.append(_coordinate(f"axes.{name}", name, value, table, parameters))
    return tuple(coordinates)


def _coordinate(
    place: str, name: str, value: Expr, table: schema.AxisKeys, parameters: dict[str, float]
) -> Coordinate:
    with located(f"{place}.range"):
        span = _span(table.range, parameters) if table.range else None
        if span and not 0 < span[1] - span[0] < math.inf:
            raise InputError(f"{list(span)} is empty or infinite. Give two finite, distinct ends.")
        if span and table.stretch == "log" and span[0] <= 0:
            raise InputError(f'a log axis cannot reach {span[0]:g}. Use stretch = "sinh".')
    with located(f"{place}.centre"):
        centre = None if table.centre is None else _finite(table.centre, parameters)
    with located(f"{place}.width"):
        width = None if table.width is None else _finite(table.width, parameters)
        if width is not None and width <= 0:
            raise InputError(f"{width:g} is not positive. Give the width of the fine region.")
    return Coordinate(
        name=name,
        label=table.label,
        units=table.units,
        value=value,
        range=span,
        nodes=table.nodes,
        stretch=table.stretch or (None if centre is None and width is None else "sinh"),
        centre=centre,
        width=width,
        order=table.order,
    )


def _origin(file: schema.ProblemFile, signals: dict[str, tuple[Floats, Floats]]) -> Origin | None:
    if file.origin is None:
        return None
    with located("origin"):
        if set(file.origin.states) != set(file.states) or "origin" in file.origin.problem:
            raise InputError("it must give each reduced state in terms of a full problem.")
        full = with_signals(load_problem(file.origin.problem), signals)
        states = {sympy.Symbol(k): parse(v, full.names) for k, v in file.origin.states.items()}
        return Origin(full, states, parse(file.origin.correction, full.names))
