"""Symbolic work on a problem, and its feedback law."""

from hjb._breakpoints import INSET, breakpoints, resolved, with_marks
from hjb._calculus import (
    along,
    evaluate,
    evaluator,
    invert,
    ito_term,
    near_initial,
    solutions,
    tidy_zero,
    vanishes,
)
from hjb._control import control_kind, minimise_hamiltonian
from hjb._functions import FUNCTIONS, KINKED, TIME, Absolute, Larger, Smaller, Step
from hjb._hamiltonian import controlled_part, is_polynomial, kind_of
from hjb._intervals import range_of
from hjb._printing import to_text
