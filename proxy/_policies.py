"""The two policies that a deterministic optimum offers to a noisy system."""

from dataclasses import dataclass

import numpy as np

from hjb import Problem
from hjb._internal.common import Floats
from hjb._internal.symbols import minimise_hamiltonian
from proxy._curves import Curve, Schedule


@dataclass(frozen=True, eq=False)
class ProxyPolicy:
    """The feedback law, with the deterministic costate in place of the value's gradient."""

    problem: Problem
    costate: Curve

    def __call__(self, t: float, x: Floats) -> Floats:
        return minimise_hamiltonian(self.problem, t, x, self.costate(t))


@dataclass(frozen=True, eq=False)
class OpenLoopPolicy:
    """The deterministic optimal control, whatever the state."""

    control: Schedule

    def __call__(self, t: float, x: Floats) -> Floats:
        return np.multiply.outer(self.control(t), np.ones(np.shape(x)[1:]))
