"""The control that minimises the Hamiltonian, in every lane of a block.

With upwinding, a drift f meets the slope p + s where it is positive and p - s where it is not, so
the Hamiltonian holds f * p + |f| * s. That s is called the spread.
"""

from typing import NamedTuple

import numpy as np

from hjb._compile.jit import clip, kernel, larger, part, smaller
from hjb._compile.rows import LANES, WIDTH, call
from hjb._kernels.quadratic import best_in_box, best_on
from hjb._types import Floats, Ints

SEPARABLE, COUPLED, GENERAL = 0, 1, 2
REFINEMENTS = 24


class Law(NamedTuple):
    """How to minimise. The block's rows are states, slopes, spreads, bends, controls, scratch."""

    method: int
    controls: int
    slope_row: int
    spread_row: int
    bend_row: int
    control_row: int
    rows: int
    first_bound: int  # where the control bounds start among the constants
    expansion: int  # row function: gradient and Hessian in the controls, then the method's extras
    objective: int  # row function for the scan, which takes the controls as constants
    kinks: Ints  # (control, axis) for each drift that a control moves, sorted by control
    scan: Floats  # the controls that the general method starts from
    cell: Floats  # their spacing


@kernel
def minimise_at(law: Law, w: Floats, constants: Floats, inputs: Floats, controls: Floats) -> None:
    """`inputs` holds the rows before the controls, for any number of points."""
    for first in range(0, inputs.shape[1], LANES):
        count = min(LANES, inputs.shape[1] - first)
        for row in range(law.control_row):
            copy(inputs[row, first:], w[row], count)
        minimise(law, w, constants, count)
        for j in range(law.controls):
            copy(w[law.control_row + j], controls[j, first:], count)


@part
def copy(source: Floats, target: Floats, count: int) -> None:
    for n in range(count):
        target[n] = source[n]


@part
def fill(target: Floats, value: float, count: int) -> None:
    for n in range(count):
        target[n] = value


@part
def minimise(law: Law, w: Floats, constants: Floats, count: int) -> None:
    if law.controls == 0:
        return
    if law.method == GENERAL:
        _scan_and_refine(law, w, constants, count)
        return
    size, bounds = law.controls, constants[law.first_bound :]
    u, model = w[law.control_row :], w[law.control_row + size :]
    scratch = model[size + size * size + 2 * len(law.kinks) :]
    call(law.expansion, w, model, constants, count)
    for j in range(size):
        lower, upper = bounds[j], bounds[size + j]
        bend, slope, chosen = model[size + j * size + j], model[j], u[j]
        for n in range(count):
            chosen[n] = best_on(bend[n], slope[n], lower, upper)
    if law.method == COUPLED:
        for j in range(2 * size):
            fill(scratch[j], bounds[j], count)
        best_in_box(model, scratch, size, u, scratch[2 * size :], count)
    first = 0
    for last in range(1, len(law.kinks) + 1):
        if last == len(law.kinks) or law.kinks[last, 0] != law.kinks[first, 0]:
            _upwind(law, w, bounds, first, last, count)
            first = last


