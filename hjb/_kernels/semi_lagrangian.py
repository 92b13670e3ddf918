"""One semi-Lagrangian step: follow the dynamics from each node, and interpolate where they end.

The control is constant over the step. It is the best of four along the line from the Hamiltonian's
minimiser at the node to its minimiser at the end of the path.
"""

from typing import NamedTuple

import numpy as np

from hjb._compile.jit import clip, kernel, larger, part
from hjb._compile.rows import LANES, call, copy, fill
from hjb._compile.threads import claim, finish
from hjb._kernels.differences import Stencils
from hjb._kernels.interpolate import Lattice, combine, locate
from hjb._kernels.minimise import Law, minimise
from hjb._kernels.tile import load_tile, store_slopes
from hjb._types import Floats, Ints

STEP_TIMES = (0.0, 0.25, 0.5, 0.75, 1.0)  # the rows of constants, as shares of the step
_SAME = 1e-3  # of the tile's largest control; the loss from ignoring it is its square


class Flow(NamedTuple):
    states: int
    controls: int
    sign: float
    step: float
    motion: int  # row function of states and controls: the drifts and the running cost; or 0
    columns: Ints  # row functions: the noise from each Brownian motion that is followed
    shocks: Floats  # for each branch, an increment of each of them, in standard deviations
    chances: Floats
    to_axes: int  # row function, or 0 if the coordinates are the states
    bounds: Floats
    looks: Floats  # for each axis and end, how far back extrapolation looks; 0 on a thin axis
    noisy: Ints  # the controls that enter the noise
    steered: Ints  # the axes whose slopes the law takes


class Scratch(NamedTuple):
    tile: Floats
    search: Floats
    paths: Floats
    weights: Floats
    cells: Ints
    lanes: Ints  # two rows: those still searching, and those beyond the box


def path_rows(flow: Flow) -> int:
    return 8 * (flow.states + flow.controls + 1)


def search_rows(flow: Flow) -> int:
    return 2 * flow.states + 3 * flow.controls + 5


