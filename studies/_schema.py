"""The keys of a study file."""

from typing import Annotated, Any, Literal

import pydantic
from pydantic import Field

from hjb._input.expressions import parse_number
from hjb._input.tables import Formula, Name, Named, Number, Table

FORMAT_VERSION = 1


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _whole(value: object) -> object:
    """So that 1e5, in quotes or not, is a count, and `true` is not."""
    if type(value) is int or str(value).strip().isdecimal():
        return int(str(value))
    number = parse_number(value)  # type: ignore[arg-type]
    if not number.is_integer():
        raise ValueError("give a whole number")
    return int(number)


Whole = Annotated[int, pydantic.BeforeValidator(_whole)]
Names = Annotated[list[Name], pydantic.BeforeValidator(_listed)]
Nodes = Annotated[list[Annotated[Whole, Field(ge=2)]], pydantic.BeforeValidator(_listed)]
Grid = Named[Annotated[list[Number], Field(min_length=1)]]


class Settings(Table):
    """What to do for a scenario, and how finely. None leaves the choice to the solver."""

    # "optimum": no noise and no grid. "simulate": noisy paths, but no grid. "compare": both.
    work: Literal["optimum", "simulate", "compare"] = "compare"
    set: Named[Formula] = Field(default_factory=dict)
    policies: Names | None = None  # the first is the reference, unless there is an `hjb`
    reduction: str | None = None
    ladder: Names = Field(default_factory=list)  # more reductions, scored as `hjb_NAME`
    tol: Number | None = Field(default=None, gt=0, lt=1)
    scheme: Literal["fd", "sl"] | None = None
    nodes: Nodes | None = None
    steps: Whole | None = Field(default=None, ge=1, le=1_000_000)
    monotone: bool = False
    budget: Number | None = Field(default=None, gt=0)
    paths: Whole | None = Field(default=None, ge=2, le=1_000_000_000)
    path_steps: Whole | None = Field(default=None, ge=2, le=1_000_000)
    pathwise_paths: Whole = Field(default=16, ge=2, le=10_000)
    seed: Whole = Field(default=0, ge=0, lt=2**63)
    pde_costs: bool = False  # also cost each policy by its linear PDE
    keep_values: bool = True  # keep and write the value functions


class ScenarioTable(Settings):
    label: str = ""
    grid: Grid = Field(default_factory=dict)  # one scenario, NAME-1, NAME-2, ..., per combination


class PolicyTable(Table):
    """A user's policy. Without `controls` it is the proxy, with costates from `costates_at`.

    The expressions may name `lambda_X` (the costate of X) and `X_opt` (a state or a control on
    the deterministic optimum).
    """

    label: str = ""
    controls: Named[Formula] = Field(default_factory=dict)
    costates_at: Named[Formula] = Field(default_factory=dict)  # beta = "beta - sigma^2/2"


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


class FigureTable(Table):
    """A figure to draw. Any further keys are the options of its kind."""

    model_config = pydantic.ConfigDict(extra="allow", frozen=True)

    kind: str
    name: str = ""  # the stem of its files
    caption: str = ""
    scenarios: Names | None = None  # scenarios or whole grids; by default, all

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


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
