"""Kernels compiled by another process, and what happens when that goes wrong."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

KERNELS = """
from typing import NamedTuple
from hjb._compile.jit import kernel

class Pair(NamedTuple):
    count: int
    values: object

@kernel
def first(x):
    return x + 1

@kernel
def second(pair):
    return pair.values[pair.count]
"""
SCRIPT = """
import sys
import numpy as np
from hjb._compile.ahead import compiling_ahead
from hjb._compile.cache import when_missing
from hjb._compile.signatures import in_use
from mine import Pair, first, second

entry = ("mine", "second", [{"mine.Pair": ["int64", "float64 1 C"]}])
with compiling_ahead([("gone", "first", []), ("mine", "first", ["float64 9 C", "int64"]), entry]):
    assert first(1) == 2
    [other] = when_missing[0].__self__._processes
    other.kill() if sys.argv[1] == "killed" else other.wait()
    assert second(Pair(1, np.array([3.0, 4.0]))) == 4
assert entry in in_use()
print(sum(second.stats.cache_hits.values()))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("fate", "loaded"), [("finished", 1), ("killed", 0)])
def test_a_kernel_comes_from_the_other_process_or_else_is_compiled_here(tmp_path, fate, loaded):
    (tmp_path / "mine.py").write_text(KERNELS)
    (tmp_path / "script.py").write_text(SCRIPT)
    variables = {"HJB_CACHE_DIR": str(tmp_path / "cache"), "HJB_THREADS": "2"}
    command = [sys.executable, tmp_path / "script.py", fate]
    assert int(subprocess.check_output(command, env=os.environ | variables)) == loaded


@pytest.mark.slow
def test_the_list_of_kernels_is_up_to_date():
    script = Path(__file__).parents[3] / ".ci/list-kernels"
    done = subprocess.run([sys.executable, script, "--check"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
