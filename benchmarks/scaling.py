"""How a solve's time and memory change with threads, nodes and steps."""

import contextlib
import os
import subprocess
import sys
import tracemalloc

from grids import march, svir
from harness import Row, best_time


@contextlib.contextmanager
def threads(count):
    before = os.environ.copy()
    os.environ["HJB_THREADS"] = str(count)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


@contextlib.contextmanager
def busy_cores():
    spinners = [
        subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(os.cpu_count())
    ]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def thread_row(work, problem, scheme, nodes, target):
    """One thread and two take turns, so that a drift in the machine's speed meets both."""
    seconds = {1: [], 2: []}
    for count in (1, 2) * 5:
        with threads(count):
            seconds[count].append(best_time(lambda: march(problem, scheme, nodes, 20), 1))
    one, two = min(seconds[1]), min(seconds[2])
    return Row(f"{work}: {scheme} on {nodes}³", "one thread", two, one, "s", one / two, target)


def step_time(problem, scheme, nodes):
    steps = march(problem, scheme, nodes, 30)[1]
    return best_time(lambda: march(problem, scheme, nodes, 30)) / steps


def peak_memory(problem, steps):
    tracemalloc.start()
    march(problem, "fd", 21, steps, keep=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure():
    problem, rows = svir(), []
    for scheme in ("fd", "sl"):
        march(problem, scheme, 9, 8)
        rows.append(thread_row("Two threads", problem, scheme, 71, 1.7))
        rows.append(thread_row("Two threads, small grid", problem, scheme, 15, 0.8))
        with busy_cores():
            rows.append(thread_row("Two threads, busy cores", problem, scheme, 41, 0.8))
        few, many = step_time(problem, scheme, 41), step_time(problem, scheme, [88, 88, 89])
        work = f"Ten times the nodes, time a step: {scheme}"
        rows.append(Row(work, "41³ nodes", many, few, "s", many / few, 12, at_most=True))
    few, many = peak_memory(problem, 200), peak_memory(problem, 2000)
    work = "Ten times the steps, memory"
    return [*rows, Row(work, "200 steps", many, few, "MB", many / few, 1.1, at_most=True)]
