"""The first half of a scenario: the optimum, the value functions and the noiseless paths."""

import contextlib
import math
from dataclasses import dataclass, field
from typing import Any

import hjb
import proxy
from hjb import ComputationError, InputError, simulate
from hjb._internal.common import Progress, TooLarge, silent, without_noise
from hjb._internal.paths import Paths, constant_policy
from hjb._internal.solving import DEFAULT_TOLERANCE, check_horizon, checked_settings, solve_with
from proxy._internal import NoSlack, sweep_along_noise
from reduced_models import Model
from studies._comparison.judging import OFF, GapJudge, slack_of
from studies._comparison.policies import build
from studies._input.policies import PATHWISE, needs_optimum, rungs
from studies._numbers import with_error
from studies._results import Scenario, Solution
from studies._settings import Settings

NOISELESS_STEPS = 1_000
_NOISELESS_SAVES = 201
# A simulated cost this far (relative) under the sweep's is worth a restart; the sweep then decides.
_SUSPECT = 1e-4


@dataclass
class Solved:
    """All of a scenario that is not sampled. It holds nothing that cannot be written to files."""

    optimum: proxy.Optimum | None = None
    solutions: dict[str, Solution] = field(default_factory=dict)
    value_functions: dict[str, hjb.ValueFunction] = field(default_factory=dict)
    noiseless: dict[str, Paths] = field(default_factory=dict)
    foresight: Paths | None = None
    pde_costs: dict[str, tuple[float, float]] = field(default_factory=dict)  # with their errors
    slack: float | None = None
    no_slack: str = ""  # why hindsight gives none
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def value_bounds_gap(self) -> bool:
        """Whether the solution's value can stand in for hindsight: a reduction's cannot."""
        return self.no_slack not in ("", OFF) and self.solutions["hjb"].exact


def solve_scenario(scenario: Scenario, progress: Progress = silent) -> Solved:
    problem, settings, solved = scenario.model.problem, scenario.settings, Solved()
    if settings.work == "compare":
        check_horizon(problem)
        _solve_together(scenario, solved, progress)
    elif needs_optimum(scenario):
        solved.optimum = proxy.solve(problem, progress=progress)
    for name, reduction in rungs(scenario).items():
        if name != "hjb":
            solved.value_functions[name] = _solve_rung(scenario, name, solved.optimum, progress)
        value = solved.value_functions[name]
        solved.solutions[name] = _summary(value, reduction, scenario.model.is_exact(reduction))
        prefix = "" if name == "hjb" else f"{name}: "
        solved.warnings += [prefix + warning for warning in value.diagnostics.warnings]
    solved.warnings += solved.optimum.warnings if solved.optimum else []
    policies = build(scenario, solved.optimum, solved.value_functions)
    for name, policy in (policies | {"none": constant_policy(problem)}).items():
        solved.noiseless[name] = solved.noiseless.get(name) or noiseless_path(problem, policy)
    if "hjb" in solved.value_functions:
        progress("bounding the gap with hindsight", 0.0)
        try:
            solved.slack = slack_of(solved.value_functions["hjb"], policies, settings)
        except NoSlack as reason:
            solved.no_slack = str(reason)
    if settings.pde_costs:
        for name, policy in policies.items():
            cost = solve_policy(scenario.model, settings, policy, progress=progress)
            solved.pde_costs[name] = cost.initial_value, cost.error_estimate
            solved.warnings += [f"PDE cost of {name}: {text}" for text in cost.diagnostics.warnings]
    if PATHWISE in scenario.policies:
        progress("sweeping along noisy paths", 0.0)
        count, seed = settings.pathwise_paths, settings.seed
        solved.foresight = sweep_along_noise(problem, paths=count, seed=seed)
    return solved


def noiseless_path(problem: hjb.Problem, policy: Any, steps: int = NOISELESS_STEPS) -> Paths:
    quiet = without_noise(problem)
    return simulate(quiet, policy, paths=1, steps=steps, saves=_NOISELESS_SAVES)


def solve_model(
    model: Model,
    settings: Settings,
    optimum: proxy.Optimum | None = None,
    for_gap: bool = False,
    **options: Any,
) -> hjb.ValueFunction:
    """`hjb.solve` on a reduction, with advice if its grid does not fit in memory.

    With `for_gap`, and no tolerance or nodes given, it stops once the proxy's gap has settled.
    """
    check_horizon(model.problem)
    if optimum is None and options.get("policy") is None and model.problem.u:
        with contextlib.suppress(ComputationError, InputError):  # it is only a first guess here
            optimum = proxy.solve(model.problem)
    problem, nodes = model.reduce(settings.reduction, optimum), settings.nodes
    wishes = checked_settings(
        *(problem, settings.tol, settings.scheme, nodes[0] if nodes and len(nodes) == 1 else nodes),
        *(settings.steps, settings.monotone, settings.budget, options.pop("times", None)),
    )
    if optimum:
        options["rivals"] = [optimum.open_loop_policy()]
        if for_gap and settings.slack and aims_at_gap(settings, problem):
            options["judge"] = GapJudge.of(optimum, settings.seed)
    try:
        return solve_with(problem, wishes, **options)
    except TooLarge as error:
        if not error.needed or len(model.problem.states) == 1:
            raise
        try:
            advice = model.advice(error.needed)
        except (ComputationError, InputError):  # the ranking needs an optimum
            raise error from None
        raise TooLarge(f"{error}\n\n{advice}", error.needed) from None


