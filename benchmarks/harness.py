"""What every benchmark reports, and how it is timed."""

import time
from dataclasses import dataclass
from pathlib import Path

RESULTS = Path("results")


@dataclass(frozen=True)
class Row:
    work: str
    peer: str
    ours: float
    theirs: float
    unit: str
    ratio: float
    target: float | None
    note: str = ""
    at_most: bool = False  # whether the target is a ceiling

    @property
    def met(self):
        return self.ratio <= self.target if self.at_most else self.ratio >= self.target


def best_time(function, repeats=3):
    """The least wall time of several calls, in seconds."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)
