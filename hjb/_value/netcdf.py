"""A value function as labelled arrays, in memory or in a CF netCDF file."""

import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hjb._calculus import to_states
from hjb._control import feedback
from hjb._hamiltonian import grid_terms
from hjb._kernels.differences import differences_along
from hjb._problem import Problem, document_of
from hjb._schemes.stencils import stencils_for
from hjb._types import Floats
from hjb._value.diagnostics import Diagnostics
from hjb._value.field import Field
from hjb._value.opening import created
from hjb._version import __version__

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
_CHUNK = 1 << 19  # values in one compressed piece of a file
_KNOWN_UNITS = {"1", "percent", "%", "m", "km", "g", "kg", "mg", "L", "mol", "K", "s", "rad"} | {
    f"{unit}{plural}"
    for unit in ("second", "minute", "hour", "day", "week", "month", "year")
    for plural in ("", "s")
}
Attributes = dict[str, Any]


def described(name: str, units: str) -> Attributes:
    """CF takes only physical units. Others, such as "people", are counts and go in the name."""
    if units in _KNOWN_UNITS:
        return {"long_name": name, "units": units}
    return {"long_name": f"{name} ({units})" if units else name, "units": "1"}


def dimension_names(problem: Problem) -> list[str]:
    """The axes' own names, with an underscore added to any that a variable has taken."""
    names = [axis.name for axis in problem.coordinates]
    taken = {"elapsed", *_variables(problem)}
    for index, name in enumerate(names):
        while name in taken or name in names[:index]:
            name = names[index] = f"{name}_"
    return ["elapsed", *names]


def _coordinates(problem: Problem, field: Field) -> dict[str, tuple[Floats, Attributes]]:
    labels = [described("time since the start", problem.file.time_units)]
    labels += [described(axis.label or axis.name, axis.units) for axis in problem.coordinates]
    lines = zip([field.times, *field.grid.nodes], labels, strict=True)
    return dict(zip(dimension_names(problem), lines, strict=True))


def _variables(problem: Problem) -> dict[str, Attributes]:
    cost = problem.file.cost
    variables = {"value": described(f"expected {cost.label or 'cost'} to go", cost.units)}
    for axis in problem.coordinates:
        units = f"{cost.units or 'value'} per {axis.units or 'unit'}"
        variables[f"gradient_{axis.name}"] = described(f"slope of value along {axis.name}", units)
    for control in problem.controls:
        variables[f"control_{control.name}"] = described(
            control.label or control.name, control.units
        )
    return variables


def _attributes(problem: Problem, field: Field, diagnostics: Diagnostics) -> Attributes:
    return {
        "Conventions": "CF-1.11",
        "title": f"Value function of {problem.name}",
        "history": f"Solved with hjb {__version__}",
        "comment": (
            "error_estimate is the absolute error of the value at elapsed = 0 and the initial "
            "state. Other nodes, the gradient and the controls have no estimate."
        ),
        "format_version": np.int32(FORMAT_VERSION),
        "error_estimate": sum(diagnostics.errors.values()),
        "interpolation_orders": np.array(field.grid.orders, dtype=np.int32),
        "diagnostics": json.dumps(dataclasses.asdict(diagnostics)),
        "problem": json.dumps(document_of(problem)),
    }


def _slices(problem: Problem, field: Field) -> Iterator[list[Floats]]:
    """At each saved time, the variables in order."""
    grid, rule = field.grid, feedback(problem, grid_terms(problem))
    stencils = stencils_for(grid, rule, field.monotone, 0)
    states = [(nodes, to_states(problem, points)) for nodes, points in grid.chunks()]

    def differences(values: Floats, axis: int) -> Floats:
        out = np.empty((3, grid.size))
        differences_along(stencils, np.pad(values, stencils.margin), axis, out)
        return out

    for index, t in enumerate(field.times.tolist()):
        values = field.slices[index]
        slopes = [differences(values, axis)[0].copy() for axis in range(len(grid.shape))]
        bends = [
            differences(values, i)[2] if i == j else differences(slopes[j], i)[0]
            for i, j in rule.pairs
        ]
        controls = np.empty((len(problem.u), grid.size))
        for nodes, x in states:
            steered = [slopes[axis][nodes] for axis in rule.axes]
            controls[:, nodes] = rule(t, x, steered or 0.0, [bend[nodes] for bend in bends] or 0.0)
        yield [array.reshape(grid.shape) for array in (values, *slopes, *controls)]


def _precision(name: str) -> str:
    """The value is kept exactly. The rest derives from it, and is not accurate to 7 digits."""
    return "f8" if name == "value" else "f4"


def to_xarray(problem: Problem, field: Field, diagnostics: Diagnostics) -> "xarray.Dataset":
    import xarray

    dimensions, variables = dimension_names(problem), _variables(problem)
    shape = (len(field.times), *field.grid.shape)
    arrays = {name: np.empty(shape, _precision(name)) for name in variables}
    for index, found in enumerate(_slices(problem, field)):
        for array, values in zip(arrays.values(), found, strict=True):
            array[index] = values
    return xarray.Dataset(
        {name: (dimensions, arrays[name], labels) for name, labels in variables.items()},
        {name: (name, *line) for name, line in _coordinates(problem, field).items()},
        _attributes(problem, field, diagnostics),
    )


def write(problem: Problem, field: Field, diagnostics: Diagnostics, path: Path) -> None:
    """One saved time after another, so that memory does not grow with their number."""
    chunk = [1, *field.grid.shape]
    for axis in range(1, len(chunk)):
        chunk[axis] = max(1, min(chunk[axis], _CHUNK // int(field.grid.strides[axis - 1])))
    with created(path) as dataset:
        dataset.setncatts(_attributes(problem, field, diagnostics))
        for name, (line, labels) in _coordinates(problem, field).items():
            dataset.createDimension(name, len(line))
            dataset.createVariable(name, "f8", (name,), fill_value=False)[:] = line
            dataset[name].setncatts(labels)
        for name, labels in _variables(problem).items():
            dataset.createVariable(
                name,
                _precision(name),
                dimension_names(problem),
                compression="zlib",
                complevel=1,
                chunksizes=chunk,
                fill_value=False,
            ).setncatts(labels)
        for index, found in enumerate(_slices(problem, field)):
            for name, values in zip(_variables(problem), found, strict=True):
                dataset[name][index] = values
