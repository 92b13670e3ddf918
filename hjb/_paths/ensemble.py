"""Paths under one policy, advanced together one step at a time.

The scheme is Strang splitting with the noise staggered by half a step. The policy is asked once a
step, at a predicted midpoint, and its control is held over the step. It has weak order two where
the policy is smooth, the noise holds no control and the bounds are out of reach.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from hjb._calculus import evaluate
from hjb._compile.rows import WIDTH, block
from hjb._errors import ComputationError, InputError, excerpt
from hjb._paths.drift import confine, predict, runge_kutta
from hjb._paths.dynamics import compiled
from hjb._paths.mesh import Mesh
from hjb._paths.noise import PROBES, diffuse
from hjb._paths.policies import Policy
from hjb._problem import Problem
from hjb._types import Floats


class Guide(Protocol):
    """What the control variate asks of a value function.

    One whose derivatives are cheap may also have `expansion(t, x)`, which gives the gradient and
    the Hessian's diagonal, each (states, points), or None. It then replaces the probes.
    """

    def value(self, t: float, x: Any, *, extrapolate: bool) -> Any: ...

    def contains(self, x: Any) -> Any: ...


class Snapshot(NamedTuple):
    """The paths at one time. The arrays are valid only until the next step."""

    states: Floats
    controls: Floats
    cost: Floats


def _aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line."""
    size = math.prod(shape)
    return block(-(-size // WIDTH)).ravel()[:size].reshape(shape)


class Ensemble:
    def __init__(
        self, problem: Problem, name: str, policy: Policy, paths: int, guide: Guide | None = None
    ) -> None:
        self.problem, self.name, self.policy, self.guide = problem, name, policy, guide
        self.dynamics = compiled(problem)
        states, controls = len(problem.x), len(problem.u)
        self.x, self._asked = _aligned(states, paths), _aligned(states, paths)
        self.x[:] = self._asked[:] = problem.initial[:, None]
        self.u, self.cost = _aligned(controls, paths), _aligned(1, paths)[0]
        self.variate = np.zeros(paths)  # has mean zero, and follows the luck in `cost`
        self.held = np.zeros(states, np.int64)  # steps in which the drift ran into a bound
        self.near_wall = 0  # steps in which the noise was within reach of one
        self._expand = getattr(guide, "expansion", None)
        if self._expand and self._expand(0.0, problem.initial[:, None]) is None:
            self._expand = None
        self._expansion = _aligned(2, states, paths if self._expand else 0)
        self._surprise = _aligned(1, paths)[0]
        self._probes = _aligned(states, PROBES, 0 if guide is None or self._expand else paths)
        self._weights = _aligned(*self._probes.shape[1:])
        self._work = block(5 * states + controls + 4)

    def run(self, mesh: Mesh, normals: Iterator[Floats], saves: int) -> Iterator[Snapshot | None]:
        """Yield the start, each step and the end: a snapshot if it is saved, and otherwise None."""
        nodes, edges, constants = mesh.nodes, mesh.noise_edges, self.problem.constants
        saved = set(mesh.saved_steps(saves).tolist())
        stages = constants(mesh.stage_times)
        centres = constants((edges[:-1] + edges[1:]) / 2)
        self._ask(0.0)
        yield Snapshot(self.x, self.u, self.cost)
        for step in range(mesh.steps):
            self._diffuse(step, mesh, edges[step + 1] - edges[step], centres[step], next(normals))
            before = self.cost.copy() if step in saved else None
            self._drift(nodes[step], mesh.midpoints[step], nodes[step + 1], stages[step])
            yield (
                None if before is None else Snapshot(self._asked, self.u, (before + self.cost) / 2)
            )
        self._diffuse(mesh.steps, mesh, edges[-1] - edges[-2], centres[-1], next(normals))
        self._finish(nodes[-1])
        yield Snapshot(self.x, self.u, self.cost)

    def _diffuse(self, step: int, mesh: Mesh, h: float, constants: Floats, normals: Floats) -> None:
        motions = list(zip(self.dynamics.motions, normals, strict=True)) if h > 0 else []
        t = float(mesh.nodes[step])
        if self._expand and motions:
            with np.errstate(all="ignore"):
                self._expansion[0], self._expansion[1] = self._expand(t, self.x)
        # Taking the motions in turn costs an order of accuracy, unless the turns alternate.
        for motion, drawn in motions[:: -1 if step % 2 else 1]:
            self.near_wall += diffuse(
                *(motion.address, constants, motion.moving, motion.quadratic),
                *(self.x, self.u, drawn, h, self.problem.state_bounds),
                *(self._probes, self._weights, self._expansion, self._surprise, self._work),
            )
            if self.guide is not None:
                self._add_variate(self.guide, t)

    def _add_variate(self, guide: Guide, t: float) -> None:
        change = self._surprise
        if not self._expand:
            with np.errstate(all="ignore"):
                values = guide.value(t, self._probes.reshape(len(self.x), -1), extrapolate=True)
                low, middle, high = np.reshape(values, (PROBES, -1))
                change = self._weights[0] * (low - middle) + self._weights[2] * (high - middle)
        # The probes do not depend on the noise, so leaving some out keeps the mean at zero.
        np.add(self.variate, change, out=self.variate, where=np.isfinite(change))

    def _drift(self, start: float, middle: float, end: float, constants: Floats) -> None:
        address, bounds, x, u = self.dynamics.drift, self.problem.state_bounds, self.x, self.u
        if predict(address, constants[0], x, u, middle - start, bounds, self._asked, self._work):
            raise self._not_finite(start, self.x, self._asked)
        self._ask(float(middle))
        h = end - start
        if runge_kutta(address, constants, x, u, h, bounds, self.cost, self.held, self._work):
            raise self._not_finite(middle, self._asked, self.x)

    def _finish(self, horizon: float) -> None:
        """Add the terminal cost. The control of the last step stands for that at the horizon."""
        self.cost += evaluate(self.problem, [self.problem.terminal], horizon, self.x)[0]
        if not (np.isfinite(self.cost).all() and np.isfinite(self.x).all()):
            raise self._not_finite(horizon, self.x, self.x)

    def _ask(self, t: float) -> None:
        x = self._asked.view()
        x.flags.writeable = False
        answer = self.policy(t, x)
        try:
            u = np.asarray(answer)
            np.copyto(self.u, u[:, None] if u.shape == (len(self.u),) else u)
        except (TypeError, ValueError):
            shape = getattr(answer, "shape", None)
            raise InputError(
                f"policy {self.name!r} returned {f'shape {shape}' if shape else excerpt(answer)}. "
                f"Return an array of shape (controls, points) = {self.u.shape}."
            ) from None
        if confine(self.u, self.problem.control_bounds):
            path = np.isfinite(self.u).all(axis=0).argmin()
            raise ComputationError(
                f"policy {self.name!r} gave a control that is not finite at "
                f"{self._place(t, x[:, path])}. Define it wherever paths can go."
            )

    def _not_finite(self, t: float, before: Floats, after: Floats) -> ComputationError:
        finite = np.isfinite(np.vstack([after, self.cost]))
        path = finite.all(axis=0).argmin()
        what = [*self.problem.state_names, "the cost"][finite[:, path].argmin()]
        return ComputationError(
            f"under policy {self.name!r}, {what} stops being finite near "
            f"{self._place(t, before[:, path])}. Give the states bounds within which the "
            "equations are defined, or take more steps."
        )

    def _place(self, t: float, x: Floats) -> str:
        pairs = zip(["t", *self.problem.state_names], [t, *x], strict=True)
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
