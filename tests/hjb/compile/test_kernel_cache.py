"""A contested, damaged or unwritable cache costs only time. Each run is a fresh process."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import sys
import hjb
from hjb._compile.jit import kernel
from hjb._compile.rows import block
from hjb._compile.rows import call
from hjb._compile.rows import row_function

@kernel
def run(address, work, constants):
    call(address, work, work[1:], constants, 1)
    return work[1, 0] + {added}

states = {{"x": {{"initial": 0, "drift": "max(k*x, 0)"}}}}
document = {{"horizon": 1, "parameters": {{"k": sys.argv[1]}}, "states": states, "cost": {{}}}}
problem = hjb.load_problem(document)
work = block(2)
work[0] = 7
print(run(row_function(problem, problem.x, problem.drift), work, problem.constants(0.0)))
"""


@pytest.fixture
def start(tmp_path):
    def started(cache, k=2, added=0, **variables):
        script = tmp_path / f"adds_{added}.py"
        if not script.exists():
            script.write_text(SCRIPT.format(added=added))
        environment = os.environ | {"HJB_CACHE_DIR": str(cache)} | variables
        command = [sys.executable, script, str(k)]
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    return started


def answer(process):
    output, _ = process.communicate(timeout=120)
    assert process.returncode == 0
    return float(output)


def stamps(cache):
    return {path.name: path.stat().st_mtime_ns for path in cache.iterdir()}


def test_a_cache_is_shared_reused_and_repaired(start, tmp_path):
    cache = tmp_path / "cache"
    rivals = [start(cache), start(cache)]
    assert [answer(rival) for rival in rivals] == [14, 14]
    compiled = stamps(cache)
    assert sorted(name.split("-")[0] for name in compiled) == ["rows", "run"]

    assert answer(start(cache, k=3)) == 21
    assert stamps(cache) == compiled  # a new parameter compiles nothing

    cut, flipped = cache.iterdir()
    cut.write_bytes(cut.read_bytes()[:100])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    assert answer(start(cache)) == 14
    assert cut.stat().st_size > 100
    assert flipped.read_bytes() != content

    assert answer(start(cache, added=1)) == 15  # the kernel has the same name, and other code


def test_a_cache_that_cannot_be_written(start, tmp_path):
    # A folder under a file refuses even the superuser, who would ignore a read-only one.
    (tmp_path / "file").touch()
    assert answer(start(tmp_path / "file" / "cache")) == 14


@pytest.mark.slow
def test_unoptimised_code_is_kept_apart(start, tmp_path):
    assert answer(start(tmp_path / "cache", NUMBA_OPT="0")) == 14
    slow = set(stamps(tmp_path / "cache"))
    assert answer(start(tmp_path / "cache")) == 14
    assert len(set(stamps(tmp_path / "cache")) - slow) == 2


@pytest.mark.slow
def test_switching_numba_off_is_explained():
    command = [sys.executable, "-c", "from studies._cli import main; main()", "pontryagin", "svir"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith("Error: NUMBA_DISABLE_JIT is set")
