"""Information relaxation (Rogers; Brown, Smith and Sun), with a penalty made from a value function.

A real policy pays nothing on average to a penalty with mean zero. So none can beat a policy by more
than hindsight gains from that policy's own controls, on average, once the penalty is charged.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hjb import Problem, ValueFunction
from hjb._internal.common import Floats, extras_in_words
from hjb._internal.compiling import LANES
from hjb._internal.paths import Policy, lean_mesh
from proxy._hindsight.search import descend
from proxy._hindsight.tossed import TossedPaths

MOST_PATHS = LANES
_RESTARTED = 16  # of the paths are also searched from the other policies' controls
_NEGLIGIBLE = 1e-9  # of the cost
_MOST_STEPS = 6_000
_Z95 = 2.0


class NoSlack(Exception):
    """There is no bound. The message says why, as a clause."""


@dataclass(frozen=True)
class Slack:
    mean: float
    error: float  # half a 95% interval

    @property
    def most(self) -> float:
        return self.mean + self.error


def hindsight_times(problem: Problem, policy: Policy) -> Floats:
    """Raises `NoSlack` if tosses at these times cannot stand for the noise."""
    if problem.extras:
        raise NoSlack(
            f"the search with hindsight does not cover a problem with {extras_in_words(problem)}"
        )
    mesh = lean_mesh(problem, policy)
    if mesh.stiff:
        raise NoSlack("the noise is too strong for a few paths to stand for all")
    if mesh.steps > _MOST_STEPS:
        raise NoSlack(f"the paths need {mesh.steps:,} steps, too many to optimise each")
    return np.unique(mesh.nodes)


class Hindsight:
    """A value function's policy on a few paths, and what could have been done better on each."""

    def __init__(
        self, value: ValueFunction, times: Floats, seed: Sequence[int], paths: int
    ) -> None:
        problem = value.full_problem
        shape = len(times) - 1, len(problem.noise), paths if problem.noise else 1
        tosses = np.random.default_rng(seed).integers(2, size=shape) * 2.0 - 1.0
        self.paths = TossedPaths(problem, times, tosses)
        controls = self.paths.follow(value.policy())
        self.scale = float(abs(self.paths.cost(controls)).mean())
        self.paths.penalise(value, controls)
        self.own = descend(self.paths, controls, _NEGLIGIBLE * self.scale)
        self.gains = self.own.first - self.own.least + self.own.recent

    def gap(self, policy: Policy) -> Slack:
        """Roughly what another policy loses to this one. The penalty takes out most of the luck."""
        return _averaged(self.paths.cost(self.paths.follow(policy)) - self.own.first)

    def slack(self, others: Sequence[Policy] = ()) -> Slack:
        """The search is local, so it is also started from the controls of `others`."""
        gains, few = self.gains.copy(), np.arange(min(_RESTARTED, len(self.gains)))
        if others := others[: LANES // len(few)]:
            starts = np.concatenate([self.paths.subset(few).follow(p) for p in others], axis=2)
            lanes = np.tile(few, len(others))
            reached = self.own.first[lanes] - gains[lanes]
            negligible = max(_NEGLIGIBLE * self.scale, 0.01 * gains.mean())
            found = descend(self.paths.subset(lanes), starts, negligible, reached)
            more = np.fmax(reached - found.least, 0).reshape(len(others), -1).max(axis=0)
            gains[few] += more * len(gains) / len(few)
        return _averaged(gains)


def _averaged(samples: Floats) -> Slack:
    spread = samples.std(ddof=1) if len(samples) > 1 else 0.0
    return Slack(float(samples.mean()), _Z95 * float(spread) / math.sqrt(len(samples)))
