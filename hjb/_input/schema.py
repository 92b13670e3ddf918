"""The keys of a problem file."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from hjb._input.tables import Formula, Interval, Name, Named, Number, Table

FORMAT_VERSION = 1
_ANY_CASE = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)


class Labelled(Table):
    label: str = ""
    units: str = ""


class AxisKeys(Labelled):
    range: Interval | None = None
    nodes: int | None = Field(default=None, ge=2, le=1_000_000)
    stretch: Literal["linear", "log", "sinh"] | None = None
    centre: Formula | None = None
    width: Formula | None = None
    order: int | None = Field(default=None, ge=1, le=5)


class AxisTable(AxisKeys):
    value: Formula


class StateTable(AxisKeys):
    initial: Formula
    drift: Formula
    bounds: Interval | None = None
    noise: Named[Formula] = Field(default_factory=dict)


class ControlTable(Labelled):
    bounds: Interval


class CostTable(Labelled):
    running: Formula = 0.0
    terminal: Formula = 0.0


class SignalTable(Table):
    times: list[Number] = Field(min_length=2)
    values: list[Number] = Field(min_length=2)


class SolverTable(Table):
    scheme: Literal["fd", "sl"] | None = None
    tol: Number | None = Field(default=None, gt=0, lt=1)
    budget: Number | None = Field(default=None, gt=0)
    steps: int | None = Field(default=None, ge=1, le=1_000_000)


class OriginTable(Table):
    """How a reduced problem sees the full one."""

    problem: dict[str, Any]
    states: Named[Formula]
    correction: Formula = 0.0
    policy: Literal["full", "reduced"] = "full"  # whose Hamiltonian the feedback minimises


class ProblemFile(Table):
    format_version: int = Field(default=FORMAT_VERSION, ge=1)
    name: str = "problem"
    source: str = ""
    horizon: Formula
    time_units: str = ""
    sense: Annotated[Literal["minimize", "maximize", "minimise", "maximise"], _ANY_CASE] = (
        "minimize"
    )
    parameters: Named[Formula] = Field(default_factory=dict)
    definitions: Named[Formula] = Field(default_factory=dict)
    signals: Named[SignalTable] = Field(default_factory=dict)
    states: Named[StateTable]
    controls: Named[ControlTable] = Field(default_factory=dict)
    cost: CostTable
    axes: Named[AxisTable] = Field(default_factory=dict)
    solver: SolverTable = SolverTable()
    origin: OriginTable | None = None
    # The rest is for `reduced_models`, which checks it.
    infected: list[Name] = Field(default_factory=list)
    default_reduction: str | None = None
    reductions: dict[str, Any] = Field(default_factory=dict)
