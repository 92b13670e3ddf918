"""The best of several starts, then meshes refined where the error arises."""

import math
from dataclasses import replace

import numpy as np

from hjb import ComputationError, Problem
from hjb._internal.common import Caveat, Floats, Kind, Progress
from hjb._internal.paths import divided
from hjb._internal.symbols import breakpoints
from proxy._direct.course import Course
from proxy._direct.model import Model, model_of
from proxy._direct.program import Runaway, optimise
from proxy._direct.result import to_optimum
from proxy._direct.starts import first_courses
from proxy._failures import NoOptimum
from proxy._optimum import Optimum
from proxy._starts import Guess

_ROUNDS = 12
_PATIENCE = 3  # rounds in a row that fail to halve the error
_MOST_INTERVALS = 1500
_ROUGH = 1e-6  # the tolerance at which starts are ranked
_RIVAL = 0.02  # of the cost: a start that ends this near the best may win on a finer mesh
_TOLERABLE = 1e-4  # of the cost: short of `tol`, an error below this is returned with a warning
_RUNAWAY = 1e3  # the growth of a control in each of two solves that shows it to have no limit
_LONGEST = 3  # doublings of the length at which an endless path is cut
_STIFFEST = 1e8


def collocate(problem: Problem, tol: float, guess: Guess | None, progress: Progress) -> Optimum:
    model = model_of(problem)
    try:
        starts = _best_starts(model, guess)
        found, failure = [], None
        for done, start in enumerate(starts):
            progress("deterministic optimum", 0.5 + 0.4 * done / len(starts))
            try:
                found.append(_Refinement(model, start, tol).run())
            except ComputationError as error:
                failure = failure or error
    except Runaway:
        raise NoOptimum(problem) from None
    if not found:
        raise failure or _unsolved()
    return min(found, key=lambda optimum: problem.sign * optimum.value)


def _best_starts(model: Model, guess: Guess | None) -> list[Course]:
    problem = model.problem
    guesses = list(first_courses(model, guess, events=True))
    plain = list(first_courses(model, guess, events=False))
    must_exit = problem.endless and not problem.discount
    guesses += [] if must_exit else plain
    found = _optima(model, guesses)
    if not found:
        nearest = [optimise(model, course, _ROUGH, elastic=True) for course in guesses]
        least = sorted(filter(None, nearest), key=lambda course: sum(course.excess.values()))
        found = _optima(model, [replace(c, magnitude=math.nan).halved() for c in least[:2]])
        if not found and must_exit:  # the cost may still be finite, if it dies away
            found = [c for c in _optima(model, plain) if _tail(c) < _TOLERABLE * c.magnitude]
        if not found:
            raise _infeasible(problem, least[0]) if least else _unsolved()
    best, distinct = found[0], found[:1]
    for course in found[1:]:
        if (
            _ROUGH * 100
            < (course.cost - distinct[-1].cost) / max(best.magnitude, model.floor)
            < _RIVAL
        ):
            distinct.append(course)
    return distinct[:3]


def _optima(model: Model, guesses: list[Course]) -> list[Course]:
    found = filter(None, (_rough_optimum(model, course) for course in guesses))
    return sorted(found, key=lambda course: course.cost + course.penalty)


def _rough_optimum(model: Model, guess: Course) -> Course | None:
    """Pushing starts cheap, since a dear push would scare the path away from a useful bound."""
    course = optimise(model, guess, _ROUGH)
    while (
        course and course.penalty > _TOLERABLE * course.magnitude and course.stiffness < _STIFFEST
    ):
        course = optimise(model, replace(course, stiffness=10 * course.stiffness), _ROUGH, True)
    return course


def _infeasible(problem: Problem, nearest: Course) -> ComputationError:
    texts = {f"constraints.{rule.name}": rule.text for rule in problem.constraints}
    texts |= {f"exits.{way.name}": way.text for way in problem.exits}
    worst = max(nearest.excess, key=nearest.excess.__getitem__, default=None)
    if worst is None or nearest.excess[worst] < 1e-9:
        return _unsolved()
    missed = f"{worst} ({texts[worst]}), even without noise. "
    missed += f"The best misses by {nearest.excess[worst]:.3g}"
    if worst.startswith("exits"):
        return ComputationError(
            f"no control was found that reaches {missed}. Move the exit, or give a discount."
        )
    pulls = {place: abs(masses).sum() for place, masses in nearest.multipliers.items()}
    rivals = [p for p in nearest.excess if p != worst and pulls.get(p, 0) > 1e-4 * pulls[worst]]
    keeping = f", held back by {' and '.join(rivals)}" if rivals else ""
    return ComputationError(
        f"the problem is infeasible: no control was found that keeps {missed}{keeping}. "
        "Loosen it, or give it a price."
    )


def _unsolved() -> ComputationError:
    return ComputationError(
        "the optimiser did not converge from any start. Bound the controls, and look for a "
        "division by zero or a root or log of zero or less. In Python, try a `guess`."
    )


def _tail(course: Course) -> float:
    """What an endless path would cost beyond its cut, from how its cost dies away before."""
    spent = np.append(0.0, np.cumsum(abs(course.costs)))
    early, late = np.diff(
        np.interp(course.nodes[-1] * np.array([0.3, 0.5, 0.7]), course.nodes, spent)
    )
    if late <= 1e-10 * course.magnitude:
        return float(late)
    # Four times over, because the last stretch is spent as if there were no tomorrow.
    return 4 * late * (late / early) ** 2.5 / (1 - late / early) if late < early else math.inf


