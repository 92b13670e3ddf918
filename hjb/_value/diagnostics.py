"""How a value function was computed, and how far to trust it."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    scheme: str  # "fd", "sl", "tube" or "chain"
    monotone: bool
    nodes: tuple[int, ...]
    steps: int
    errors: dict[str, float]  # at the initial state: "grid" (space and time) and "box"
    point_errors: list[float]  # at each point of `at`
    multipliers: dict[str, float] = field(default_factory=dict)  # by the constraint's name
    stopped: str  # "tolerance", "budget", "memory", "box" (it dominates) or "nodes" (given)
    residual: float  # mean of |U_t + H| along pilot paths, times the horizon
    share_outside: float  # of pilot paths that leave the box
    seconds: dict[str, float]  # "compile" and "solve"
    memory: int  # bytes of grid arrays held at once
    warnings: list[str]
    degree: int | None = None  # of the tube's polynomials
    choice: str = ""  # what was tried, and why this was kept

    @property
    def method(self) -> str:
        """As in "sl on 17×17 nodes and 36 steps"."""
        where = f"on {'×'.join(map(str, self.nodes))} nodes"
        if self.degree is not None:
            where = f"of degree {self.degree} on {self.nodes[0]:,} points"
        return f"{self.scheme} {where} and {self.steps} steps"
