"""Steps of the three-stage strong-stability-preserving Runge-Kutta method, backward in time."""

from hjb._compile.jit import kernel, larger
from hjb._compile.rows import LANES, call, copy
from hjb._compile.threads import claim, finish
from hjb._kernels.differences import METRIC, WALL, Stencils
from hjb._kernels.minimise import Law, minimise
from hjb._kernels.tile import load_table, load_tile, store_slopes
from hjb._types import Floats, Ints

STAGE_TIMES = (0.0, 1.0, 0.5)  # as shares of the step
_KEPT = (0.0, 0.75, 1.0 / 3.0)  # each stage's weight on the values that the step began with


@kernel
def runge_kutta(
    counters: Ints,
    stencils: Stencils,
    law: Law,
    hamiltonian: int,
    fields: Floats,
    constants: Floats,
    given: Floats,
    step: float,
    task_size: int,
    w: Floats,
) -> None:
    """Advance `fields[0]` by one stage for each row of `constants`.

    `given` is empty, or the controls at each stage and node.
    """
    rows, phases = stencils.rows, 2 if len(stencils.crossed) else 1
    per_phase = -(-stencils.size // task_size)
    lanes, results, fastest = w[rows.law :], w[rows.results :], w[rows.fastest]
    while True:
        task = claim(counters, per_phase, per_phase * phases * len(constants))
        if task < 0:
            return
        stage, phase = divmod(task // per_phase, phases)
        source, start, now = stage % 3, task % per_phase * task_size, constants[stage]
        for first in range(start, min(start + task_size, stencils.size), LANES):
            if phase < phases - 1:
                store_slopes(stencils, fields, source, first)
                continue
            count, at = min(LANES, stencils.size - first), stencils.margin + first
            load_tile(stencils, fields, source, first, w, now)
            if len(given):
                for j in range(law.controls):
                    copy(given[stage, j, first:], lanes[law.control_row + j], count)
            else:
                minimise(law, lanes, now, count)
            if source == 2:  # one look at the rates in each step is enough
                load_table(stencils, METRIC, first, w[rows.metrics :])
            if stencils.gated:
                load_table(stencils, WALL, first, w[rows.walls :])
            call(hamiltonian, w[rows.metrics :], results, now, count)
            change, rate, kept = results[0], results[1], _KEPT[source]
            began, latest, target = (
                fields[0, at:],
                fields[source, at:],
                fields[(source + 1) % 3, at:],
            )
            if source < 2:
                for n in range(count):
                    target[n] = kept * began[n] + (1.0 - kept) * (latest[n] + step * change[n])
            else:
                for n in range(count):
                    began[n] = kept * began[n] + (1.0 - kept) * (latest[n] + step * change[n])
                    fastest[n] = larger(rate[n], fastest[n])
        finish(counters)