@part
def _upwind(law: Law, w: Floats, bounds: Floats, first: int, last: int, count: int) -> None:
    """Minimise over one control again, now with the |f| * s of the kinks from `first` to `last`."""
    size, kinks, j = law.controls, len(law.kinks), law.kinks[first, 0]
    u, model = w[law.control_row :], w[law.control_row + size :]
    # For each kink: df/du, and f with every control at zero. Spreads are in the minimiser's sign.
    gains, drifts = model[size + size * size :], model[size + size * size + kinks :]
    scratch, lower, upper = drifts[kinks:], bounds[j], bounds[size + j]
    slope, pull, low, high, offsets = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4:]
    bend, chosen = model[size + j * size + j], u[j]
    copy(model[j], slope, count)
    for other in range(size):
        if other != j and law.method == COUPLED:
            for n in range(count):
                slope[n] += model[size + j * size + other, n] * u[other, n]
    fill(pull, 0.0, count)
    for k in range(first, last):
        offset, gain, spread = offsets[k], gains[k], w[law.spread_row + law.kinks[k, 1]]
        for n in range(count):
            offset[n] = drifts[k, n]
            pull[n] += abs(gain[n] * spread[n])
        for other in range(kinks):
            if other != k and law.kinks[other, 1] == law.kinks[k, 1]:
                for n in range(count):
                    offset[n] += gains[other, n] * u[law.kinks[other, 0], n]
    # The minimum lies between these two. If no drift turns there, the objective is one quadratic.
    for n in range(count):
        low[n] = best_on(bend[n], slope[n] + pull[n], lower, upper)
        high[n] = best_on(bend[n], slope[n] - pull[n], lower, upper)
        pull[n] = slope[n]
    turns = 0
    for k in range(first, last):
        offset, gain, spread = offsets[k], gains[k], w[law.spread_row + law.kinks[k, 1]]
        for n in range(count):
            at_low, at_high = offset[n] + gain[n] * low[n], offset[n] + gain[n] * high[n]
            turns += at_low * at_high < 0.0
            pull[n] += gain[n] * (spread[n] if at_low + at_high > 0.0 else -spread[n])
    for n in range(count):
        chosen[n] = best_on(bend[n], pull[n], lower, upper)
    if turns == 0:
        return
    least, turn, trial, value = pull, offsets[kinks], offsets[kinks + 1], offsets[kinks + 2]
    fill(least, np.inf, count)
    for piece in range(2 * first, 2 * last):  # the pieces on either side of each kink
        side = 1.0 if piece % 2 else -1.0
        for n in range(count):
            where = -offsets[piece // 2, n] / gains[piece // 2, n]
            turn[n] = clip(where, low[n], high[n]) if where == where else low[n]
            value[n] = slope[n]
        for k in range(first, last):
            offset, gain, spread = offsets[k], gains[k], w[law.spread_row + law.kinks[k, 1]]
            for n in range(count):
                beside = offset[n] + gain[n] * (turn[n] + side * 1e-9 * (high[n] - low[n]))
                value[n] += gain[n] * (spread[n] if beside > 0.0 else -spread[n])
        starts, ends = (turn, high) if piece % 2 else (low, turn)
        for n in range(count):
            trial[n] = best_on(bend[n], value[n], starts[n], ends[n])
            value[n] = (0.5 * bend[n] * trial[n] + slope[n]) * trial[n]
        for k in range(first, last):
            offset, gain, spread = offsets[k], gains[k], w[law.spread_row + law.kinks[k, 1]]
            for n in range(count):
                value[n] += spread[n] * abs(offset[n] + gain[n] * trial[n])
        _keep_better(value, least, trial, chosen, count)
        _keep_better(value, least, value, least, count)


@part
def _keep_better(value: Floats, least: Floats, trial: Floats, kept: Floats, count: int) -> None:
    for n in range(count):
        kept[n] = trial[n] if value[n] < least[n] else kept[n]


@part
def _scan_and_refine(law: Law, w: Floats, constants: Floats, count: int) -> None:
    """Refine the best point of a scan, and the best one that is not its neighbour."""
    size, points = law.controls, len(law.scan)
    u, found = w[law.control_row :], w[law.control_row + size :]
    found_value, least, value = found[size], found[size + 1], found[size + 2]
    values, scratch = found[size + 3 :], found[size + 3 + points :]
    for index in range(len(constants)):
        scratch[index // WIDTH, index % WIDTH] = constants[index]
    for point in range(points):
        for j in range(size):
            index = len(constants) + j
            scratch[index // WIDTH, index % WIDTH] = law.scan[point, j]
        call(law.objective, w, values[point:], scratch, count)
    for attempt in range(2):
        fill(least, np.inf, count)
        for j in range(size):
            fill(u[j], law.scan[0, j], count)
        for point in range(points):
            fill(value, np.inf, count)
            for j in range(size):
                start, near = law.scan[point, j], 1.5 * law.cell[j] if attempt else -1.0
                for n in range(count):
                    value[n] = value[n] if abs(start - found[j, n]) <= near else values[point, n]
            for j in range(size):
                start = law.scan[point, j]
                for n in range(count):
                    u[j, n] = start if value[n] < least[n] else u[j, n]
            _keep_better(value, least, value, least, count)
        _refine(law, w, constants, least, scratch, count)
        if attempt == 0:
            copy(least, found_value, count)
        for j in range(size):
            for n in range(count):
                keep = attempt == 1 and not least[n] < found_value[n]
                found[j, n] = u[j, n] = found[j, n] if keep else u[j, n]


@part
def _refine(
    law: Law, w: Floats, constants: Floats, least: Floats, scratch: Floats, count: int
) -> None:
    """Newton's method in a trust region, from the controls in `w`."""
    size, bounds, u = law.controls, constants[law.first_bound :], w[law.control_row :]
    terms = size + size * size
    tried, model = scratch, scratch[terms + 1 :]
    value, radius, length, best = tried[terms], model[terms], model[terms + 1], model[terms + 2 :]
    step, box = best[size:], best[2 * size :]
    fill(least, np.inf, count)
    fill(radius, 1.0, count)
    fill(length, 1.0, count)
    for j in range(size):
        copy(u[j], best[j], count)
    for _ in range(REFINEMENTS):
        call(law.expansion, w, tried, constants, count)
        for row in range(terms):
            _keep_better(value, least, tried[row], model[row], count)
        for j in range(size):
            _keep_better(value, least, u[j], best[j], count)
        for n in range(count):
            radius[n] = radius[n] if value[n] < least[n] else 0.3 * length[n]
            least[n] = value[n] if value[n] < least[n] else least[n]
            length[n] = 0.0
        for j in range(size):
            unbounded = 0.0 if bounds[size + j] - bounds[j] < np.inf else 1.0
            for n in range(count):
                reach = radius[n] * larger(law.cell[j], unbounded * abs(best[j, n]))
                box[j, n] = larger(bounds[j] - best[j, n], -reach)
                box[size + j, n] = smaller(bounds[size + j] - best[j, n], reach)
                step[j, n] = 0.0
        best_in_box(model, box, size, step, box[2 * size :], count)
        moving = 0
        for j in range(size):
            unbounded = 0.0 if bounds[size + j] - bounds[j] < np.inf else 1.0
            for n in range(count):
                u[j, n] = clip(best[j, n] + step[j, n], bounds[j], bounds[size + j])
                share = abs(step[j, n]) / larger(law.cell[j], unbounded * abs(best[j, n]))
                length[n] = larger(share, length[n])
                moving += share > 1e-6
        if moving == 0:
            break
    for j in range(size):
        copy(best[j], u[j], count)
