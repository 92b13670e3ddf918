"""A few paths whose noise is coin tosses, all known from the start, and the penalty on them."""

import numpy as np

from hjb import Problem, ValueFunction
from hjb._internal.common import Floats
from hjb._internal.compiling import block, compiled_steps, input_rows
from hjb._internal.paths import Policy
from hjb._internal.symbols import INSET, evaluator
from proxy._hindsight.passes import ANCHOR, PRICE, REACH, WORTH, Course, backward, forward, tabulate

_REACH = 3.0  # times a state's size and spread


class TossedPaths:
    """Controls are arrays (steps, controls, paths). Costs are in the sign that is minimised."""

    def __init__(self, problem: Problem, times: Floats, tosses: Floats) -> None:
        self.problem, self.times, self.code = problem, times, compiled_steps(problem)
        lengths, size, count = np.diff(times), len(problem.x), tosses.shape[2]
        inset, rows = INSET * problem.horizon, input_rows(problem)
        stages = np.column_stack([times[:-1] + inset, times[:-1] + lengths / 2, times[1:] - inset])
        self.course = Course(
            *(lengths, problem.constants(stages), problem.state_bounds, tosses),
            penalty=np.zeros((len(lengths), 4, size, count)),
            states=np.tile(problem.initial[:, None], (len(times), 1, count)),
            stages=np.empty((len(lengths), 5, size, count)),
            inputs=block(rows),
            outputs=block(2 * rows),
            spare=block(size),
        )
        self.course.penalty[:, REACH] = 1.0
        self.control_prices = np.zeros((len(lengths), len(problem.u), count))
        ending = [problem.terminal, *(problem.terminal.diff(x) for x in problem.x)]
        self._ending = evaluator(problem, ending)

    def subset(self, paths: np.ndarray) -> "TossedPaths":
        """These paths, with their penalty. One may be named several times."""
        chosen = TossedPaths(self.problem, self.times, self.course.tosses.take(paths, axis=2))
        chosen.course.penalty[:] = self.course.penalty[..., paths]
        chosen.control_prices[:] = self.control_prices[..., paths]
        return chosen

    def follow(self, policy: Policy) -> Floats:
        """The controls that a policy takes. As in a simulation, it is asked at each midpoint."""
        problem, course, controls = self.problem, self.course, np.empty_like(self.control_prices)
        drift, unused = evaluator(problem, problem.drift), np.zeros(controls.shape[2])

        def ask(t: float, x: Floats) -> Floats:
            u = np.asarray(policy(t, np.clip(x, *problem.state_bounds.T[:, :, None])), dtype=float)
            u = u[:, None] if u.shape == (len(problem.u),) else u
            return np.clip(u, *problem.control_bounds.T[:, :, None])

        u = ask(0.0, course.states[0])
        for k, (t, h) in enumerate(zip(self.times.tolist(), course.lengths.tolist(), strict=False)):
            x = course.states[k]
            u = controls[k] = ask(t + h / 2, x + h / 2 * drift(t + h / 2, x, u))
            forward(self.code, course, controls, k, k + 1, unused)
        return controls

    def cost(self, controls: Floats) -> Floats:
        """Of each path, less its penalty."""
        cost = -np.einsum("kjp,kjp->p", self.control_prices, controls)
        forward(self.code, self.course, controls, 0, len(controls), cost)
        return self.problem.sign * (cost + self._ending(self.times[-1], self.course.states[-1])[0])

    def slopes(self, controls: Floats) -> tuple[Floats, Floats]:
        """After `cost`: its gradient, and the Hamiltonian's part of its second derivatives."""
        gradient, bend = np.empty((2, *controls.shape))
        costates = self._ending(self.times[-1], self.course.states[-1])[1:]
        backward(self.code, self.course, controls, costates, gradient, bend)
        return self.problem.sign * (gradient - self.control_prices), self.problem.sign * bend

    def penalise(self, value: ValueFunction, controls: Floats) -> None:
        """Charge V's martingale increments, to first order round these controls' paths.

        The motions act in turn. Each one's increment is half of V after its toss less V after the
        opposite toss, so it and its slopes have mean zero for any V, given all that came before.
        The gradient times the noise's step is not linearised, since that step bends near a bound.
        """
        self.cost(controls)
        course, size = self.course, len(self.problem.x)
        motions, count = course.tosses.shape[1:]
        bounds = self.problem.state_bounds.T[:, :, None, None]
        rows = np.zeros((input_rows(self.problem), motions, count))
        x, u, costates = np.split(rows[: -motions - 1], [size, size + controls.shape[1]])
        for k in range(len(controls) if motions else 0):
            x[:], u[:] = np.clip(course.stages[k, 4, :, None], *bounds), controls[k, :, None]
            penalty = course.penalty[k]
            penalty[ANCHOR] = x[:, 0]
            penalty[REACH] = _REACH * (abs(x[:, 0]) + x[:, 0].std(axis=1, keepdims=True)) + 1e-100
            rows[-motions - 1] = np.sqrt(course.lengths[k])
            rows[-motions:] = np.eye(motions)[..., None] * course.tosses[k]
            shocks = self._run(self.code.shock, k, rows, size)
            before = x + shocks.cumsum(axis=1) - shocks
            ends = np.concatenate([x[:, :1], before + shocks, before - shocks], axis=1)
            with np.errstate(all="ignore"):
                t = float(self.times[k + 1])
                found = value.gradient(t, np.clip(ends, *bounds), extrapolate=True)
            penalty[WORTH] = np.where(np.isfinite(found[:, 0]), found[:, 0], 0)
            pairs = np.array(np.split(found[:, 1:], 2, axis=1))
            tossed, opposite = np.where(np.isfinite(pairs).all(axis=0), pairs, 0)
            odd = (tossed - opposite) / 2
            # A motion's step also moves the points at which the later ones are read.
            costates[:] = (
                (tossed + opposite) / 2 + odd.sum(axis=1, keepdims=True) - odd.cumsum(axis=1)
            )
            costates -= penalty[WORTH, :, None]
            pulls = self._run(self.code.shock_pulls, k, rows, size + len(u))
            pulls = np.where(np.isfinite(pulls), pulls, 0).sum(axis=1)
            penalty[PRICE], self.control_prices[k] = odd.sum(axis=1) + pulls[:size], pulls[size:]

    def _run(self, address: int, k: int, rows: Floats, outputs: int) -> Floats:
        results = np.empty((outputs, rows[0].size))
        tabulate(address, self.course, k, rows.reshape(len(rows), -1), results)
        return results.reshape(outputs, *rows.shape[1:])
