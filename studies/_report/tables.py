"""The tables that only the report has."""

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator

from studies._figures.data import listed, resolution
from studies._figures.rule import Rule
from studies._figures.slices import sliced
from studies._numbers import number, setting, size, with_error
from studies._report.plan import Order
from studies._results import Comparison, StudyResult
from studies._text.tables import TextTable

_ARCS = {
    "upper": "at its upper bound",
    "lower": "at its lower bound",
    "interior": "between",
    "singular": "singular",
}
_MOST_ARCS = 5
_MOST_COLUMNS = 10


def optima(comparisons: list[Comparison]) -> TextTable:
    """The deterministic optima."""
    rows = [
        [c.label, with_error(c.optimum.value, c.optimum.error_estimate), _arcs(c)]
        for c in comparisons
        if c.optimum is not None
    ]
    return TextTable(["scenario", "optimal J", "controls (times are rounded)"], rows)


def _arcs(comparison: Comparison) -> str:
    assert comparison.optimum is not None
    described = []
    for control, arcs in comparison.optimum.arcs.items():
        *early, last = [f"{_ARCS[kind]} until {number(end)}" for _, end, kind in arcs]
        spans = [*early, last.partition(" until")[0] + (" after that" if early else " throughout")]
        summary = ", ".join(spans) if len(arcs) <= _MOST_ARCS else f"changes {len(early)} times"
        described.append(f"{control} {summary}")
    return "; ".join(described)


def rules(result: StudyResult, order: Order) -> list[TextTable]:
    """A figure of the HJB rule in round numbers, with a table for each control."""
    comparison = sliced(result, order.options["scenarios"])
    times = np.ravel(order.options.get("times", [])).tolist()
    rule, problem = Rule(comparison, order.options.get("x"), times), comparison.problem
    values, found = _round_values(rule), []
    for name in listed(order.options.get("show")) or problem.control_names:
        index, rows = problem.control_names.index(name), []
        for time in rule.times:
            controls = rule.controls("hjb", index, time, values)
            cells = ["–" if np.isnan(u) else number(u) for u in controls]
            rows.append([f"t = {number(time)} {problem.file.time_units}".strip(), *cells])
        found.append(TextTable([f"best {name} at {rule.state} =", *map(number, values)], rows))
    return found


def _round_values(rule: Rule) -> np.ndarray:
    low, high = rule.plane.spans[rule.state]
    if rule.logged:
        locator = LogLocator(subs=(1, 3) if high < 1e5 * low else (1,), numticks=_MOST_COLUMNS)
    else:
        whole = rule.plane.counts(rule.state)
        locator = MaxNLocator(_MOST_COLUMNS, steps=[1, 2, 5, 10], integer=whole)  # type: ignore[assignment]
    values = np.asarray(locator.tick_values(low, high))
    return values[(values >= low) & (values <= high)]


def solves(comparisons: list[Comparison]) -> TextTable:
    rows = [
        [
            c.label,
            solution.reduction,
            with_error(solution.value, solution.error_estimate),
            solution.method,
            "" if np.isnan(solution.residual) else number(solution.residual, 2),
            solution.stopped,
        ]
        for c in comparisons
        for solution in c.solutions.values()
    ]
    headings = ["scenario", "reduction", "value", "method", "residual", "stopped"]
    return TextTable(headings, rows)


def settings(comparisons: list[Comparison]) -> TextTable:
    rows = []
    for c in comparisons:
        run = {} if c.evaluation is None else c.evaluation.attrs
        counts = [f"{run[key]:,}" if run else "" for key in ("paths", "steps")]
        seed = str(c.scenario.settings.seed) if run else ""
        rows.append([c.name, setting(c.scenario.values), *counts, seed])
    return TextTable(["scenario", "values set", "paths", "path steps", "seed"], rows)


def ladder(comparison: Comparison) -> TextTable:
    """Each rung's solve, and beside its value what its policy costs on the full model."""
    rows = []
    for name, solution in sorted(comparison.solutions.items(), key=lambda rung: len(rung[1].nodes)):
        score = comparison.scores[name]
        gap = with_error(score.gap, score.gap_error)
        rows.append(
            [
                solution.reduction,
                with_error(solution.value, solution.error_estimate),
                with_error(score.cost, score.cost_error),
                "reference" if score.standing == "reference" else gap,
                resolution(solution),
                number(solution.seconds["solve"], 2),
                size(solution.memory),
            ]
        )
    headings = ["reduction", "value", "simulated", "gap to hjb", "grid", "seconds", "memory"]
    return TextTable(headings, rows)


def splits(comparisons: list[Comparison]) -> TextTable:
    """The parts of the proxy's gap, for each scenario with a ladder."""
    rows = [
        [
            c.label,
            split.best,
            with_error(split.gap, split.sampling),
            number(split.established),
            number(split.reduction, 2),
            number(split.grid, 2) + ("" if split.complete else ", and an unmeasured part"),
        ]
        for c in comparisons
        if (split := c.split) and len(c.solutions) > 1
    ]
    headings = ["scenario", "best policy", "gap ± sampling", "established", "reduction", "grid"]
    return TextTable(headings, rows)