def aims_at_gap(settings: Settings, solved: hjb.Problem) -> bool:
    """Whether the gap decides how far to refine, because the user has not.

    A model's own tolerance that is looser than usual only says that more is not worth the work.
    """
    demanding = (solved.file.solver.tol or math.inf) <= DEFAULT_TOLERANCE
    return not (settings.tol or settings.nodes or demanding)


def solve_policy(
    model: Model, settings: Settings, policy: Any, **options: Any
) -> hjb.ValueFunction:
    """A policy's expected cost from its linear PDE, on all the states: a policy may use any."""
    return solve_model(model, _for_reduction(model, settings, "full"), policy=policy, **options)


def _for_reduction(model: Model, settings: Settings, reduction: str) -> Settings:
    """Nodes and steps were chosen for one grid, and do not carry over to another."""
    same = reduction == (settings.reduction or model.default_reduction)
    changes = {} if same else {"reduction": reduction, "nodes": None, "steps": None}
    return settings.model_copy(update=changes)


def _solve_rung(
    scenario: Scenario, name: str, optimum: proxy.Optimum | None, progress: Progress
) -> hjb.ValueFunction:
    settings = _for_reduction(scenario.model, scenario.settings, rungs(scenario)[name])
    return solve_model(scenario.model, settings, optimum, for_gap=True, progress=progress)


def _solve_together(scenario: Scenario, solved: Solved, progress: Progress) -> None:
    """The sweep and the HJB equation, with the sweep restarted if the grid finds a better path."""
    problem = scenario.model.problem
    try:
        optimum = proxy.solve(problem, progress=progress)
    except ComputationError:
        if not scenario.model.is_exact(scenario.settings.reduction):
            raise  # the reduction may need the optimum
        optimum = None
    value = _solve_rung(scenario, "hjb", optimum, progress)
    path = noiseless_path(problem, value.policy())
    solved.noiseless["hjb"] = path
    guess = path.times, path.controls[:, :, 0].T
    if optimum is None:
        try:
            optimum = proxy.solve(problem, guess=guess, progress=progress)
        except ComputationError as failure:
            found = with_error(value.initial_value, value.error_estimate)
            raise ComputationError(
                f"there is no proxy to compare, since it needs an optimum without noise: {failure} "
                f"The HJB equation itself gives {found}; `hjb solve` writes that solution."
            ) from None
        solved.notes.append("The sweep converged only when started from the HJB path.")
    elif _is_beaten(optimum, path):
        better = _restart(optimum, guess, solved, progress)
        if better is not optimum and value.problem.signals.keys() - problem.signals.keys():
            value = _solve_rung(scenario, "hjb", better, progress)  # its closure used the old one
            del solved.noiseless["hjb"]
        optimum = better
    solved.optimum, solved.value_functions["hjb"] = optimum, value


def _is_beaten(optimum: proxy.Optimum, path: Paths) -> bool:
    """A path that is cut short, or free to break a constraint, is cheap for other reasons."""
    problem = optimum.problem
    if problem.endless or "constraints" in problem.extras:
        return False
    return problem.sign * (optimum.value - path.cost[-1, 0]) > _SUSPECT * abs(optimum.value)


def _restart(first: proxy.Optimum, guess: Any, solved: Solved, progress: Progress) -> proxy.Optimum:
    try:
        second = proxy.solve(first.problem, guess=guess, progress=progress)
    except ComputationError:
        solved.warnings.append(
            "Without noise the HJB policy beats the sweep's optimum, which may be only local, "
            "and a sweep from the HJB path did not converge. The proxy uses the first optimum."
        )
        return first
    doubt = 3 * (first.error_estimate + second.error_estimate) + 1e-6 * abs(first.value)
    if first.problem.sign * (first.value - second.value) <= doubt:
        return first
    solved.notes.append(
        f"The sweep's first optimum, {with_error(first.value, first.error_estimate)}, was only "
        f"local. Restarted from the HJB path it reached "
        f"{with_error(second.value, second.error_estimate)}, and the proxy uses that one."
    )
    return second


def _summary(value: hjb.ValueFunction, reduction: str, exact: bool) -> Solution:
    facts = value.diagnostics
    return Solution(
        reduction=reduction,
        exact=exact,
        value=float(value.initial_value),
        error_estimate=float(value.error_estimate),
        errors={part: float(error) for part, error in facts.errors.items()},
        scheme=facts.scheme,
        nodes=tuple(map(int, facts.nodes)),
        steps=int(facts.steps),
        stopped=facts.stopped,
        residual=float(facts.residual),
        seconds=dict(facts.seconds),
        memory=int(facts.memory),
        method=facts.method,
        choice=facts.choice,
    )
