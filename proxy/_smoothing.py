"""Stand-ins for what has no meaning, or no optimum within reach, on a smooth path."""

import math
from dataclasses import replace

import sympy

from hjb import Problem
from hjb._internal.common import Expr, remembered, without_noise
from hjb._internal.symbols import Absolute, Larger, Smaller, evaluate
from proxy._kinks import sides_of


@remembered
def mean_field(problem: Problem) -> Problem:
    """The mean drift, with exits at whole numbers moved half-way to the next one.

    A count that decays never reaches zero, and would never take the exit `I == 0`.
    """
    exits = tuple(replace(way, gap=_half_way(problem, way.gap)) for way in problem.exits)
    quiet = without_noise(problem)
    return quiet if exits == problem.exits else replace(quiet, exits=exits)


def _half_way(problem: Problem, gap: Expr) -> Expr:
    if isinstance(gap, Larger | Smaller):
        return gap.func(*(_half_way(problem, part) for part in gap.args))
    inner = gap.args[0] if isinstance(gap, Absolute) else gap
    numbers = {sympy.Symbol(name): value for name, value in problem.parameters.items()}
    constant, count = sympy.S(inner.xreplace(numbers)).as_coeff_Add()
    whole = [state.symbol for state in problem.states if state.integer]
    if not all(term in whole or -term in whole for term in sympy.Add.make_args(count)):
        return gap
    if isinstance(gap, Absolute):
        return gap - sympy.Rational(1, 2)
    return count - math.floor(-constant) - sympy.Rational(1, 2)


def drift_kinks(problem: Problem) -> list[Expr]:
    kinks = sympy.Tuple(*problem.drift).atoms(Absolute, Larger, Smaller)
    return sorted((kink for kink in kinks if kink.has(*problem.x)), key=str)


def rounded(problem: Problem, share: float) -> Problem:
    """With each kink of the drift a hyperbola, `share` as wide as its sides are at the start."""

    def curve(kink: Expr) -> Expr:
        first, second = sides_of(kink)
        width = share * (abs(evaluate(problem, [first, second], 0.0, problem.initial)).max() or 1.0)
        apart = sympy.sqrt((first - second) ** 2 + width**2)
        return (first + second + (-apart if isinstance(kink, Smaller) else apart)) / 2

    def is_kink(part: Expr) -> bool:
        return isinstance(part, Absolute | Larger | Smaller) and bool(part.has(*problem.x))

    states = tuple(replace(s, drift=s.drift.replace(is_kink, curve)) for s in problem.states)
    return replace(problem, states=states)
