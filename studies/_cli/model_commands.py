"""`hjb solve`, `hjb pontryagin` and `hjb show`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

import hjb
import proxy
from hjb import InputError, Problem
from hjb._internal.common import Floats, Progress, located, unknown
from reduced_models import Model
from studies._cli import parsing, terminal
from studies._comparison.policies import build
from studies._comparison.solving import solve_model, solve_policy
from studies._input.policies import BUILT_IN, needs_optimum
from studies._numbers import counted, heading, setting, with_error
from studies._running.kernels import compiled_ahead
from studies._settings import PolicyTable, Settings
from studies._text.display import Block
from studies._text.tables import TextTable


def solve(
    source: str,
    settings: Settings,
    at: list[str],
    policy: list[str],
    out: Path | None,
    as_json: bool,
) -> None:
    model = parsing.model(source, settings.set)
    points = [_point(model.problem, text) for text in at]
    parsing.check_target(out)
    work = model, settings.model_copy(update={"slack": False})
    with terminal.progress_bar() as bar, compiled_ahead([work]):
        if policy:
            chosen = _policy(model, settings, policy, bar)
            value = solve_policy(model, settings, chosen, at=points, progress=bar)
        else:
            chosen, value = None, solve_model(model, settings, at=points, progress=bar)
        if out:
            value.to_netcdf(out)
    facts = asdict(value.diagnostics)
    errors = [value.error_estimate, *facts.pop("point_errors")]
    first, *others = (
        _report_at(model.problem, value, point, error, chosen)
        for point, error in zip([{}, *points], errors, strict=True)
    )
    terminal.warn(facts["warnings"])
    reduction = "full" if policy else settings.reduction or model.default_reduction
    if as_json:
        del first["state"]
        how = {"points": others, "reduction": reduction, "method": value.diagnostics.method}
        terminal.print_json(first | how | facts)
    else:
        blocks = [_points_table([first, *others]), *_on_solve(model, value, reduction)]
        terminal.print_blocks(heading(model.problem.name, settings.set), blocks)


def _point(problem: Problem, text: str) -> dict[str, float]:
    point = parsing.point(text)
    for name in point:
        if name not in problem.state_names:
            raise InputError(f"--at: {unknown('state', name, problem.state_names)}")
    return point


def _policy(model: Model, settings: Settings, texts: list[str], progress: Progress) -> Any:
    """The policy that --policy names or spells out."""
    from studies._input.study_file import make_scenario

    if settings.reduction not in (None, "full"):
        raise InputError("--policy solves in all the states. Leave out --reduction.")
    name, definitions = texts[0], {}
    if len(texts) > 1 or "=" in name:
        table = PolicyTable(controls=dict(parsing.assignments("--policy", texts)))
        name, definitions = "own", {"own": table}
    elif name not in BUILT_IN[1:]:
        error = unknown("policy", name, BUILT_IN[1:])
        raise InputError(f"--policy: {error} Or give CONTROL=EXPRESSION.")
    scenario = make_scenario(
        model, Settings(work="simulate", policies=[name]), definitions, name=""
    )
    needed = needs_optimum(scenario)
    optimum = proxy.solve(model.problem, progress=progress) if needed else None
    return build(scenario, optimum, {})[name]


def _report_at(
    problem: Problem, value: hjb.ValueFunction, point: dict[str, float], error: float, policy: Any
) -> dict[str, Any]:
    state = dict(zip(problem.state_names, problem.initial.tolist(), strict=True)) | point
    x = np.array(list(state.values()))
    with located("--at"):
        control = policy(0.0, x[:, None]) if policy else value.control(0.0, x)
        return {
            "state": point,
            "value": float(value.value(0.0, x) if point else value.initial_value),
            "error_estimate": float(error),
            "control": _by_name(problem, control),
        }


def _by_name(problem: Problem, control: Floats) -> dict[str, float]:
    return dict(zip(problem.control_names, np.ravel(control).tolist(), strict=True))


def _points_table(reports: list[dict[str, Any]]) -> TextTable:
    rows = [
        [
            setting(report["state"]) or "the initial state",
            with_error(report["value"], report["error_estimate"]),
            *(f"{control:.6g}" for control in report["control"].values()),
        ]
        if np.isfinite(report["value"])
        else [setting(report["state"]), "infeasible"]
        for report in reports
    ]
    return TextTable(["at t = 0", "value", *reports[0]["control"]], rows)


def _on_solve(model: Model, value: hjb.ValueFunction, reduction: str) -> list[Block]:
    facts = value.diagnostics
    blocks: list[Block] = [
        facts.choice or f"Solved by {facts.method}.",
        f"It took {facts.seconds['solve']:.1f} s, and {facts.seconds['compile']:.1f} s to compile.",
    ]
    blocks += [
        f"One more unit of room in {name!r} would gain about {price:.4g} (no error estimate)."
        for name, price in facts.multipliers.items()
    ]
    if model.problem.controls:
        blocks.append("Controls have no error estimate of their own.")
    if not model.is_exact(reduction):
        blocks.append(
            f"This is the reduction {reduction!r}, whose own error is not in the estimate: "
            "`hjb compare` scores its policy on the full model."
        )
    return blocks


def pontryagin(source: str, settings: Settings, out: Path | None, as_json: bool) -> None:
    problem = parsing.model(source, settings.set).problem
    parsing.check_target(out)
    accuracy = {"tol": settings.tol} if settings.tol else {}
    with terminal.progress_bar() as bar:
        optimum = proxy.solve(problem, progress=bar, **accuracy)  # type: ignore[arg-type]
    if out:
        from studies._files import datasets

        datasets.write(optimum.to_xarray(), out, problem)
    terminal.warn(optimum.warnings)
    if as_json:
        terminal.print_json(_optimum_record(problem, optimum))
    else:
        terminal.print_blocks(heading(problem.name, settings.set), _on_optimum(problem, optimum))


def _optimum_record(problem: Problem, optimum: proxy.Optimum) -> dict[str, Any]:
    keys = ["value", "error_estimate", "converged", "iterations"]
    keys += ["shadow_prices", "shadow_price_errors", "exit"]
    steady = optimum.steady_state
    return {key: getattr(optimum, key) for key in keys} | {
        "control": _by_name(problem, optimum.controls[:, 0]),
        "arcs": {name: [arc._asdict() for arc in each] for name, each in optimum.arcs.items()},
        "exit_time": float(optimum.times[-1]) if optimum.exit else None,
        "steady_state": None
        if steady is None
        else dict(zip(problem.state_names, steady.tolist(), strict=True)),
        "warnings": optimum.warnings,
    }


def _on_optimum(problem: Problem, optimum: proxy.Optimum) -> list[Block]:
    record = _optimum_record(problem, optimum)
    blocks: list[Block] = [
        f"Without noise the optimum is {with_error(optimum.value, optimum.error_estimate)}"
        f", after {counted(optimum.iterations, 'sweep')}."
    ]
    if optimum.exit:
        blocks.append(f"It takes the exit {optimum.exit!r} at t = {record['exit_time']:.5g}.")
    if steady := record["steady_state"]:
        place = ", ".join(f"{name} = {x:.4g}" for name, x in steady.items())
        blocks.append(f"It settles at {place} (no error estimate).")
    if optimum.shadow_prices:
        rows = [
            [name, with_error(price, optimum.shadow_price_errors[name])]
            for name, price in optimum.shadow_prices.items()
        ]
        blocks.append(TextTable(["constraint", "gain from one more unit of room"], rows))
    rows = [
        [
            name,
            f"{record['control'][name]:.6g}",
            "; ".join(f"{k} from {a:.4g} to {b:.4g}" for a, b, k in arcs),
        ]
        for name, arcs in optimum.arcs.items()
    ]
    if rows:
        blocks += [
            TextTable(["control", "at t = 0", "arcs"], rows),
            "Controls and times have no error estimate of their own. A sweep can find an optimum "
            "that is only local: `hjb compare` checks it against the HJB equation.",
        ]
    return blocks


def show(source: str, settings: Settings, latex: bool, as_json: bool) -> None:
    from studies._show import describe

    model = parsing.model(source, settings.set)
    text = describe(model, latex)
    if as_json:
        terminal.print_json({"name": model.problem.name, "latex" if latex else "text": text})
    else:
        terminal.say(text)
