"""How fast a field, such as the drift or one motion's noise, changes the states."""

import numpy as np

from hjb._calculus import evaluate
from hjb._problem import Problem
from hjb._types import Expr, Floats


def spectral_radii(
    problem: Problem, field: list[Expr], t: float | Floats, x: Floats, u: Floats | None = None
) -> Floats:
    """The spectral radius of the field's Jacobian at each point of `x`, (states, points).

    Differences, unlike derivatives, stay finite at the foot of a square root. Entries that are
    undefined count as zero.
    """
    size = abs(x).max(axis=1, keepdims=True)
    nudge = 1e-3 * np.where(size == 0, 1e-3 * size.max() or 1.0, size)
    nudge = np.where(x + nudge <= problem.state_bounds[:, 1:], nudge, -nudge)
    moved = x[:, None] + np.eye(len(x))[..., None] * nudge
    with np.errstate(all="ignore"):
        change = evaluate(problem, field, t, moved, u) - evaluate(problem, field, t, x, u)[:, None]
        jacobians = np.moveaxis(change / nudge, -1, 0)
    return abs(np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))).max(axis=1)


def noise_rates(problem: Problem, t: float | Floats, x: Floats, u: Floats | None = None) -> Floats:
    """The variance that the noise adds in unit time, relative to the states' own scale."""
    squares = (spectral_radii(problem, column, t, x, u) ** 2 for column in problem.noise)
    return sum(squares, np.zeros(x.shape[1]))
