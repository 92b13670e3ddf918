"""One solve on one grid of deterministic SVIR, with no error estimate: what the peers do."""

import math
from dataclasses import replace

import numpy as np

import reduced_models
from hjb._grids.box import first_plans, plan_axes
from hjb._grids.marchers import MARCHERS
from hjb._ladder.ladder import Meter


def svir(c=0.3):
    return reduced_models.load("svir", sigma=0, c=c).problem


def march(problem, scheme, nodes, steps, stretched=False, keep=False):
    """The field, and the steps taken."""
    marcher = MARCHERS[scheme](problem, False, None, np.zeros(0), Meter(math.inf))
    plans = plan_axes(problem, first_plans(problem), [])
    if stretched:
        plans[2] = replace(plans[2], stretch="sinh", centre=0.0, width=0.1)
    return marcher.run(marcher.grid(plans, np.resize(nodes, 3)), steps, keep, math.inf)
