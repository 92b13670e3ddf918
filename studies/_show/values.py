"""The sections of `hjb show` that hold numbers: the parameters, and R0."""

import sympy

from hjb import ComputationError, InputError, Problem
from reduced_models import Model
from studies._show import notation as n
from studies._show.layout import Section, exact, terms
from studies._show.notation import Equation

_LONGEST_FORMULA = 80  # operations


def parameters(problem: Problem) -> list[Section]:
    values = [[sympy.Symbol(name), n.EQUALS, exact(v)] for name, v in problem.parameters.items()]
    start = [n.OPEN, sympy.S.Zero, n.CLOSE, n.EQUALS]
    initial = [[state.symbol, *start, exact(state.initial)] for state in problem.states]
    found = [
        Section("Parameters", "", values, compact=True),
        Section("Initial state", "", initial, compact=True),
    ]
    return [section for section in found if section.equations]


def reproduction(model: Model) -> list[Section]:
    """Nothing unless the file names its infected states. If R0 is undefined, the reason."""
    title = "Basic reproduction number"
    if not model.infected:
        return []
    try:
        found = model.basic_reproduction_number()
    except (InputError, ComputationError) as error:
        return [Section(title, str(error).removeprefix(f"{model.source}: "), [])]
    formulas = found.equilibrium_formulas or {}
    equilibrium = [_valued(name, formulas.get(name), x) for name, x in found.equilibrium.items()]
    short = all(len(n.as_text(equation)) <= 30 for equation in equilibrium)
    return [
        Section("Disease-free equilibrium", "", equilibrium, compact=short),
        Section(
            title,
            f"By the next-generation matrix, rounded to five digits. {found.note}",
            [_valued("R0", found.formula, found.value)],
        ),
    ]


def _valued(name: str, formula: sympy.Expr | None, value: float) -> Equation:
    number = exact(float(f"{value:.5g}"))
    if formula is None or sympy.S(formula).is_Number or sympy.count_ops(formula) > _LONGEST_FORMULA:
        return [sympy.Symbol(name), n.EQUALS, number]
    return [sympy.Symbol(name), n.EQUALS, *terms(formula), n.WHICH_IS, number]
