"""Stochastic optimal control on grids: problems, value functions, policies and their costs."""

from hjb._errors import ComputationError, InputError
from hjb._input.problem_file import load_problem
from hjb._problem import Problem
from hjb._version import __version__

__all__ = [
    "ComputationError",
    "InputError",
    "Problem",
    "__version__",
    "load_problem",
]
