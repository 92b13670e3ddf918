"""The tables that tell the difference kernels about a grid and a feedback law."""

import functools

import numpy as np

from hjb._calculus import inverse_axes
from hjb._compile.rows import LANES, row_function
from hjb._control import Feedback
from hjb._functions import KINKED
from hjb._grid import Grid
from hjb._hamiltonian import grid_terms, is_polynomial
from hjb._kernels.differences import (
    CURVATURE,
    METRIC,
    Stencils,
    differences_along,
)
from hjb._kernels.stencil import Weights
from hjb._problem import Problem, remembered
from hjb._types import Floats

_MONOTONE: Weights = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@functools.cache
def _high_order_weights(kinked: bool) -> Weights:
    """The fifth-order upwind slope and the sixth-order bend, as weights on second differences."""
    from findiff import coefficients

    slope = np.array(coefficients(1, offsets=list(range(-2, 4)))["coefficients"])
    bend = np.array(coefficients(2, offsets=list(range(-3, 4)))["coefficients"])
    # Summing twice turns weights on values into weights on their second differences.
    upwind = (np.array([0, 0, -1, 1, 0, 0]) - slope).cumsum().cumsum()
    far, near = bend.cumsum().cumsum()[:2].tolist()
    first, second, third, fourth = upwind[:4].tolist()
    return (first, second, third, fourth, near, far, 1.0, 0.0 if kinked else np.inf)


def keeps_kinks(problem: Problem) -> bool:
    """Whether the terminal cost has kinks along an axis on which no noise smooths them."""
    kinks, diffusion = problem.terminal.atoms(*KINKED), grid_terms(problem).diffusion
    return any(
        kink.has(*axis.value.free_symbols) and (index, index) not in diffusion
        for kink in kinks
        for index, axis in enumerate(problem.coordinates)
    )


@remembered
def _is_linear_quadratic(problem: Problem) -> bool:
    """Then U is a parabola. Elsewhere, following one out of the box is unstable."""
    variables = [*problem.x, *problem.u]
    dynamics = [*problem.drift, *(g for column in problem.noise for g in column)]
    return (
        not problem.has_own_axes
        and all(is_polynomial(term, variables, 1) for term in dynamics)
        and all(is_polynomial(cost, variables, 2) for cost in (problem.running, problem.terminal))
    )


def stencils_for(grid: Grid, rule: Feedback, monotone: bool, first_spare_field: int) -> Stencils:
    weights = _MONOTONE if monotone else _high_order_weights(keeps_kinks(rule.problem))
    tables = [
        _repeated(_axis_table(line, weights), stride)
        for line, stride in zip(grid.nodes, grid.strides, strict=True)
    ]
    starts = np.cumsum([0] + [table.shape[1] for table in tables[:-1]])
    law, spare = rule.law, 2 * len(grid.shape)
    first = spare + 3
    rows = {
        axis: [first + law.slope_row + k, first + law.spread_row + k, spare + 2]
        for k, axis in enumerate(rule.axes)
    }
    stored: dict[int, int] = {}
    mixed = []
    for row, (i, j) in enumerate(rule.pairs, first + law.bend_row):
        if i == j:
            rows.setdefault(i, [spare, spare + 1, 0])[2] = row
        else:
            mixed.append(
                [stored.setdefault(j, first_spare_field + len(stored)), i, row, spare, spare + 1]
            )
    problem = rule.problem
    jobs = [[-1, axis, *targets] for axis, targets in rows.items()] + mixed
    return Stencils(
        size=grid.size,
        sign=float(problem.sign),
        margin=-(-3 * int(grid.strides[0]) // 8) * 8,
        layout=np.column_stack([grid.shape, grid.strides, starts]),
        tables=np.ascontiguousarray(np.concatenate(tables, axis=1)),
        weights=weights,
        jobs=np.array(jobs, dtype=np.int64).reshape(-1, 5),
        crossed=np.array([pair[::-1] for pair in stored.items()], dtype=np.int64).reshape(-1, 2),
        curving=not monotone and _is_linear_quadratic(problem),
        to_states=row_function(problem, *inverse_axes(problem)) if problem.has_own_axes else 0,
    )


def fields_for(stencils: Stencils, count: int) -> Floats:
    """Room for `count` copies of the values, and then the stored slopes."""
    return np.zeros((count + len(stencils.crossed), stencils.size + 2 * stencils.margin))


def _axis_table(line: Floats, weights: Weights) -> Floats:
    """The metrics come from the stencil itself, which makes it exact for linear functions."""
    size, none = len(line), np.zeros((0, 0), dtype=np.int64)
    table = np.array([line, np.arange(size), np.ones(size), np.zeros(size)])
    alone = Stencils(size, 1.0, 3, np.array([[size, 1, 0]]), table, weights, none, none, False, 0)
    out = np.empty((3, size))
    differences_along(alone, np.pad(line, 3), 0, out)
    table[METRIC], table[CURVATURE] = 1 / out[0], out[2]
    return table


def _repeated(table: Floats, stride: int) -> Floats:
    period = np.repeat(table, min(stride, LANES), axis=1)
    return period[:, np.arange(period.shape[1] + LANES) % period.shape[1]]
