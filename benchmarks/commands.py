"""Whole commands as a user runs them, against their limits of time and memory."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import Row


def run(command, folder):
    """The wall seconds and the peak gigabytes, with kernels cached in `folder`."""
    environment = os.environ | {"HJB_CACHE_DIR": str(Path(folder, "kernels"))}
    program, began = Path(sys.executable).with_name("hjb"), time.perf_counter()
    with tempfile.TemporaryDirectory(dir=folder) as empty:
        process = subprocess.Popen(
            [program, *command.split()], cwd=empty, env=environment, stdout=subprocess.PIPE
        )
        process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
    if status:
        raise RuntimeError(f"hjb {command} failed")
    return seconds, usage.ru_maxrss / 1e6


def within(work, ours, limit, unit, note=""):
    return Row(work, "its limit", ours, limit, unit, ours / limit, 1, note, at_most=True)


def measure():
    with tempfile.TemporaryDirectory() as folder:
        first, memory = run("run media", folder)
        again, more_memory = run("run media", folder)
        run("solve svir", folder)
        solve, usage = (min(run(c, folder)[0] for _ in range(3)) for c in ("solve svir", "--help"))
    return [
        within("`hjb run media`, the first time", first, 180, "s", "with an empty kernel cache"),
        within("`hjb run media`, kernels cached", again, 90, "s"),
        within("`hjb run media`, memory", max(memory, more_memory), 2, "GB"),
        within("`hjb solve svir`, kernels cached", solve, 4, "s"),
        within("`hjb --help`", usage, 0.4, "s"),
    ]