@kernel
def follow(
    counters: Ints,
    stencils: Stencils,
    lattice: Lattice,
    law: Law,
    flow: Flow,
    fields: Floats,
    source: int,
    constants: Floats,
    given: Floats,
    task_size: int,
    scratch: Scratch,
) -> None:
    """From `fields[source]` at the step's end to `fields[1 - source]` at its start.

    `given` is empty, or the controls at each node.
    """
    phases, per_phase = 2 if len(stencils.crossed) else 1, -(-stencils.size // task_size)
    values, w = fields[source, stencils.margin :], scratch.tile[2 * flow.states + 3 :]
    while True:
        task = claim(counters, per_phase, per_phase * phases)
        if task < 0:
            return
        start = task % per_phase * task_size
        for first in range(start, min(start + task_size, stencils.size), LANES):
            if task // per_phase < phases - 1:
                store_slopes(stencils, fields, source, first)
                continue
            count = min(LANES, stencils.size - first)
            load_tile(stencils, fields, source, first, scratch.tile, constants[2])
            for j in range(len(given)):
                copy(given[j, first:], w[law.control_row + j], count)
            out = fields[1 - source, stencils.margin + first :]
            _best_outcome(
                lattice, law, flow, values, constants, not len(given), scratch, out, count
            )
        finish(counters)


@part
def _best_outcome(
    lattice: Lattice,
    law: Law,
    flow: Flow,
    values: Floats,
    constants: Floats,
    free: bool,
    scratch: Scratch,
    out: Floats,
    count: int,
) -> None:
    states, controls, lanes = flow.states, flow.controls, scratch.lanes[0]
    w, start = scratch.tile[2 * states + 3 :], scratch.search
    u, near = w[law.control_row :], start[states + controls :]
    far, totals = near[controls:], near[2 * controls :]
    share, bounds = totals[4], constants[0, law.first_bound :]
    free = free and controls > 0
    if free:
        minimise(law, w, constants[2], count)
    for row in range(states + controls):
        copy(w[row] if row < states else u[row - states], start[row], count)
    _outcome(lattice, flow, values, constants, start, scratch, w, free, out, count)
    if not free:
        return
    minimise(law, w, constants[4], count)
    copy(out, totals[0], count)
    if len(flow.noisy):  # branches reach further than the bend at the node can tell
        for j in flow.noisy:
            for n in range(count):
                near[j, n] = start[states + j, n]
                start[states + j, n] = bounds[j] + bounds[controls + j] - near[j, n]
        _outcome(lattice, flow, values, constants, start, scratch, w, False, share, count)
        for j in flow.noisy:
            copy(near[j], start[states + j], count)
        for n in range(count):
            out[n] = share[n] if flow.sign * share[n] < flow.sign * out[n] else out[n]
    fill(share, 0.0, count)
    for j in range(controls):
        largest = 0.0
        for n in range(count):
            largest = larger(abs(u[j, n]), largest)
        for n in range(count):
            share[n] += abs(u[j, n] - start[states + j, n]) > _SAME * largest
    active = 0  # only lanes whose two controls differ go on, packed together
    for n in range(count):
        lanes[active] = n
        active += share[n] > 0.0
    if active == 0:
        return
    for row in range(states):
        _pack(start[row], lanes, start[row], active)
    for j in range(controls):
        _pack(start[states + j], lanes, near[j], active)
        _pack(u[j], lanes, far[j], active)
    _pack(totals[0], lanes, totals[0], active)
    for trial in range(1, 4):
        if trial < 3:
            fill(share, 0.5 * trial, active)
        else:  # the vertex of the parabola through the three
            for n in range(active):
                bend = totals[0, n] - 2.0 * totals[1, n] + totals[2, n]
                vertex = 0.5 + 0.25 * (totals[0, n] - totals[2, n]) / bend
                share[n] = clip(vertex, -2.0, 3.0) if flow.sign * bend > 0.0 else 0.25
        for j in range(controls):
            lower, upper = bounds[j], bounds[controls + j]
            for n in range(active):
                between = near[j, n] + share[n] * (far[j, n] - near[j, n])
                start[states + j, n] = clip(between, lower, upper)
        total = totals[trial]
        _outcome(lattice, flow, values, constants, start, scratch, w, False, total, active)
        for n in range(active):
            if flow.sign * total[n] < flow.sign * out[lanes[n]]:
                out[lanes[n]] = total[n]


@part
def _pack(source: Floats, lanes: Ints, target: Floats, count: int) -> None:
    for n in range(count):
        target[n] = source[np.uint64(lanes[n])]


@part
def _outcome(
    lattice: Lattice,
    flow: Flow,
    values: Floats,
    constants: Floats,
    start: Floats,
    scratch: Scratch,
    w: Floats,
    look: bool,
    out: Floats,
    count: int,
) -> None:
    """The expected cost of the step plus the value at its end, from states and controls `start`.

    With `look`, the first branch's last states and slopes go into the law's block `w`.
    """
    states, size = flow.states, flow.states + flow.controls + 1
    middle, end, points = scratch.paths, scratch.paths[size:], scratch.paths[2 * size :]
    inner, work, found = scratch.paths[3 * size :], scratch.paths[4 * size :], points[states]
    for row in range(size - 1):
        copy(start[row], work[row] if row >= states else middle[row], count)
    fill(middle[states], 0.0, count)
    fill(out, 0.0, count)
    for row in range(states, size - 1):  # the box would hide where an infinite control leads
        for n in range(count):
            out[n] = out[n] if abs(start[row, n]) < np.inf else np.nan
    _drift(flow, constants, 0, 1 if len(flow.columns) else 2, middle, work, count)
    for branch in range(len(flow.chances)):
        for row in range(states + 1):
            copy(middle[row], end[row], count)
        if len(flow.columns):
            for motion in range(len(flow.columns)):
                shock = flow.shocks[branch, motion]
                _shake(flow, flow.columns[motion], shock, constants[2], end, work, count)
            _drift(flow, constants, 2, 1, end, work, count)
        if flow.to_axes:
            _stage(flow, end, end, 0.0, work, count)
            call(flow.to_axes, work, points, constants[4], count)
        else:
            for row in range(states):
                copy(end[row], points[row], count)
        slopes = look and branch == 0
        strays = _retreat(lattice, flow.looks, points, inner, count)
        locate(lattice, points, 1 * slopes, scratch.weights, scratch.cells, count)
        for k in range(-1, len(flow.steered) if slopes else 0):
            along, row = (-1, found) if k < 0 else (flow.steered[k], w[states + k])
            combine(lattice, values, along, -1, scratch.weights, scratch.cells, row, count)
            if k >= 0:
                fill(w[states + len(flow.steered) + k], 0.0, count)
        if slopes:
            _stage(flow, end, end, 0.0, w, count)
        if strays:
            _extrapolate(lattice, values, inner, scratch, found, count)
        chance, cost = flow.chances[branch], end[states]
        for n in range(count):
            out[n] += chance * (cost[n] + found[n])


@part
def _retreat(lattice: Lattice, looks: Floats, points: Floats, inner: Floats, count: int) -> bool:
    """Move points onto the box, and say whether any moved.

    `inner` gets a second point on the line by which each came back, and then the ratio of the
    distance outside to the distance inside. Why it is far in: see `tile._outward_slopes`.
    """
    axes, strays = len(looks), 0
    ratio = inner[axes]
    fill(ratio, 0.0, count)
    for axis in range(axes):
        size, start, y, excess = (
            lattice.layout[axis, 0],
            lattice.layout[axis, 2],
            points[axis],
            inner[axis],
        )
        lower, upper = lattice.nodes[start], lattice.nodes[start + size - 1]
        if looks[axis, 0] == 0.0:
            fill(excess, 0.0, count)
            continue
        below, above, most = -1.0 / looks[axis, 0], 1.0 / looks[axis, 1], upper - lower
        for n in range(count):
            kept = clip(y[n], lower, upper)
            excess[n], y[n] = clip(y[n] - kept, -most, most), kept
            ratio[n] = larger(excess[n] * (above if excess[n] > 0.0 else below), ratio[n])
            strays += excess[n] != 0.0
    for axis in range(axes if strays else 0):
        for n in range(count):
            inner[axis, n] = points[axis, n] - inner[axis, n] / ratio[n]
    return strays > 0


@part
def _extrapolate(
    lattice: Lattice, values: Floats, inner: Floats, scratch: Scratch, found: Floats, count: int
) -> None:
    axes, lanes, strays = len(lattice.layout), scratch.lanes[1], 0
    ratio = inner[axes]
    for n in range(count):
        lanes[strays] = n
        strays += ratio[n] > 0.0
    for axis in range(axes):
        _pack(inner[axis], lanes, inner[axis], strays)
    locate(lattice, inner, 0, scratch.weights, scratch.cells, strays)
    combine(lattice, values, -1, -1, scratch.weights, scratch.cells, inner[0], strays)
    for k in range(strays):
        found[lanes[k]] += ratio[lanes[k]] * (found[lanes[k]] - inner[0, k])


@part
def _stage(flow: Flow, x: Floats, change: Floats, scale: float, target: Floats, count: int) -> None:
    """Coefficients are only ever evaluated within the states' bounds."""
    for row in range(flow.states):
        lower, upper = flow.bounds[row, 0], flow.bounds[row, 1]
        here, by, there = x[row], change[row], target[row]
        for n in range(count):
            there[n] = clip(here[n] + scale * by[n], lower, upper)


@part
def _drift(
    flow: Flow, constants: Floats, first: int, halves: int, x: Floats, work: Floats, count: int
) -> None:
    """Classical Runge-Kutta over some halves of the step. The row after the states is the cost."""
    if not flow.motion:
        return
    size, length = flow.states + flow.controls + 1, 0.5 * halves * flow.step
    rates, total = work[size:], work[2 * size :]
    for stage in range(4):
        lead = (stage + 1) // 2
        _stage(flow, x, rates if stage else x, 0.5 * lead * length, work, count)
        call(flow.motion, work, rates, constants[first + lead * halves], count)
        weight = length / (3.0 if lead == 1 else 6.0)
        for row in range(flow.states + 1):
            rate, gathered, state = rates[row], total[row], x[row]
            if stage == 3:
                for n in range(count):
                    state[n] += gathered[n] + weight * rate[n]
            else:
                for n in range(count):
                    gathered[n] = (gathered[n] if stage else 0.0) + weight * rate[n]


@part
def _shake(
    flow: Flow, column: int, shock: float, constants: Floats, x: Floats, work: Floats, count: int
) -> None:
    """Platen's derivative-free step of weak order two for dx = g(x) dW."""
    size, root = flow.states + flow.controls + 1, np.sqrt(flow.step)
    here, up, down = work[size:], work[2 * size :], work[3 * size :]
    for side in range(3):
        _stage(flow, x, here if side else x, root * (side if side < 2 else -1), work, count)
        call(column, work, work[(side + 1) * size :], constants, count)
    linear, square = 0.25 * root * shock, 0.25 * root * (shock * shock - 1.0)
    for row in range(flow.states):
        for n in range(count):
            mean, tilt = up[row, n] + down[row, n] + 2.0 * here[row, n], up[row, n] - down[row, n]
            x[row, n] += linear * mean + square * tilt
