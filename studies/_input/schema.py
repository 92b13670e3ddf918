"""The keys of a study file."""

from typing import Literal

from pydantic import Field

from hjb._internal.reading import Name, Named, Number, Table
from studies._settings import FigureTable, Grid, Names, PolicyTable, Settings

FORMAT_VERSION = 1


class ScenarioTable(Settings):
    label: str = ""
    grid: Grid = Field(default_factory=dict)  # one scenario, NAME-1, NAME-2, ..., per combination


Quantity = Literal[
    "optimal_cost",  # J of the deterministic optimum
    "value",  # U at the initial state
    "R0",
    "singular_arcs",  # how many the deterministic optimum has
    # Of a simulated policy:
    "cost",
    "gap",
    "relative_gap",
    "best_policy",  # of those in `among`
    # Of the time course of the expression `of`:
    "initial",
    "final",
    "peak",
    "peak_time",
    "integral",
    "switch_time",  # when the control `of` last leaves its upper bound
    "lyapunov",  # the growth rate of its logarithm, over the second half of the horizon
]


class Subject(Table):
    scenario: Name | None = None
    policy: Name | None = None  # for a time course, the deterministic optimum by default
    of: str | None = None  # a state, a control, or an expression of them
    path: Literal["noiseless", "mean", "median"] | None = None  # by default, noiseless


class ClaimTable(Subject):
    """A published statement. Give one of `equals`, `between`, `below`, `above` and `best`."""

    text: str
    quantity: Quantity
    minus: Subject | None = None  # subtract the same quantity with these keys changed
    over: Subject | None = None  # or divide by it
    among: Names | None = None
    equals: Number | None = None
    within: Number = Field(default=0.0, ge=0)  # the absolute tolerance of `equals`
    between: tuple[Number, Number] | None = None
    below: Number | None = None
    above: Number | None = None
    best: Name | None = None
    note: str = ""


class StudyFile(Table):
    format_version: int = Field(default=FORMAT_VERSION, ge=1)
    title: str = ""
    description: str = ""
    model: str  # a shipped name, or a path from the study file's folder
    settings: Settings = Settings()
    grid: Grid = Field(default_factory=dict)  # short for [scenarios.grid] with this grid
    scenarios: Named[ScenarioTable] = Field(default_factory=dict)
    policies: Named[PolicyTable] = Field(default_factory=dict)
    claims: list[ClaimTable] = Field(default_factory=list)
    figures: list[FigureTable] = Field(default_factory=list)
