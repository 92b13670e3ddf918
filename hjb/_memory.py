"""How much memory a grid may take."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path

from hjb._errors import TooLarge

_SHARE = 0.7  # of the machine's memory; the rest is for the system and the program
_ASSUMED = 8 << 30  # bytes, where the system does not say


def memory_limit() -> int:
    total = _ASSUMED
    with contextlib.suppress(AttributeError, OSError, ValueError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(OSError, ValueError):  # a container may have less than its host
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return int(_SHARE * total)


def check_fits(needed: int, shape: Sequence[int]) -> None:
    if needed > memory_limit():
        raise TooLarge(
            f"a grid of {' × '.join(map(str, shape))} nodes needs {needed / 1e9:,.4g} GB of "
            f"memory, and the limit on this machine is {memory_limit() / 1e9:.3g} GB. Use fewer "
            "nodes, or a reduction to fewer states.",
            float(needed),
        )
