"""For a model too large for a grid: the states its optimal control is least sensitive to."""

import json
from dataclasses import dataclass

import numpy as np

import proxy
from hjb import ComputationError, InputError, Problem, load_problem
from hjb._internal.common import document_of
from reduced_models._events import as_written
from reduced_models._relevance import irrelevant_states

MOST_KEPT = 4
_SHIFT = 0.1  # of the largest size that a state reaches on the deterministic path


@dataclass(frozen=True, order=True)
class Sensitivity:
    control: float  # root-mean-square change in the optimal control, as a share of its span
    cost: float  # change in the optimal cost; it breaks ties where the control does not move
    name: str


def advise(problem: Problem, needed_bytes: float, taken: list[str]) -> str:
    opening = f"A grid for {problem.name!r} would need {_size(needed_bytes)} of memory."
    idle = irrelevant_states(problem)
    relevant = [name for name in problem.state_names if name not in idle]
    if len(relevant) == 1:
        return f"{opening} Use fewer nodes."
    if problem.extras or as_written(problem) is not problem:  # the ranking is for priced closures
        return f"{opening} Use fewer nodes, or add a [reductions] table that keeps fewer states."
    try:
        ranking = rank_states(problem, relevant)
    except (ComputationError, InputError) as error:
        return (
            f"{opening} Use fewer nodes, or add a [reductions] table that keeps fewer states. "
            f"They could not be ranked, because the deterministic optimum was not found: {error}"
        )
    count = min(MOST_KEPT, len(relevant) - 1)
    name = f"{count}d"
    while name in taken:
        name += "-suggested"
    kept = {entry.name for entry in ranking[-count:]}
    width = max(map(len, problem.state_names))
    noisy = {s.name for i, s in enumerate(problem.states) if any(g[i] for g in problem.noise)}
    lines = [
        f"{opening} Use fewer nodes, or paste the table below at the end of the problem file "
        f"and choose it with --reduction {name}. The present choices are {', '.join(taken)}.",
        "",
        "# How far the deterministic optimal control moves (root mean square, as a share of its",
        f"# span) when a state starts {_SHIFT:.0%} of its peak away. Least sensitive first. These",
        "# are rough figures with no error estimate; `hjb compare` measures the reduction.",
        *(f"#   {state:<{width}}  affects nothing" for state in idle),
        *(
            f"#   {entry.name:<{width}}  {entry.control:.1e}" + "  (noisy)" * (entry.name in noisy)
            for entry in ranking
        ),
        f"[reductions.{name}]",
        f"keep = {_list([state for state in relevant if state in kept])}",
        f"priced = {_list([state for state in relevant if state not in kept])}",
    ]
    return "\n".join(lines)


def rank_states(problem: Problem, names: list[str]) -> list[Sensitivity]:
    """Solve the deterministic problem again with each state displaced. Least sensitive first."""
    optimum = proxy.solve(problem)
    times = np.linspace(0, problem.horizon, 2001)
    before = optimum.control(times)
    widths = np.diff(problem.control_bounds)[:, 0]
    spans = np.where(np.isfinite(widths), widths, abs(before).max(axis=1))[:, None]
    ranking = []
    for name in names:
        moved = proxy.solve(_displaced(optimum, name), guess=(optimum.times, optimum.controls))
        change = (moved.control(times) - before) / np.where(spans > 0, spans, 1.0)
        size = float(np.sqrt(np.square(change).sum(axis=0).mean()))
        # Below the sweep's own accuracy, a change is noise and must not decide the order.
        ranking.append(Sensitivity(round(size, 6), abs(moved.value - optimum.value), name))
    return sorted(ranking)


def _displaced(optimum: proxy.Optimum, name: str) -> Problem:
    problem = optimum.problem
    row = problem.state_names.index(name)
    start, (lower, upper) = problem.initial[row], problem.state_bounds[row]
    shift = _SHIFT * (abs(optimum.states[row]).max() or 1.0)
    moved = start + shift if start + shift <= upper else max(start - shift, lower)
    document = document_of(problem)
    document["states"][name] |= {"initial": float(moved), "range": None}
    return load_problem(document)


def _list(names: list[str]) -> str:
    return json.dumps(names, ensure_ascii=False)


def _size(count: float) -> str:
    for unit, size in (("PB", 1e15), ("TB", 1e12), ("GB", 1e9)):
        if count >= size:
            return f"{count / size:.3g} {unit}"
    return f"{count / 1e6:.3g} MB"
