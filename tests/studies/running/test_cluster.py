"""Studies on dask. Every scheduler and worker here is started by the test, on loopback."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest
import xarray

import studies
from hjb import InputError
from studies._running import cluster as clusters

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


@pytest.fixture(scope="module")
def study(regulator):
    settings = {"paths": 30_000, "path_steps": 32, "policies": ["hjb", "proxy"], "nodes": 41}
    return {"model": str(regulator), "settings": settings, "grid": {"sigma": [0.3, 0.4, 0.5]}}


@pytest.fixture(scope="module")
def alone(study):
    return studies.run(study)


def assert_same(result, expected):
    assert list(result.comparisons) == list(expected.comparisons)
    for name, comparison in expected.comparisons.items():
        xarray.testing.assert_identical(result[name].evaluation, comparison.evaluation)
        assert result[name].solutions["hjb"].value == comparison.solutions["hjb"].value


@pytest.fixture
def cluster(tmp_path):
    """A scheduler's address, and two worker processes that each have a folder of their own."""
    distributed = pytest.importorskip("distributed")
    with ExitStack() as stack:

        def start(folder, module, *arguments):
            (tmp_path / folder).mkdir()
            process = subprocess.Popen(
                [sys.executable, "-m", f"distributed.cli.{module}", *arguments, *LOOPBACK],
                cwd=tmp_path / folder,
                env=os.environ | {"HJB_THREADS": "1", "TMPDIR": str(tmp_path / folder)},
                stderr=subprocess.DEVNULL,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        start("scheduler", "dask_scheduler", "--port", "0", "--scheduler-file", "../address.json")
        address = wait_for(lambda: json.loads((tmp_path / "address.json").read_text())["address"])
        options = ["--nthreads", "1", "--no-nanny"]
        workers = [start(name, "dask_worker", address, *options) for name in ("one", "two")]
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield address, client, workers


def wait_for(read):
    for _ in range(1200):
        try:
            return read()
        except (OSError, ValueError):
            time.sleep(0.1)
    pytest.fail("the scheduler did not start")


@pytest.mark.slow
def test_losing_a_worker_mid_run_changes_nothing(study, alone, cluster):
    address, client, workers = cluster
    processes = {process.pid: process for process in workers}
    by_address = {worker: processes[pid] for worker, pid in client.run(os.getpid).items()}
    killed = []

    def kill_a_busy_worker(task, share):
        if not killed and "simulating" in task and share > 0:
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            killed.extend(by_address[worker] for worker in busy[:1])
            for process in killed:
                process.kill()

    assert_same(studies.run(study, scheduler=address, progress=kill_a_busy_worker), alone)
    assert sorted(process.poll() or 0 for process in workers) == [-9, 0]


@pytest.mark.slow
def test_a_local_cluster_gives_the_same_results(study, alone):
    pytest.importorskip("distributed")
    assert_same(studies.run(study, workers=2), alone)


def test_dask_is_needed_only_for_a_cluster(regulator, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    study = {"model": str(regulator), "settings": {"work": "optimum"}}
    assert studies.run(study)["base"].optimum.converged
    with pytest.raises(InputError, match="pip install"):
        studies.run(study, workers=2)


def test_a_worker_with_other_code_refuses_the_task():
    with pytest.raises(InputError, match="another version"):
        clusters._run("the digest of other code", abs, -1)
