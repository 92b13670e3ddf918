"""A controlled stochastic differential equation with its cost, in symbols."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
import sympy
from numpy.typing import ArrayLike

from hjb._functions import TIME
from hjb._input.schema import ProblemFile
from hjb._types import Expr, Floats

Span = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Variable:
    name: str
    label: str = ""
    units: str = ""

    @property
    def symbol(self) -> Expr:
        return sympy.Symbol(self.name)


@dataclass(frozen=True, kw_only=True)
class State(Variable):
    initial: float
    bounds: Span
    drift: Expr
    noise: dict[str, Expr]


@dataclass(frozen=True, kw_only=True)
class Control(Variable):
    bounds: Span


@dataclass(frozen=True, kw_only=True)
class Coordinate(Variable):
    """One direction of the grid: a function of the states, and the user's wishes for it."""

    value: Expr
    range: Span | None = None
    nodes: int | None = None
    stretch: str | None = None
    centre: float | None = None
    width: float | None = None
    order: int | None = None


@dataclass(frozen=True)
class Origin:
    """The full problem behind a reduced one: U(t, x) = reduced U(t, states(x)) + correction."""

    problem: "Problem"
    states: dict[Expr, Expr]
    correction: Expr


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Problem:
    """dx = drift dt + noise dW (Itô), with a running and a terminal cost.

    Make one with `load_problem`, which checks it.
    """

    name: str
    horizon: float
    maximize: bool
    parameters: dict[str, float]
    signals: dict[str, tuple[Floats, Floats]]
    states: tuple[State, ...]
    controls: tuple[Control, ...]
    running: Expr
    terminal: Expr
    coordinates: tuple[Coordinate, ...]
    names: dict[str, Expr]  # everything that an expression may mention
    file: ProblemFile
    origin: Origin | None = None
    derived: dict[Any, Any] = field(default_factory=dict, init=False)  # see `remembered`

    def __repr__(self) -> str:
        return (
            f"Problem({self.name!r}, states={self.state_names}, controls={self.control_names}, "
            f"horizon={self.horizon:g})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"derived": {}}  # addresses mean nothing in another process

    @property
    def sign(self) -> int:
        """The factor that turns the objective into one to minimise."""
        return -1 if self.maximize else 1

    @property
    def state_names(self) -> list[str]:
        return [state.name for state in self.states]

    @property
    def control_names(self) -> list[str]:
        return [control.name for control in self.controls]

    @cached_property
    def x(self) -> list[Expr]:
        return [state.symbol for state in self.states]

    @cached_property
    def u(self) -> list[Expr]:
        return [control.symbol for control in self.controls]

    @property
    def drift(self) -> list[Expr]:
        return [state.drift for state in self.states]

    @cached_property
    def noise(self) -> list[list[Expr]]:
        """One column for each Brownian motion that the present parameters leave switched on."""
        motions = dict.fromkeys(motion for state in self.states for motion in state.noise)
        columns = [[s.noise.get(motion, sympy.S.Zero) for s in self.states] for motion in motions]
        zeros = {sympy.Symbol(name): sympy.S.Zero for name, v in self.parameters.items() if v == 0}
        return [column for column in columns if any(g.xreplace(zeros) != 0 for g in column)]

    @property
    def initial(self) -> Floats:
        return np.array([state.initial for state in self.states])

    @cached_property
    def state_bounds(self) -> Floats:
        return np.array([state.bounds for state in self.states])

    @cached_property
    def control_bounds(self) -> Floats:
        return np.array([control.bounds for control in self.controls]).reshape(-1, 2)

    @property
    def resting_control(self) -> Floats:
        """The admissible control nearest to zero."""
        return np.clip(0.0, self.control_bounds[:, 0], self.control_bounds[:, 1])

    @property
    def has_own_axes(self) -> bool:
        """Whether the grid's coordinates differ from the states."""
        return [coordinate.value for coordinate in self.coordinates] != self.x

    @cached_property
    def constant_symbols(self) -> list[Expr]:
        """What compiled code takes at run time, in the order of `constants`."""
        return [TIME, *map(sympy.Symbol, [*self.signals, *self.parameters])]

    @cached_property
    def _fixed_constants(self) -> Floats:
        return np.concatenate([list(self.parameters.values()), *self.control_bounds.T])

    def constants(self, times: ArrayLike) -> Floats:
        """For each time: t, the signals, the parameters, then lower and upper control bounds."""
        t = np.asarray(times, dtype=float)
        fixed, first = self._fixed_constants, 1 + len(self.signals)
        table = np.empty((*t.shape, first + len(fixed)))
        table[..., 0] = t
        for column, signal in enumerate(self.signals.values(), 1):
            table[..., column] = np.interp(t, *signal)
        table[..., first:] = fixed
        return table


_Function = TypeVar("_Function", bound=Callable[..., Any])


def remembered(function: _Function) -> _Function:
    """Compute `function(problem, ...)` once for each problem and further positional arguments."""

    @wraps(function)
    def recall(problem: Problem, *arguments: Any) -> Any:
        key = (function, *(tuple(a) if isinstance(a, list) else a for a in arguments))
        if key not in problem.derived:
            problem.derived[key] = function(problem, *arguments)
        return problem.derived[key]

    return cast(_Function, recall)


def started_at(problem: Problem, start: Floats) -> Problem:
    """The problem from another initial state. The two share what is `remembered` of either."""
    states = tuple(replace(s, initial=x) for s, x in zip(problem.states, start, strict=True))
    moved = replace(problem, states=states)
    object.__setattr__(moved, "derived", problem.derived)
    return moved


@remembered
def without_noise(problem: Problem) -> Problem:
    return replace(problem, states=tuple(replace(state, noise={}) for state in problem.states))


def document_of(problem: Problem) -> dict[str, Any]:
    """The tables from which `load_problem` makes this problem again."""
    document = problem.file.model_dump(exclude_defaults=True)
    document["format_version"] = problem.file.format_version
    if problem.signals:
        document["signals"] = {
            name: {"times": times.tolist(), "values": values.tolist()}
            for name, (times, values) in problem.signals.items()
        }
    return document
