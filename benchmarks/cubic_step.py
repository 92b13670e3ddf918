"""A cubic semi-Lagrangian step in three states, beside the same step in NumPy."""

import numpy as np
from grids import svir
from harness import Row, best_time
from scipy.ndimage import map_coordinates

from hjb._calculus import evaluate
from hjb._grid import Grid
from hjb._schemes.semi_lagrangian import SemiLagrangian

NODES, STEP = 61, 0.05


def numpy_step(problem, x, values):
    """The control from the node's gradient, Runge-Kutta, and one cubic lookup.

    Ours also tries three more controls wherever the control changes along the step.
    """
    spacing = 1 / (NODES - 1)
    slope_s, slope_v = np.gradient(values, spacing, axis=(0, 1), edge_order=2)
    u = np.clip(x[0] * (slope_s - slope_v).ravel() / 2, 0, 0.8)[None]
    rates, total = np.zeros((4, 1)), 0.0
    for lead, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
        rates = evaluate(
            problem, [*problem.drift, problem.running], 0.0, x + lead * STEP * rates[:3], u
        )
        total = total + weight * STEP / 6 * rates
    found = map_coordinates(values, (x + total[:3]) / spacing, order=3, mode="nearest")
    return (total[3] + found).reshape(values.shape)


def measure():
    problem, grid = svir(), Grid((np.linspace(0, 1, NODES),) * 3, (3, 3, 3))
    scheme = SemiLagrangian(problem, grid, False, None)
    scheme.advance(2.0, STEP)
    x, before = grid.points(np.arange(grid.size)), scheme.values.reshape(grid.shape).copy()
    theirs = best_time(lambda: numpy_step(problem, x, before), 5)
    scheme.advance(scheme.time - STEP, STEP)
    apart = np.median(abs(numpy_step(problem, x, before).ravel() - scheme.values))
    ours = best_time(lambda: scheme.advance(scheme.time - STEP, STEP), 10)
    note = f"SVIR on {NODES}³; the two results differ by {apart:.0e} at the median node"
    work, peer = "A cubic semi-Lagrangian step", "NumPy and map_coordinates"
    return [Row(work, peer, ours, theirs, "s", theirs / ours, 10, note)]
