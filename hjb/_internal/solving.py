"""Solving with more to go on than `hjb.solve` is told."""

from hjb._ladder.settings import DEFAULT_TOLERANCE, MOST_NODES, checked_settings
from hjb._solver.choice import SCHEMES, Judgement
from hjb._solver.solve import check_horizon, solve_with
