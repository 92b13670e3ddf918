"""The command line's contract: output, files and exit status."""

import errno
import math
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import hjb
from studies._cli import terminal
from studies._input.shipped import study_names


def test_solve_reports_the_initial_state_and_each_point(command, regulator):
    points = ["--at", "x=2", "--at", "x=−0.5"]
    record = command("solve", regulator, "--set", "sigma=0.2", *points, "--json").json
    noise = 0.04 * math.log(math.cosh(1))
    for x, found in zip([1, 2, -0.5], [record, *record["points"]], strict=True):
        assert found["value"] == pytest.approx(math.tanh(1) * x**2 + noise, rel=1e-4)
        assert found["control"] == {"u": pytest.approx(-math.tanh(1) * x, rel=1e-3)}
    assert 0 <= record["error_estimate"] < 1e-4
    assert (set(record["seconds"]), record["warnings"]) == ({"compile", "solve"}, [])
    assert os.listdir() == []


def test_solve_passes_on_the_choice_of_grid(command, regulator):
    flags = ["--scheme", "sl", "--nodes", "33", "--steps", "20", "--budget", "0.5", "--json"]
    smooth = command("solve", regulator, *flags).json
    monotone = command("solve", regulator, *flags, "--monotone").json
    assert (smooth["scheme"], smooth["nodes"], smooth["steps"]) == ("sl", [33], 20)
    exact = math.tanh(1) + 0.25 * math.log(math.cosh(1))
    assert abs(monotone["value"] - exact) > 10 * abs(smooth["value"] - exact)


@pytest.mark.parametrize(
    ("policy", "cost"), [("none", 1.125), ("proxy", math.tanh(1) + 0.125), ("u=-1", 4 / 3 + 0.125)]
)
def test_solve_costs_a_policy_by_its_pde(command, regulator, policy, cost):
    record = command("solve", regulator, "--policy", policy, "--json").json
    assert record["value"] == pytest.approx(cost, rel=2e-4)


def test_out_replaces_our_own_file_and_no_other(command, regulator, tmp_path):
    (tmp_path / "u.nc").touch()  # as mktemp leaves it
    for sigma in (0.1, 0.2):
        outcome = command("solve", regulator, "--set", f"sigma={sigma}", "--out", "u.nc")
        assert "±" in outcome.out
    assert hjb.open_value_function("u.nc").problem.parameters["sigma"] == 0.2
    (tmp_path / "data.nc").write_text("mine")
    for name in ("solve", "pontryagin"):
        assert command(name, regulator, "--out", "data.nc").status == 2
    assert (tmp_path / "data.nc").read_text() == "mine"


def test_pontryagin(command, regulator):
    record = command("pontryagin", regulator, "--json", "--out", "optimum.nc").json
    assert record["value"] == pytest.approx(math.tanh(1), rel=1e-6)
    assert record["control"]["u"] == pytest.approx(-math.tanh(1), rel=1e-5)
    assert record["converged"] is True
    assert record["iterations"] > 0
    assert "0.76159" in command("pontryagin", regulator, "--out", "optimum.nc").out


def test_pontryagin_prices_a_constraint(command):
    """Bryson and Denham's wall at l, with a free end: J = 2/(9 l), so room is worth 2/(9 l²)."""
    wall = Path(__file__).parents[2] / "cases/features/wall.toml"
    record = command("pontryagin", wall, "--json", "--out", "optimum.nc").json
    assert record["shadow_prices"] == {"wall": pytest.approx(18, rel=1e-3)}
    assert (record["exit"], record["steady_state"], record["warnings"]) == (None, None, [])


def test_compare(command, regulator):
    arguments = ["compare", regulator, "--paths", "300", "--policy", "u=0", "--json"]
    record = command(*arguments).json
    policies = record["policies"]
    assert {"value", "error_estimate", "warnings"} <= set(record)
    assert list(policies) == ["hjb", "proxy", "open_loop", "none", "own"]
    assert (policies["hjb"]["gap"], policies["hjb"]["gap_se"]) == (0, 0)
    assert policies["own"]["gap"] == policies["none"]["gap"] > 10 * policies["none"]["gap_se"]
    assert policies["proxy"]["gap_range"][0] < 0.0166 < policies["proxy"]["gap_range"][1]
    assert (record["materiality"], policies["hjb"]["gap_range"][1]) == ("wasteful", record["slack"])
    other = command(*arguments, "--seed", "1", "--no-slack", "--threshold", "5%").json
    assert other["policies"]["none"]["gap"] != policies["none"]["gap"]
    assert (other["slack"], other["threshold"], other["materiality"]) == (None, 0.05, "open")
    assert os.listdir() == []


def test_list_names_what_ships_and_new_copies_it(command, tmp_path):
    listed = command("list", "--json").json
    assert list(listed["studies"]) == study_names()
    assert all(name in command("list").out for name in listed["models"])
    assert command("new", "mine", "--study", "svir").status == 0
    assert 'model = "svir"' in (tmp_path / "mine.toml").read_text()
    assert command("new", "mine").status == 2


