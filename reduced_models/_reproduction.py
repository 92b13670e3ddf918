"""The disease-free equilibrium and the next-generation reproduction number."""

from dataclasses import dataclass

import numpy as np
import sympy

from hjb import InputError, Problem
from hjb._internal.common import Expr, Floats
from hjb._internal.symbols import TIME, evaluate
from reduced_models._equilibrium import disease_free_formulas, disease_free_state

_MOST_INFECTED_FOR_A_FORMULA = 6


@dataclass(frozen=True)
class Reproduction:
    """R0 and where it is taken. A formula is None where there is no short one."""

    value: float
    equilibrium: dict[str, float]
    formula: Expr | None  # in the parameters, and in any state without an equilibrium formula
    equilibrium_formulas: dict[str, Expr] | None
    note: str  # the conventions behind the number, in a sentence or two


def next_generation(problem: Problem, infected: list[str]) -> Reproduction:
    """The spectral radius of F V⁻¹ (new infections F, all other flows V) without disease."""
    if not infected:
        raise InputError('R0 needs the infected states. Name them, as in infected = ["I"].')
    rest = {u: _exact(value) for u, value in zip(problem.u, problem.resting_control, strict=True)}
    means = zip(problem.state_names, problem.mean_drift, strict=True)
    drifts = {name: sympy.S(drift.xreplace(rest)) for name, drift in means}
    for name, drift in drifts.items():
        if drift.has(TIME, *map(sympy.Symbol, problem.signals)):
            raise InputError(f"the drift of {name!r} changes with time, so R0 is not defined.")
    point, isolated = disease_free_state(problem, drifts, infected)
    births, flows = _split(problem, drifts, infected, point)
    new, other = _at(problem, births, point), _at(problem, flows, point)
    if not np.isfinite([new, other]).all() or np.linalg.eigvals(other).real.min() <= 0:
        raise InputError(
            f"R0 is not defined: near the disease-free state, {', '.join(infected)} do not all "
            "clear at a finite rate. Check `infected`."
        )
    formulas = disease_free_formulas(problem, drifts, point) if isolated else None
    zeros = {name: sympy.S.Zero for name, x in zip(drifts, point, strict=True) if x == 0}
    there = {sympy.Symbol(name): value for name, value in (formulas or zeros).items()}
    note = "The noise is off and the controls are at rest."
    if not isolated:
        note += " Of the many disease-free states, this is the one the initial state leads to."
    return Reproduction(
        value=float(abs(np.linalg.eigvals(new @ np.linalg.inv(other))).max()),
        equilibrium=dict(zip(drifts, point.tolist(), strict=True)),
        formula=_radius(births.xreplace(there), flows.xreplace(there)),
        equilibrium_formulas=formulas,
        note=note,
    )


def _exact(number: float) -> Expr:
    return sympy.Integer(int(number)) if number.is_integer() else sympy.Float(number)


def _at(problem: Problem, matrix: Expr, point: Floats) -> Floats:
    return evaluate(problem, list(matrix), 0.0, point).reshape(matrix.shape)


def _split(
    problem: Problem, drifts: dict[str, Expr], infected: list[str], point: Floats
) -> tuple[Expr, Expr]:
    """F and V. A gain is a new infection, unless it is a plain transfer from another infected."""
    sources = list(map(sympy.Symbol, infected))
    births, flows = sympy.zeros(len(sources)), sympy.zeros(len(sources))
    for row, name in enumerate(infected):
        for term in sympy.Add.make_args(drifts[name]):
            for column, source in enumerate(sources):
                contact = row == column or term.diff(source).has(*problem.x)
                for piece in _pieces(term, problem.x):
                    slope = piece.diff(source)
                    if contact and slope != 0 and evaluate(problem, [slope], 0.0, point)[0] > 0:
                        births[row, column] += slope
                    else:
                        flows[row, column] -= slope
    return births, flows


def _pieces(term: Expr, states: list[Expr]) -> list[Expr]:
    """A product multiplied out over one sum of states, so that I*(beta*S - gamma) is two flows."""
    factors = list(sympy.Mul.make_args(term))
    for index, factor in enumerate(factors):
        if factor.is_Add and factor.has(*states):
            others = sympy.Mul(*factors[:index], *factors[index + 1 :])
            return [others * part for part in factor.args]
    return [term]


def _radius(births: Expr, flows: Expr) -> Expr | None:
    """The spectral radius in symbols, when at most two states receive new infections."""
    entries = [row for row in range(births.rows) if any(births.row(row))]
    if not entries:
        return sympy.S.Zero
    if len(entries) > 2 or births.rows > _MOST_INFECTED_FOR_A_FORMULA:
        return None
    stays = flows.LUsolve(sympy.eye(flows.rows)[:, entries])
    matrix = (births[entries, :] * stays).applyfunc(sympy.factor_terms)
    if len(entries) == 1:
        return matrix[0]
    a, b, c, d = matrix
    return sympy.sqrt(b * c) if a == d == 0 else (a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c)) / 2
