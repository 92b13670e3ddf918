"""Each path's best controls in hindsight: the sweep's damped quasi-Newton descent, side by side."""

from collections import deque
from typing import NamedTuple

import numpy as np

from hjb._internal.common import Floats
from proxy._hindsight.tossed import TossedPaths

_MEMORY = 6
_MOST_SWEEPS = 96
_FEWEST_SWEEPS = 8
_SETTLED = 0.03  # of the whole gain, that the later half of the sweeps may still have made


class Descent(NamedTuple):
    """For each path."""

    first: Floats  # the cost at the start
    least: Floats
    recent: Floats  # the gain of the later half of the sweeps: about what more would find


def descend(
    paths: TossedPaths, controls: Floats, negligible: float, to_beat: Floats | None = None
) -> Descent:
    """Sweep until the mean gain has settled, or is `negligible`, or is too slow `to_beat` costs."""
    with np.errstate(all="ignore"):
        search = _Search(paths, controls)
        costs = [search.cost]
        for sweep in range(1, _MOST_SWEEPS + 1):
            search.advance()
            costs.append(search.cost)
            recent = np.nan_to_num(costs[sweep // 2] - search.cost)
            if to_beat is None:
                margin = _SETTLED * np.nanmean(costs[0] - search.cost)
                settled = recent.mean() <= max(margin, negligible)
            else:
                settled = (
                    np.fmax(recent - _SETTLED * abs(search.cost - to_beat), 0).mean() <= negligible
                )
            if settled and sweep >= _FEWEST_SWEEPS:
                break
    return Descent(costs[0], search.cost, recent)


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("kjp,kjp->p", a, b)


class _Search:
    def __init__(self, paths: TossedPaths, controls: Floats) -> None:
        self.paths, self.u, self.cost = paths, controls.copy(), paths.cost(controls)
        self.gradient, self.bend = self._slopes(controls)
        self.lower, self.upper = paths.problem.control_bounds.T[:, :, None]
        ranges = self.upper - self.lower
        usual = abs(controls).max(axis=(0, 2))[:, None]
        ranges = np.where(np.isfinite(ranges) & (ranges > 0), ranges, np.where(usual > 0, usual, 1))
        self.metric = paths.course.lengths[:, None, None] / ranges**2
        # At first a typical control moves by at most half of its range.
        pull = _dot(self.gradient, self.gradient / self.metric) / paths.problem.horizon
        self.damping = 2 * np.sqrt(pull) + 1e-300
        self.length = np.ones(len(self.cost))
        self.history: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)

    def advance(self) -> None:
        """One trial for each path. Those that it does not help try a shorter move next."""
        trial = np.clip(self.u + self.length * self._direction(), self.lower, self.upper)
        cost = self.paths.cost(trial)
        gradient, bend = self._slopes(trial)
        better = cost < self.cost
        move = np.where(better, trial - self.u, 0.0)
        turn = np.where(better, gradient - self.gradient, 0.0)
        self.history.append((move, turn))
        self.u, self.gradient = self.u + move, self.gradient + turn
        self.cost, self.bend = np.where(better, cost, self.cost), np.where(better, bend, self.bend)
        surprise = (turn - self.bend * move) * (move != 0)
        missed = np.sqrt(_dot(surprise, surprise / self.metric) / _dot(move, move * self.metric))
        missed = np.clip(missed, self.damping / 100, self.damping * 1e4)
        tuned = np.where(_dot(move, surprise) > 0, missed, self.damping / 8)
        self.damping = np.where(better, tuned, self.damping)
        self.length = np.where(better, np.minimum(4 * self.length, 1.0), self.length / 4)

    def _slopes(self, controls: Floats) -> tuple[Floats, Floats]:
        gradient, bend = self.paths.slopes(controls)
        return np.where(np.isfinite(gradient), gradient, 0), np.where(
            (bend > 0) & (bend < np.inf), bend, 0
        )

    def _direction(self) -> Floats:
        stiffness = self.bend + self.damping * self.metric
        plain = -self.gradient / stiffness
        free = (self.u + plain > self.lower) & (self.u + plain < self.upper)
        direction, pairs = -self.gradient * free, []
        for move, turn in reversed(self.history):
            move, turn = move * free, turn * free
            curvature = _dot(move, turn)
            factor = np.where(curvature > 1e-300, 1 / curvature, 0.0)
            share = factor * _dot(move, direction)
            direction -= share * turn
            pairs.append((move, turn, factor, share))
        direction /= stiffness
        for move, turn, factor, share in reversed(pairs):
            direction += (share - factor * _dot(turn, direction)) * move
        return np.where(free, direction, plain)
