"""A problem with answers in closed form, and a way to call the command without a new process."""

import json
import sys
from dataclasses import dataclass

import pytest

from studies._cli import main

# U = tanh(1 - t) x² + sigma² log cosh(1 - t). Without noise x = cosh(1 - t) / cosh(1).
# The proxy ignores the state here, and any such policy pays sigma² / 2 for the noise.
REGULATOR = """
name = "regulator"
horizon = 1.0
[parameters]
sigma = 0.5
weight = 1.0
[states.x]
initial = 1.0
range = [-4.0, 4.0]
drift = "u"
noise = { W = "sigma" }
[controls.u]
bounds = [-10.0, 10.0]
[cost]
running = "weight*x^2 + u^2"
"""


@pytest.fixture(scope="session")
def regulator(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "regulator.toml"
    path.write_text(REGULATOR)
    return path


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs `hjb ARGUMENTS` in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HJB_DEBUG", raising=False)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["hjb", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return Outcome(stopped.value.code or 0, *capsys.readouterr())

    return call


@pytest.fixture
def brief_report(monkeypatch):
    """Drawing takes most of a small study's time, and has tests of its own."""

    def write(result, folder, painter=None):
        (folder / "report.html").write_text(result.verdict, "utf-8")

    monkeypatch.setattr("studies._report.write_report", write)
    monkeypatch.setattr("studies._running.behind.Behind.draw", lambda *given: None)
