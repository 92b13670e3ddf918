"""The keys of a `[reductions.NAME]` table."""

from typing import Literal

from pydantic import Field

from hjb._internal.reading import AxisKeys, Formula, Name, Named, SolverTable, Table

FULL = "full"  # every state, whether it matters or not
EXACT = "exact"  # every state that matters
LIMITS = ("diffusion", "deterministic")  # of a model with jumps


class ReducedAxis(AxisKeys):
    value: Formula | None = None  # the axis's own name, unless given


class ReductionTable(Table):
    description: str = ""
    coordinates: Named[Formula] = Field(default_factory=dict)
    jumps: Literal["exact", "diffusion", "deterministic"] = "exact"
    keep: list[Name] | None = Field(default=None, min_length=1)
    drop: list[Name] = Field(default_factory=list)
    fixed: Named[Formula] = Field(default_factory=dict)
    steady: list[Name] = Field(default_factory=list)
    path: list[Name] = Field(default_factory=list)
    priced: list[Name] = Field(default_factory=list)
    axes: Named[ReducedAxis] = Field(default_factory=dict)
    solver: SolverTable = SolverTable()

    @property
    def roles(self) -> list[tuple[str, str]]:
        """Each coordinate that the table mentions, with the key that mentions it."""
        keys = ("keep", "drop", "fixed", "steady", "path", "priced")
        return [(name, key) for key in keys for name in getattr(self, key) or ()]


class Reductions(Table):
    reductions: dict[str, ReductionTable]