def _errors(problem: Problem, coarse: Course, fine: Course) -> Floats:
    """What each coarse interval loses: in cost, and in state at the costates' prices."""
    worth = (fine.node_costates[:, ::2] * (fine.states[:, ::6] - coarse.states[:, ::3])).sum(axis=0)
    lost = abs(fine.costs[::2] + fine.costs[1::2] - coarse.costs + np.diff(worth))
    return lost + _misplaced(problem, fine).reshape(-1, 6).sum(axis=1)


def _misplaced(problem: Problem, course: Course) -> Floats:
    """What a switch may lose by lying between two points' shares, where both meshes can put it."""
    slopes, times, weights = course.switching, course.times, course.weights
    shares = (np.cumsum(weights)[:-1] - times[:-1]) / np.diff(times)
    between = slopes[:, :-1] + shares * np.diff(slopes)
    lost = abs(between * np.diff(course.free[: len(slopes)])).sum(axis=0) * np.diff(times) / 2
    lost[2::3][np.isin(course.nodes[1:-1], [*breakpoints(problem), course.moment])] = 0.0
    wider = np.arange(len(lost)) + (weights[1:] > weights[:-1])
    return np.bincount(wider, lost, len(times)).astype(float)


class _Refinement:
    def __init__(self, model: Model, start: Course, tol: float) -> None:
        self.model, self.start, self.tol = model, start, tol
        self.iterations, self.surges, self.doublings = start.iterations, 0, 0
        self.is_cut = model.problem.endless and not start.exit

    def run(self) -> Optimum:
        guess, stalls = self.start, 0
        best: tuple[float, float, Course, Course] | None = None
        for _ in range(_ROUNDS):
            coarse = self._solved(guess)
            fine = coarse and self._solved(coarse.halved())
            if coarse is None or fine is None:
                if best or guess.intervals > _MOST_INTERVALS / 8:
                    break
                guess = guess.halved()  # the mesh may be too coarse to have a solution
                continue
            scale = max(fine.magnitude, self.model.floor)
            errors, allowed = _errors(self.model.problem, coarse, fine), self.tol * scale
            tail = _tail(fine) if self.is_cut else 0.0
            error = max(errors.sum(), abs(fine.cost - coarse.cost)) + tail + 2 * fine.penalty
            error += 2 * fine.looseness + 1e-10 * scale
            stalls = stalls + 1 if best and error / scale > best[0] / 2 and tail < allowed else 0
            if best is None or error / scale < best[0]:
                best = error / scale, error, coarse, fine
            if error <= allowed or fine.intervals > _MOST_INTERVALS or stalls == _PATIENCE:
                break
            guess = self._next(fine, errors, allowed, tail)
        return self._accepted(best)

    def _solved(self, guess: Course) -> Course | None:
        found = optimise(self.model, guess, self.tol, warm=True)
        if found:
            self.iterations += found.iterations
            controls = len(self.model.problem.u)
            before, now = (abs(c.free[:controls]).max(initial=0.0) for c in (guess, found))
            self.surges = self.surges + 1 if now > _RUNAWAY * max(before, 1.0) else 0
            if self.surges == 2:
                raise Runaway
        return found

    def _next(self, fine: Course, errors: Floats, allowed: float, tail: float) -> Course:
        share = max(0.3 * allowed / len(errors), 1e-3 * errors.max())
        pieces = np.clip(np.ceil((errors / share) ** (1 / 3)), 1, 4).astype(int)
        nodes = divided(fine.nodes[::2], pieces)
        if tail > 0.3 * allowed and self.doublings < _LONGEST:
            self.doublings += 1
            nodes = np.append(nodes, nodes[-1] * np.linspace(1, 2, 33)[1:])
            # The end of a cut path is spent recklessly, so it is no guess for what follows.
            fine = fine.on(fine.nodes[fine.nodes <= 0.7 * fine.nodes[-1]])
        stiffer = 30 if fine.penalty > 0.1 * allowed and fine.stiffness < _STIFFEST else 1
        return replace(fine.on(nodes), stiffness=stiffer * fine.stiffness)

    def _accepted(self, best: tuple[float, float, Course, Course] | None) -> Optimum:
        if best is None:
            raise _unsolved()
        share, error, coarse, fine = best
        value = self.model.problem.sign * fine.cost
        if self.is_cut and _tail(fine) > _TOLERABLE * fine.magnitude:
            raise ComputationError(
                f"the objective has not settled by t = {fine.nodes[-1]:.4g}, and may be infinite. "
                "Raise the discount, or give a finite horizon."
            )
        if share > max(self.tol, _TOLERABLE):
            raise ComputationError(
                f"the optimiser did not converge: on {fine.intervals} intervals the cost "
                f"{value:.8g} is still uncertain by {error:.1g}. Smooth any kinks in the drift."
            )
        warnings = []
        if share > self.tol:
            text = (
                f"The deterministic optimum is good to {share:.0e} of its size, not {self.tol:g}."
            )
            warnings.append(Caveat(text, Kind.ACCURACY))
        return to_optimum(
            self.model, coarse, replace(fine, iterations=self.iterations), error, warnings
        )
