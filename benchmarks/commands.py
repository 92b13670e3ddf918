"""Whole commands as a user runs them, against their limits of time and memory."""

import tempfile
from pathlib import Path

from harness import HJB, Row, timed_process


def run(command, folder):
    """The wall seconds and the peak gigabytes, with kernels cached in `folder`."""
    with tempfile.TemporaryDirectory(dir=folder) as empty:
        cache = {"HJB_CACHE_DIR": str(Path(folder, "kernels"))}
        done = timed_process([HJB, *command.split()], empty, cache)
    return done.seconds, done.gigabytes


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
