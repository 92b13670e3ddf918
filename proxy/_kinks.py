"""Where a problem is not smooth: jumps in time, and kinks in the states."""

import numpy as np

from hjb import Problem
from hjb._internal.common import Expr, Floats, remembered
from hjb._internal.symbols import KINKED, TIME, Step, evaluate


@remembered
def jump_times(problem: Problem) -> Floats:
    """The times at which a coefficient such as `step(t - 5)` jumps."""
    steps = set().union(*(e.atoms(Step) for e in (*problem.drift, problem.running)))
    known, jumps = set(problem.constant_symbols), [np.empty(0)]
    scan = np.linspace(0.0, problem.horizon, 4097)
    for argument in (step.args[0] for step in steps):
        if argument.free_symbols <= known and argument.free_symbols & {TIME}:
            above = evaluate(problem, [argument], scan, problem.initial)[0] > 0
            (cells,) = np.nonzero(above[1:] != above[:-1])
            early, late = scan[cells], scan[cells + 1]
            for _ in range(48):
                middle = (early + late) / 2
                now = evaluate(problem, [argument], middle, problem.initial)[0] > 0
                early, late = np.where(now == above[cells], (middle, late), (early, middle))
            jumps.append(late)
    shares = np.unique(np.round(np.concatenate(jumps) / problem.horizon, 14))
    return problem.horizon * shares[(shares > 1e-9) & (shares < 1 - 1e-9)]


def ridden_kink(problem: Problem, times: Floats, states: Floats) -> Expr | None:
    """A kink that the path runs along or ends on, rather than crosses, if there is one."""
    running = _state_kinks(problem, [*problem.drift, problem.running])
    terminal = _state_kinks(problem, [problem.terminal])
    for kink in running + terminal:
        argument = kink.args[0] - sum(kink.args[1:])
        distance = abs(evaluate(problem, [argument], times, states)[0])
        if kink in running and np.mean(distance < 1e-4 * distance.max()) > 0.01:
            return kink
        if kink in terminal and distance[-1] < 1e-4 * distance.max():
            return kink
    return None


@remembered
def _state_kinks(problem: Problem, expressions: list[Expr]) -> list[Expr]:
    kinks = set().union(*(expression.atoms(*KINKED) for expression in expressions))
    return sorted((k for k in kinks if k.has(*problem.x) and not k.has(*problem.u)), key=str)
