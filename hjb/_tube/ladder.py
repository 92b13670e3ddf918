"""The tube as a ladder of degrees. Each fit must prove itself on paths before it is kept."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from hjb._errors import ComputationError
from hjb._input.document import document_of
from hjb._input.problem_file import load_problem
from hjb._ladder.flights import drift_steps
from hjb._ladder.ladder import ALLOWANCE, HOPELESS, Ladder, Request
from hjb._memory import memory_limit
from hjb._paths.policies import Policy, constant_policy
from hjb._paths.step_choice import MOST_STEPS, lean_mesh
from hjb._polynomials import term_count
from hjb._problem import Problem, extras_in_words
from hjb._schemes.finiteness import typical_controls
from hjb._tube import opening, work
from hjb._tube.flight import Flight
from hjb._tube.march import NARROW, USUAL, WIDE, Rung
from hjb._tube.trials import Trials, gain, sampling_error
from hjb._types import Floats
from hjb._value.diagnostics import Diagnostics
from hjb._value.fitted import Fitted
from hjb._value.function import ValueFunction
from hjb._value.view import View
from hjb._warnings import Caveat, Kind

_BENDS = (1.0, 0.1, 0.0)  # the coordinates that are tried: see `Rung.bend`
_PATHS = 2048
_FLIGHT_BYTES = 2e8  # a long mesh gets fewer paths
_POINTS_PER_TERM = 12  # of a slope's polynomial
_MOST_DEGREE = 8
_PATIENCE = 3  # climbs in a row that may fail to raise the degree
_USUAL_STEPS = 200  # before the paths' rates are known
_SAFETY = 1.25


@dataclass(frozen=True)
class _Kept:
    rung: Rung
    field: Fitted
    flight: Flight  # under its policy
    missed: Floats  # at each start, the simulated cost less the fit's value


class TubeLadder(Ladder):
    schemes = ("tube",)
    follows_paths = True

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._steps = request.settings.steps or _USUAL_STEPS
        self._trials: Trials
        self._best: _Kept | None = None
        self._gained = math.inf  # by the last rung that was kept
        self._failures = 0
        self._step_error = np.zeros(request.starts.shape[1])

    def obstacle(self) -> str | None:
        request, settings = self.request, self.request.settings
        if extras := extras_in_words(request.problem):
            return f"the scheme tube cannot serve a problem with {extras}."
        if request.policy:
            return "the scheme tube cannot cost a Python function. Give expressions, or use a grid."
        if settings.nodes or settings.monotone:
            return "the scheme tube has no nodes and no monotone form. Leave those settings out."
        if (needed := drift_steps(request.problem, request.starts)) > MOST_STEPS:
            return f"the drift needs {needed:.2g} steps over this horizon. Shorten it."
        if self._memory(self._next_rungs()[0]) > memory_limit():
            return f"a tube of {self._steps:,} steps does not fit in memory. Take fewer steps."
        if self.next_cost() > HOPELESS * max(request.meter.allowance, ALLOWANCE):
            return f"a tube of {self._steps:,} steps would take hours. Take fewer steps."
        return None

    def next_cost(self) -> float:
        """Other coordinates are tried only as far as the budget allows."""
        problem, steps, rung = self.request.problem, self._steps, self._next_rungs()[0]
        flight = work.flight_work(problem, steps, rung.degree, self._paths)
        tries = 1 if self._best else 2
        return tries * (work.march_work(problem, steps, rung) + flight) + flight

    def climb(self) -> None:
        # BLAS sums in another order on more threads, and ours are busy already.
        with threadpool_limits(1, "blas"):
            if self._best is None:
                self._open()
            if self._best and self.request.meter.affords(self.next_cost()):
                self._try_rungs(self._best)

    def sharpen(self) -> bool:
        old, coarse = self._best, self._trials
        assert old
        problem, steps = coarse.problem, 2 * self._steps
        flight_work = work.flight_work(problem, steps, old.rung.degree, self._paths)
        cost = work.march_work(problem, steps, old.rung) + 3 * flight_work
        if self.request.settings.steps or not self.request.meter.affords(cost):
            return False
        if 2 * self._memory(old.rung) > memory_limit():
            return False
        self._trials, self._steps = Trials(self.request, problem, coarse.mesh.halved()), steps
        with threadpool_limits(1, "blas"), contextlib.suppress(ComputationError):
            before = self._flown(old.rung, old.field)
            field = self._trials.fit(before.flight, old.rung)
            if field is not None and not self._is_absurd(field, before):
                gained, doubt = gain(before.flight, self._flown(old.rung, field, old.field).flight)
                if gained >= -doubt:
                    self._best = self._flown(old.rung, field)
                    return True
        self._trials, self._steps = coarse, coarse.mesh.steps
        return False

    def settled(self) -> str | None:
        if self._best is None:
            return None
        if np.all(self._error() <= self._allowed()):
            return "tolerance"
        if self._failures >= _PATIENCE:
            return "degree"
        return "memory" if self._memory(self._next_rungs()[0]) > memory_limit() else None

    def draft(self) -> ValueFunction:
        return self._result("budget", math.nan, math.nan)

    def finish(self, stopped: str) -> ValueFunction:
        assert self._best
        field, flight, problem = self._best.field, self._best.flight, self._trials.problem
        if not problem.noise:
            self._step_error = self._trials.step_error(field, flight)
        cost, error = flight.costs[0].mean(), self._error()[0]
        if not error <= max(abs(flight.costs[0]).mean(), abs(self._trials.values(field)[0]) / 2):
            remedy = "Raise the budget, or use" if stopped == "budget" else "Use"
            raise ComputationError(
                f"the tube's value does not converge: the fit gives "
                f"{problem.sign * self._trials.values(field)[0]:.4g} and its policy "
                f"{problem.sign * cost:.4g}. {remedy} a grid, on a reduction if there are many "
                "states."
            )
        view, outside, sizes = View(field, problem), np.False_, []
        for k in np.unique(np.linspace(1, len(field.times) - 2, 24).astype(int)):
            t, x, u = float(field.times[k]), flight.states[k], flight.controls[k]
            outside = outside | ~field.contains(x, t)
            sizes.append(np.nanmean(abs(view.residual(t, x[:, :256], u[:, :256]))))
        return self._result(stopped, problem.horizon * float(np.mean(sizes)), float(outside.mean()))

    @property
    def _paths(self) -> int:
        problem = self.request.problem
        fitting = _FLIGHT_BYTES / (8 * self._steps * (len(problem.x) + len(problem.u)))
        return int(np.clip(fitting, opening.PATHS, _PATHS))

    def _memory(self, rung: Rung) -> int:
        return work.memory(self.request.problem, self._steps, rung, self._paths)

    def _next_rungs(self) -> list[Rung]:
        """A higher degree; if that fails, the same on other clouds; then only more points."""
        best = self._best.rung if self._best else opening.RUNGS[0]
        stay = self._failures == _PATIENCE - 1 or best.degree == _MOST_DEGREE
        degree, spread = best.degree + (not stay), WIDE if self._failures == 1 else best.spread
        least = _POINTS_PER_TERM * term_count(len(self.request.problem.x), degree - 1)
        points = max(least, _PATHS, 3 * best.points if stay else best.points)
        bends = sorted(_BENDS, key=lambda bend: best.degree > 2 and bend != best.bend)
        choosing = not stay and (best.degree <= 2 or self._failures > 0)
        rungs = [Rung(degree, points, bend, spread) for bend in bends[: None if choosing else 1]]
        if self._failures == 1:
            rungs.append(
                Rung(degree, points, best.bend, USUAL if best.spread == NARROW else NARROW)
            )
        return rungs

    def _open(self) -> None:
        request, problem = self.request, _on_its_states(self.request.problem)
        constants = (constant_policy(problem, u) for u in typical_controls(problem)[::-1])
        flown: list[tuple[Trials, Flight]] = []
        for policy in request.rivals[:1] or constants:
            with contextlib.suppress(ComputationError):
                flown.append(self._first_flight(problem, policy))
        if not flown:
            raise ComputationError(
                "paths blow up under every first policy, so the tube has none to follow. Bound "
                "the states, or shorten the horizon."
            )
        self._trials, flight = min(flown, key=lambda pair: pair[1].costs.mean())
        self._steps = self._trials.mesh.steps
        if reason := self.obstacle():
            raise ComputationError(reason)
        self._best = self._flown(*opening.first_fit(self._trials, flight))

    def _first_flight(self, problem: Problem, policy: Policy) -> tuple[Trials, Flight]:
        mesh = lean_mesh(problem, policy, self.request.settings.steps or 0)
        trials = Trials(self.request, problem, mesh)
        return trials, trials.fly(policy, 1, opening.PATHS)

    def _flown(self, rung: Rung, field: Fitted, guide: Fitted | None = None) -> _Kept:
        trials = self._trials
        flight = trials.fly(trials.policy(field), rung.degree, self._paths, guide or field)
        return _Kept(rung, field, flight, flight.costs.mean(axis=1) - trials.values(field))

    def _try_rungs(self, old: _Kept) -> None:
        """All fly with the old fit as their guide, so that their costs differ by policy alone."""
        best, rungs = old, self._next_rungs()
        for number, rung in enumerate(rungs):
            chosen = old.rung.degree > 2 and best is not old  # coordinates that work are kept
            if chosen or (number and not self.request.meter.affords(self.next_cost())):
                break
            field = self._trials.fit(old.flight, rung)
            if field is None or self._is_absurd(field, old):
                continue
            with contextlib.suppress(ComputationError), np.errstate(all="ignore"):
                if _improves(new := self._flown(rung, field, old.field), best):
                    best = new
        gained, doubt = gain(old.flight, best.flight)
        closer = abs(best.missed).max() < abs(old.missed).max() / 2
        higher = best.rung.degree > old.rung.degree
        self._failures = 0 if higher and (gained > doubt or closer) else self._failures + 1
        if best is not old:
            self._gained = abs(gained) / 2 + doubt  # a degree removes two thirds, or more
            self._best = self._flown(best.rung, best.field)

    def _is_absurd(self, field: Fitted, old: _Kept) -> bool:
        """Whether a fit has blown up so plainly that it is not worth a flight."""
        costs = old.flight.costs
        missed = abs(self._trials.values(field) - costs.mean(axis=1))
        return not np.all(missed <= abs(costs).mean(axis=1) / 2 + 10 * abs(old.missed))

    def _errors(self) -> dict[str, Floats]:
        """At each start. The fit's own miss counts in full, although the level is corrected."""
        assert self._best
        missed, costs = abs(self._best.missed), self._best.flight.costs
        unfinished = self._gained if math.isfinite(self._gained) else 2 * missed
        return {
            "grid": _SAFETY * (missed + unfinished + self._step_error),
            "box": np.zeros_like(missed),
            "sampling": sampling_error(costs),
        }

    def _error(self) -> Floats:
        return np.sum(list(self._errors().values()), axis=0)

    def _allowed(self) -> Floats:
        assert self._best
        return self.request.settings.tol * abs(self._best.flight.costs).mean(axis=1)

    def _result(self, stopped: str, residual: float, share_outside: float) -> ValueFunction:
        assert self._best
        best, problem, errors = self._best, self._trials.problem, self._errors()
        field, total = best.field, self._error()
        # The simulation is of second order in the step, and the fit's noise only of first.
        coefficients = field.coefficients.copy()
        coefficients[:, 0] += problem.sign * best.missed[0] * (1 - field.times / problem.horizon)
        diagnostics = Diagnostics(
            scheme="tube",
            monotone=False,
            nodes=(best.rung.points,),
            steps=len(field.times) - 1,
            errors={part: float(error[0]) for part, error in errors.items()},
            point_errors=(total + abs(best.missed[0]))[1:].tolist(),
            stopped=stopped,
            residual=residual,
            share_outside=share_outside,
            seconds={},
            memory=self._memory(best.rung),
            warnings=self._warnings(stopped, total),
            degree=field.degree,
        )
        levelled = Fitted(field.times, field.degree, field.frames, coefficients, field.paths)
        return ValueFunction(problem, levelled, diagnostics)

    def _warnings(self, stopped: str, error: Floats) -> list[str]:
        tol = self.request.settings.tol
        reached = float(np.max(error / (self._allowed() + 1e-300))) * tol
        remedies = {
            "budget": ("the next degree would exceed the budget. Raise the budget.", "budget"),
            "memory": ("the next degree would not fit in memory. Take fewer steps.", "steps"),
            "degree": (f"higher degrees do no better. More than {self._steps} steps may.", "steps"),
        }
        if stopped not in remedies or reached <= tol:
            return []
        remedy, setting = remedies[stopped]
        text = f"The tube's relative error is about {reached:.1e}, above the tolerance of {tol:g}"
        return [Caveat(f"{text}: {remedy}", Kind.ACCURACY, setting)]


def _improves(new: _Kept, old: _Kept) -> bool:
    """A better policy wins. Between two that cannot be told apart, the truer value does."""
    gained, doubt = gain(old.flight, new.flight)
    missed, allowed = abs(new.missed).max(), abs(old.missed).max()
    allowed += sampling_error(old.flight.costs).max()
    if gained > doubt:
        return bool(missed <= 10 * allowed + gained + 0.01 * abs(old.flight.costs).mean())
    if new.rung.degree == old.rung.degree and new.rung.points == old.rung.points:
        allowed = abs(old.missed).max() / 3  # the coordinates that were tried first are the safer
    return bool(gained >= -doubt and missed <= allowed)


def _on_its_states(problem: Problem) -> Problem:
    if not problem.has_own_axes:
        return problem
    return load_problem(document_of(problem) | {"axes": {}})
