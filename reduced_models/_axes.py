"""The grid that a reduction asks for, as the tables of a problem file."""

from typing import Any

import sympy

from hjb import InputError, Problem
from hjb._internal.common import Expr, located
from hjb._internal.reading import AxisKeys, parse
from hjb._internal.symbols import to_text
from reduced_models._chart import Chart
from reduced_models._relevance import depends
from reduced_models._tables import ReductionTable

Tables = dict[str, dict[str, Any]]


def axis_tables(
    chart: Chart, kept: list[str], table: ReductionTable, names: dict[str, Expr], gridded: Problem
) -> tuple[Tables, Tables]:
    """Grid keys for each kept coordinate, and the `[axes]` if the grid has coordinates of its own.

    Whatever the reduction does not say comes from `gridded`, the full problem.
    """
    inherited = {name: _keys(state) for name, state in gridded.file.states.items()}
    wishes = {name: _keys(axis) for name, axis in table.axes.items()}
    per_state = {name: inherited.get(name, {}) | wishes.get(name, {}) for name in kept}
    if not table.axes:
        return per_state, _surviving_axes(chart, kept, gridded)
    if all(name in kept and axis.value is None for name, axis in table.axes.items()):
        return per_state, {}
    axes = {}
    for name, axis in table.axes.items():
        with located(f"axes.{name}"):
            value = chart.rewrite(parse(name if axis.value is None else axis.value, names))
            if missing := _not_kept(chart, kept, value):
                raise InputError(f"it depends on {missing[0]!r}, which is not kept. Keep it.")
        own = inherited.get(name, {}) if value == sympy.Symbol(name) else {}
        axes[name] = own | wishes[name] | {"value": to_text(value)}
    return per_state, axes


def _surviving_axes(chart: Chart, kept: list[str], gridded: Problem) -> Tables:
    """The full problem's own axes, if leaving some out gives one for each kept coordinate."""
    axes = {}
    for axis in gridded.coordinates if gridded.file.axes else ():
        value = chart.rewrite(axis.value)
        if not _not_kept(chart, kept, value):
            axes[axis.name] = _keys(gridded.file.axes[axis.name]) | {"value": to_text(value)}
    return axes if len(axes) == len(kept) else {}


def _not_kept(chart: Chart, kept: list[str], value: Expr) -> list[str]:
    return [name for name in chart.values if name not in kept and depends(value, name)]


def _keys(table: AxisKeys) -> dict[str, Any]:
    return table.model_dump(include=set(AxisKeys.model_fields), exclude_defaults=True)
