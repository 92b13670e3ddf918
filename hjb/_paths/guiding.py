"""The control variate of the noise: the changes in a value function that nobody could foresee."""

import math
from typing import Any, Protocol

import numpy as np

from hjb._compile.rows import WIDTH, block
from hjb._paths.noise import PROBES
from hjb._problem import Problem
from hjb._types import Floats, Ints


class Guide(Protocol):
    """What the control variate asks of a value function.

    One whose derivatives are cheap may also have `expansion(t, x)`, which gives the gradient and
    the Hessian's diagonal, each (states, points), or None. It then replaces the probes.
    """

    def value(self, t: float, x: Any, *, extrapolate: bool) -> Any: ...

    def contains(self, x: Any) -> Any: ...


def aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line."""
    size = math.prod(shape)
    return block(-(-size // WIDTH)).ravel()[:size].reshape(shape)


class Guiding:
    def __init__(self, problem: Problem, guide: Guide | None, paths: int) -> None:
        self.guide, self.discount, states = guide, problem.discount, len(problem.x)
        self._expand = getattr(guide, "expansion", None)
        if self._expand and self._expand(0.0, problem.initial[:, None]) is None:
            self._expand = None
        self._expansion = aligned(2, states, paths if self._expand else 0)
        self._surprise = aligned(1, paths)[0]
        self._probes = aligned(states, PROBES, 0 if guide is None or self._expand else paths)
        self._weights = aligned(*self._probes.shape[1:])
        self.arrays = self._probes, self._weights, self._expansion, self._surprise  # for `diffuse`

    def before_noise(self, t: float, x: Floats) -> None:
        if self._expand:
            with np.errstate(all="ignore"):
                self._expansion[0], self._expansion[1] = self._expand(t, x)

    def after_motion(self, t: float, variate: Floats, paths: Ints | slice) -> None:
        if self.guide is None:
            return
        change, probes, weights = (
            a[..., paths] if a.size else a for a in (self._surprise, self._probes, self._weights)
        )
        with np.errstate(all="ignore"):
            if not self._expand:
                values = self.guide.value(t, probes.reshape(len(probes), -1), extrapolate=True)
                low, middle, high = np.reshape(values, (PROBES, -1))
                change = weights[0] * (low - middle) + weights[2] * (high - middle)
            if self.discount:
                change = change * math.exp(-self.discount * t)
        # The probes do not depend on the noise, so leaving some out keeps the mean at zero.
        variate[paths] += np.where(np.isfinite(change), change, 0.0)
