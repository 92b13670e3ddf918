"""An endless horizon by policy iteration, which is Newton's method on the Bellman equations.

It is sure to converge only on the first-order chain. That chain's policy is wrong by a cell, so its
cost is wrong by a cell squared, and that cost is then found with the differences of higher order.
"""

import numpy as np
from scipy import sparse

from hjb._chain.generator import Flow, Generator
from hjb._chain.linear import solve_sparse
from hjb._decision.region import probing_controls, time_scale
from hjb._errors import ComputationError
from hjb._types import Floats

LEAST_DISCOUNT = 1e-9  # for each time scale: where no exit is in reach, values are huge but finite
_MOST_ITERATIONS = 150
_LENGTHENING = 4.0  # of the implicit step, from one iteration to the next
_FOLLOWING = 8  # iterations in which the slopes beyond open faces follow the values
_IMPROVEMENTS = 4  # of the policy by the higher order, each kept only if the next is much smaller
_CONTRACTION = 0.5


class Iteration:
    """`rough` is the first-order chain of `fine`'s problem and mesh."""

    def __init__(
        self, rough: Generator, fine: Generator, starts: Floats, precision: float, worth: float
    ) -> None:
        self._rough, self._fine, self._precision = rough, fine, precision
        problem, mesh = fine.problem, fine.mesh
        self._scale = time_scale(problem, mesh.grid.box)
        self._discount = problem.discount or LEAST_DISCOUNT / self._scale
        cells = [np.searchsorted(line, x) for line, x in zip(mesh.grid.nodes, starts, strict=True)]
        away = abs(mesh.index[:, None] - np.array(cells)[..., None]).max(axis=0).min(axis=0)
        self._near = away <= away.min() + 2
        self._least = 1e-3 * worth  # values below this need no relative precision
        self.count = 0

    def run(self, guess: Floats | None) -> tuple[Floats, Flow]:
        """The values and their sensitivities, and the chain under the best policy."""
        values, flow = self._settled(guess)
        if self._fine is self._rough:
            return values, flow
        for k, slopes in self._rough.costs[0].slopes.items():
            self._fine.costs[0].slopes[k][:] = slopes
        flow = self._fine(0.0, values, u=flow.u)
        step = self._step(self._fine, flow, values)
        values = tried = values + step
        last = self._size(step, values, self._near)
        for _ in range(_IMPROVEMENTS):
            better = self._fine(0.0, tried, flow.trust)
            step = self._step(self._fine, better, tried)
            size = self._size(step, tried, self._near)
            if not size < _CONTRACTION * last:
                break
            values, flow, tried, last = tried, better, tried + step, size
            if size < self._precision:
                break
        return values, flow

    def _settled(self, guess: Floats | None) -> tuple[Floats, Flow]:
        """The first iterations are implicit steps in time, as a poor policy may reach no exit."""
        generator, scale = self._rough, self._scale
        problem, count = generator.problem, generator.mesh.count
        values, u = np.zeros((len(generator.costs), count)), None
        if guess is None:
            damping = (1 if problem.discount else 10) / scale
            if not generator.policy:
                u = np.repeat(probing_controls(problem)[:, 1:2], count, axis=1)
        else:
            values[0], damping = guess, 0.0 if problem.discount else 0.1 / scale
        for iteration in range(_MOST_ITERATIONS):
            if iteration < (_FOLLOWING if guess is None else 1):
                _continue_slopes(generator, values[0])
            flow, u = generator(0.0, values, u=u), None
            step = self._step(generator, flow, values, damping)
            if not np.isfinite(step).all():
                break
            values += step
            # The error that is left is about the square of the last step.
            small = self._size(step, values, slice(None)) < np.sqrt(self._precision)
            if not damping and small and self._size(step, values, self._near) < self._precision:
                return values, flow
            damping = damping / _LENGTHENING if damping * scale > 1e-2 else 0.0
        raise ComputationError(
            "policy iteration does not converge. The cost may have no finite least value: check "
            "that the discount outweighs any growth, and give the controls finite bounds."
        )

    def _step(self, generator: Generator, flow: Flow, values: Floats, damping: float = 0) -> Floats:
        mesh = generator.mesh
        matrix = (self._discount + damping) * sparse.eye_array(mesh.count) - generator.matrix(flow)
        self.count += 1
        right = flow.change - self._discount * values
        return solve_sparse(matrix, right, mesh.dimensions, 1e-5, generator.meter)

    def _size(self, step: Floats, values: Floats, nodes: np.ndarray | slice) -> float:
        sizes = abs(values[0, nodes]) + abs(values[0, self._near]).mean() + self._least
        return float(np.max(abs(step[0, nodes]) / sizes))


def _continue_slopes(generator: Generator, values: Floats) -> None:
    """Leaving by an open face costs what the slope inside suggests, and never gains."""
    mesh, sign = generator.mesh, generator.problem.sign
    for k, along in mesh.differences.items():
        for side, face in enumerate(mesh.faces[k]):
            if face.kind == "open":
                nodes = along.at_face[side]
                rise = (values - values[along.inner[1 - side]]) * along.inverse[1 - side]
                slope = (2 * side - 1) * sign * np.maximum(sign * rise[nodes], 0)
                generator.costs[0].slopes[k][side, nodes] = slope
