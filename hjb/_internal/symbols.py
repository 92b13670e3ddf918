"""Symbolic work on a problem, and its feedback law."""

from hjb._calculus import (
    along,
    evaluate,
    invert,
    ito_term,
    near_initial,
    solutions,
    tidy_zero,
    vanishes,
)
from hjb._control import control_kind, minimise_hamiltonian
from hjb._functions import FUNCTIONS, KINKED, TIME, Step
from hjb._hamiltonian import controlled_part, is_polynomial
from hjb._printing import to_text
