"""Solving on finer and finer grids until the error is small, and then testing the box."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hjb._errors import ComputationError, TooLarge
from hjb._grid import THIN, AxisPlan, Grid
from hjb._grids.estimate import GROWTH, remaining_error
from hjb._grids.march import Marcher
from hjb._ladder.ladder import ALLOWANCE
from hjb._ladder.settings import Settings
from hjb._memory import check_fits, memory_limit
from hjb._types import Floats, Progress
from hjb._value.field import Field

_OUT_OF_REACH = 15  # budgets, for the coarsest useful grid
_HOPELESS = 100  # budgets, for a grid that the user fixed
_OVERDRAFT = 4  # budgets, for a grid whose steps turn out to be more than was foreseen
FIRST_STEPS = 16
_STIFF_GROWTH = 1.25  # of steps that stability asks for, which are already short for accuracy
_ROUNDING = 1e-13
Shape = tuple[int, ...]


@dataclass(frozen=True)
class Level:
    shape: Shape
    steps: int  # asked for
    taken: int
    values: Floats  # at the probes


def finer(plans: Sequence[AxisPlan], shape: Sequence[int], levels: int) -> Shape:
    return tuple(
        count if plan.thin else max(3, round((count - 1) * GROWTH**levels) + 1)
        for plan, count in zip(plans, shape, strict=True)
    )


class Refinement:
    """`probes` are the points, on the grid's axes, at which the error is estimated."""

    def __init__(
        self,
        marcher: Marcher,
        plans: list[AxisPlan],
        settings: Settings,
        fewest_steps: int,
        probes: Floats,
        progress: Progress,
    ) -> None:
        self.marcher, self.settings, self.probes, self.progress = (
            marcher,
            settings,
            probes,
            progress,
        )
        self.first_shape, self.fewest_steps = [plan.count for plan in plans], fewest_steps
        if settings.nodes:
            pairs = zip(plans, settings.nodes, strict=True)
            plans = [replace(plan, thin=count <= THIN) for plan, count in pairs]
        self.plans = plans
        self.levels: list[Level] = []
        self.field: Field

    def schedule(self) -> Iterator[tuple[Shape, int]]:
        """The grids' shapes with their steps. The user's step is an upper bound."""
        settings, plans = self.settings, self.plans
        usual = self.marcher.problem.file.solver.steps or FIRST_STEPS
        stable = self.marcher.stable_steps(self.fewest_steps)

        def steps_of(level: int, first: float) -> int:
            return round(max(max(first, 8) * GROWTH**level, stable * _STIFF_GROWTH**level))

        if settings.nodes is None:
            for k in itertools.count():
                yield finer(plans, self.first_shape, k), steps_of(k, settings.steps or usual)
        assert settings.nodes
        triples = zip(plans, settings.nodes, self.first_shape, strict=True)
        ratios = [(count - 1) / (first - 1) for plan, count, first in triples if not plan.thin]
        last = settings.steps or usual * math.prod(ratios) ** (1 / max(len(ratios), 1))
        for k in range(3):
            yield finer(plans, settings.nodes, k - 2), steps_of(k, last / GROWTH**2)

    def _next(self) -> tuple[Shape, int] | None:
        return next(itertools.islice(self.schedule(), len(self.levels), None), None)

    def settled(self, floor: Floats | float = 0.0) -> str | None:
        """Why not to go on, if so. An error below `floor` is not worth refining for."""
        coming, done = self._next(), len(self.levels)
        if coming is None:
            return "nodes"
        if done >= 3 and np.all(self.error() <= self.allowed()):
            return "tolerance"
        if done >= 3 and np.all(self.error() <= np.maximum(self.allowed(), floor)):
            return "box"
        if done >= 2 and not self.settings.nodes:
            return "memory" if self.marcher.memory(coming[0]) > memory_limit() else None
        return None

    @property
    def spent(self) -> float:
        return sum(self._work(level.shape, level.taken) for level in self.levels)

    def next_work(self) -> float:
        coming = self._next()
        return self._work(coming[0], self._expected_steps(coming[1])) if coming else math.inf

    def first_work(self) -> float:
        """Of the first three grids."""
        return sum(self._work(*level) for level in itertools.islice(self.schedule(), 3))

    def climb(self) -> None:
        coming = self._next()
        assert coming
        shape, steps = coming
        keep = len(self.levels) >= (2 if self.settings.nodes else 1)
        self.field, taken = self.march(shape, steps, keep)
        self.levels.append(Level(shape, steps, taken, self.field(0.0, self.probes)[0]))

    def start(self) -> "Refinement":
        """Three grids, or two if the third is beyond the budget or the memory."""
        self.climb()
        self.climb()
        allowance = ALLOWANCE * self.settings.budget
        if self.settings.nodes or not (self.settled() or self.spent + self.next_work() > allowance):
            self.climb()
        return self

    def march(self, shape: Shape, steps: int, keep: bool) -> tuple[Field, int]:
        budgets = max(self.settings.budget, 1) * (_HOPELESS if self.settings.nodes else _OVERDRAFT)
        most_steps = max(budgets * ALLOWANCE / self._work(shape, 1), 2 * steps + 200)
        grid = self.marcher.grid(self.plans, shape)
        return self.marcher.run(grid, steps, keep, most_steps, self.progress)

    def check_size(self, boxed: bool) -> None:
        """Refuse a problem whose smallest useful grid is out of reach. If `boxed`, steps count."""
        shape, steps = list(itertools.islice(self.schedule(), 3))[2 if self.settings.nodes else 1]
        check_fits(self.marcher.memory(shape), shape)
        asked = steps
        if boxed:  # a quarter, since controls are seldom extreme
            needed = self.marcher.own_steps(self.marcher.grid(self.plans, shape))
            steps = max(steps, round(min(needed / 4, 1e15)))
        budgets = self._work(shape, steps) / ALLOWANCE
        if not self.settings.nodes and budgets > _OUT_OF_REACH * max(self.settings.budget, 1):
            other = "the scheme sl or " if self.settings.scheme and steps > asked else ""
            raise TooLarge(
                f"the coarsest useful grid, {' × '.join(map(str, shape))} nodes, needs "
                f"{self.marcher.memory(shape) / 1e9:.3g} GB and {budgets:,.0f} times the usual "
                f"work. Use {other}a reduction to fewer states, or raise the budget.",
                self.marcher.memory(shape),
            )

    def _work(self, shape: Shape, steps: float) -> float:
        return (
            math.prod(shape)
            * steps
            * self.marcher.step_cost(self.marcher.orders(self.plans, shape))
        )

    def _expected_steps(self, steps: int) -> float:
        before, last = (level.taken for level in self.levels[-2:])
        return max(steps, last * max(last / before, GROWTH))

    def _typical(self) -> float:
        return float(np.median(abs(self.field.slices[0][:: 1 + self.field.grid.size // 10_000])))

    def allowed(self) -> Floats:
        """The tolerance at each probe. Where the value is nearly zero, the field sets the scale."""
        return self.settings.tol * np.maximum(abs(self.levels[-1].values), 1e-3 * self._typical())

    def error(self) -> Floats:
        values = [level.values for level in self.levels]
        return remaining_error(values, self.marcher.order) + _ROUNDING * abs(values[-1])

    def check_convergence(self) -> None:
        changes = abs(np.diff([level.values[0] for level in self.levels]))
        scale = max(abs(self.levels[-1].values[0]), self._typical())
        growing = len(changes) > 1 and changes[-1] > max(changes[-2], 0.3 * scale)
        if growing or self.error()[0] > scale > 0:
            values = ", ".join(f"{level.values[0]:.4g}" for level in self.levels[-3:])
            raise ComputationError(
                f"the value does not converge: finer grids give {values}. The cost may be "
                "unbounded, or the box too wide for these nodes. Narrow or stretch the ranges."
            )

    def thin_error(self) -> Floats:
        """What one more node along each thin axis changes, doubled."""
        level = self.levels[max(len(self.levels) - 3, 0)]
        if not any(plan.thin for plan in self.plans):
            return np.zeros_like(level.values)
        plans = [
            replace(plan, order=plan.order and plan.order + 1) if plan.thin else plan
            for plan in self.plans
        ]
        shape = [count + plan.thin for plan, count in zip(plans, level.shape, strict=True)]
        return 2 * self._change(self.marcher.grid(plans, shape), level)

    def box_level(self) -> Level:
        """The grid on which the box is tested: the finest that costs little beside the last."""
        return self.levels[max(len(self.levels) - (2 if len(self.plans) < 3 else 3), 0)]

    def box_error(self, wide: Grid) -> Floats:
        """What a wider box with the same cells changes, doubled for what lies beyond even that."""
        return 2 * self._change(wide, self.box_level())

    def _change(self, grid: Grid, level: Level) -> Floats:
        field, _ = self.marcher.run(grid, level.steps, False, 10 * level.taken, self.progress)
        return abs(field(0.0, self.probes)[0] - level.values)