def test_the_starter_file_is_a_problem_with_the_given_name(command):
    command("new", 'flu "B"')
    assert hjb.load_problem('flu "B".toml').name == 'flu "B"'


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("solve nowhere.toml", "nowhere.toml: cannot be read"),
        ("solve svr", "Did you mean 'svir'?"),
        ("compare media-regimes", "Use: hjb run media-regimes"),
        ("solve . ", "cannot be read"),
        ("solve MODEL --set sigma", "NAME=VALUE"),
        ("solve MODEL --set sigma=0,5", "decimals with a point"),
        ("solve MODEL --set sigma=nan", "not a number"),
        ("solve MODEL --set sigma=inf", "finite"),
        ("solve MODEL --set sigma=9**9**9", "finite"),
        ("solve MODEL --set sgima=1", "Did you mean 'sigma'?"),
        ("solve MODEL --set sigma=1 --set sigma=2", "twice"),
        ("solve MODEL --set sigma=1,weight=2", "Repeat --set"),
        ("solve MODEL --set horizon=-1", "not positive"),
        ("solve MODEL --set x=9", "outside its range"),
        ("solve MODEL --at y=1", "unknown state 'y'"),
        ("solve MODEL --at x=0,5", "decimals with a point"),
        ("solve MODEL --at x=5", "outside"),
        ("solve MODEL --nodes 1", "--nodes"),
        ("solve MODEL --nodes 1e200", "--nodes"),
        ("compare MODEL --threshold 2", "--threshold"),
        ("solve MODEL --nodes many", "--nodes"),
        ("solve MODEL --nodes 9,9", "nodes"),
        ("solve MODEL --tol 0", "--tol"),
        ("solve MODEL --tol nan", "--tol"),
        ("solve MODEL --scheme fem", "--scheme"),
        ("solve MODEL --reduction 3d", "unknown reduction"),
        ("solve MODEL --policy best", "unknown policy"),
        ("solve MODEL --out missing/u.nc", "missing is not a folder"),
        ("solve MODEL --colour", "--colour"),
        ("compare MODEL --paths 1", "--paths"),
        ("compare MODEL --seed -1", "--seed"),
        ("compare MODEL --out MODEL", "cannot be the output folder"),
        ("run meda", "Did you mean 'media'?"),
        ("run MODEL --workers 0", "workers is 0"),
        ("run MODEL --workers 2 --scheduler tcp://127.0.0.1:0", "only one"),
        ("new ..", "cannot name a file"),
        ("new x --model sirv", "unknown model"),
    ],
)
def test_bad_input_exits_2_with_a_message_and_writes_nothing(command, regulator, arguments, words):
    outcome = command(*(regulator if a == "MODEL" else a for a in arguments.split()), "--json")
    assert (outcome.status, outcome.out, os.listdir()) == (2, "", [])
    assert words in outcome.err


def test_a_grid_too_large_gets_its_size_and_a_reduction_to_paste(command):
    outcome = command("solve", "media", "--reduction", "full", "--nodes", "41")
    assert outcome.status == 2
    assert "B" in outcome.err.splitlines()[0]
    assert "[reductions." in outcome.err


@pytest.mark.parametrize(
    ("failure", "status", "words"),
    [
        (hjb.ComputationError("it did not converge"), 1, "it did not converge"),
        (OSError(errno.ENOSPC, "No space left on device"), 1, "Free some space"),
        (MemoryError(), 1, "out of memory"),
        (ZeroDivisionError("oops"), 1, "HJB_DEBUG"),
        (KeyboardInterrupt(), 130, "Interrupted"),
    ],
)
def test_failures_have_a_status_and_no_traceback(
    command, regulator, monkeypatch, failure, status, words
):
    def fail(*arguments, **options):
        raise failure

    monkeypatch.setattr("proxy.solve", fail)
    outcome = command("pontryagin", regulator, "--json")
    assert (outcome.status, outcome.out) == (status, "")
    assert words in outcome.err
    assert "Traceback" not in outcome.err


def test_progress_goes_to_a_terminals_standard_error(command, regulator, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    outcome = command("compare", regulator, "--paths", "50", "--json")
    assert "simulating paths" in outcome.err
    assert outcome.json["paths"] == 50


def test_a_log_gets_the_plan_at_once_and_progress_now_and_then(capsys, monkeypatch):
    clock = iter([0, 1, 5, 20, 20, 21])
    monkeypatch.setattr(terminal, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    bar = terminal.Bar()
    for task in ("plan: two grids", "plan: two grids", "grid 1", "grid 2", "grid 3"):
        bar(task, 0.5)
    assert capsys.readouterr() == ("", "Plan: two grids\n[20 s] grid 2: 50%\n")


def test_help_imports_nothing_heavy():
    program = "from studies._cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-c", program, "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "sympy", "numba", "xarray", "matplotlib", "pydantic"}
