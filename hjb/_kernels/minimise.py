"""The control that minimises the Hamiltonian, in every lane of a block.

With upwinding, a drift f meets the slope p + s where it is positive and p - s where it is not, so
the Hamiltonian holds f * p + |f| * s. That s is called the spread.
"""

from typing import NamedTuple

from hjb._compile.jit import kernel, part
from hjb._compile.linking import run_at
from hjb._compile.rows import LANES, copy
from hjb._types import Floats, Ints


class Law(NamedTuple):
    """How to minimise. The block's rows are states, slopes, spreads, bends, controls, scratch."""

    method: int  # the address of a kernel that takes the same arguments as `minimise`
    coupled: bool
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
def minimise(law: Law, w: Floats, constants: Floats, count: int) -> None:
    if law.controls:
        run_at(law.method, (law, w, constants, count))


@part
def keep_better(value: Floats, least: Floats, trial: Floats, kept: Floats, count: int) -> None:
    for n in range(count):
        kept[n] = trial[n] if value[n] < least[n] else kept[n]
