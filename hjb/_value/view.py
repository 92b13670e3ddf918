"""A field as a function of a problem's states: the solved problem's, or those of its origin."""

from functools import cached_property

import numpy as np
import sympy

from hjb._calculus import evaluate, evaluator
from hjb._control import Feedback, feedback
from hjb._hamiltonian import Terms, terms
from hjb._problem import Problem
from hjb._types import Floats
from hjb._value.field import Field


class View:
    """U(t, x) = field(t, coordinates(x)) + correction(t, x)."""

    def __init__(self, field: Field, solved: Problem, lifted: bool = False) -> None:
        self.field, self.problem = field, solved
        self.coordinates = [axis.value for axis in solved.coordinates]
        self.correction = sympy.S.Zero
        if lifted and solved.origin:
            self.problem, self.correction = solved.origin.problem, solved.origin.correction
            self.coordinates = [value.xreplace(solved.origin.states) for value in self.coordinates]
        self._chart = evaluator(self.problem, self.coordinates)
        self._correction = evaluator(self.problem, [self.correction])

    @property
    def terms(self) -> Terms:
        return terms(self.problem, self.coordinates, self.correction)

    @cached_property
    def _rule(self) -> Feedback:
        return feedback(self.problem, self.terms)

    def points(self, t: float, x: Floats) -> Floats:
        if self.coordinates == self.problem.x:
            return x
        points = self._chart(t, x)
        if np.isnan(points).any():  # as 0/0, where a whole face of the box is one state
            points = np.where(np.isnan(points), self.field.grid.box[:, :1], points)
        return points

    def value(self, t: float, x: Floats) -> Floats:
        value = self.field(t, self.points(t, x))[0]
        if self.correction != 0:
            value += self._correction(t, x)[0]
        return value

    def gradient(self, t: float, x: Floats) -> Floats:
        slopes = self.field(t, self.points(t, x), [(k, -1) for k in range(len(self.coordinates))])
        functions = [*self.coordinates, self.correction]
        partials = [function.diff(state) for function in functions for state in self.problem.x]
        jacobian = evaluate(self.problem, partials, t, x).reshape(len(functions), len(x), -1)
        with np.errstate(invalid="ignore"):
            return np.einsum("kp,kxp->xp", slopes, jacobian[:-1]) + jacobian[-1]

    def control(self, t: float, x: Floats) -> Floats:
        rule = self._rule
        found = self.field(t, self.points(t, x), [*((k, -1) for k in rule.axes), *rule.pairs])
        u = rule(t, x, found[: len(rule.axes)], found[len(rule.axes) :])
        if not np.isfinite(u).all():  # the coordinates are singular there, as log(0) is
            u = np.where(np.isfinite(u), u, self.problem.resting_control[:, None])
        return u

    def residual(self, t: float, x: Floats, u: Floats) -> Floats:
        """U_t + H under the controls `u`, which the exact solution makes zero."""
        parts, points = self.terms, self.points(t, x)
        wanted = [*((k, -1) for k in range(len(parts.drift))), *parts.diffusion]
        expressions = [*parts.drift, *parts.diffusion.values(), parts.running]
        factors = evaluate(self.problem, expressions, t, x, u)
        with np.errstate(invalid="ignore"):
            moved = (factors[:-1] * self.field(t, points, wanted)).sum(axis=0)
        return self.field.rate(t, points) + moved + factors[-1]
