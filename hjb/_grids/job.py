"""Climbing the grids' ladder alone."""

from dataclasses import dataclass

from hjb._grids.ladder import GridLadder
from hjb._ladder.ladder import ALLOWANCE, Meter, Request
from hjb._ladder.settings import Settings
from hjb._paths.policies import Policy
from hjb._problem import Problem
from hjb._types import Floats, Progress
from hjb._value.diagnostics import Diagnostics
from hjb._value.field import Field


@dataclass(frozen=True)
class Job:
    problem: Problem
    settings: Settings
    starts: Floats
    policy: Policy | None
    progress: Progress

    def run(self) -> tuple[Field, Diagnostics]:
        meter = Meter(ALLOWANCE * self.settings.budget)
        ladder = GridLadder(Request(**vars(self), rivals=(), meter=meter))
        ladder.climb()
        while not ladder.settled() and meter.affords(ladder.next_cost()):
            ladder.climb()
        value = ladder.finish(ladder.settled() or "budget")
        return value._field, value.diagnostics
