"""The shipped models through the command line, at default settings, against other methods.

The SVIR figures come from polynomial collocation, the deterministic ones from direct multiple
shooting, and the stochastic media ones from an independent prototype.
"""

import json
import math
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


def sets(**values):
    return [word for name, value in values.items() for word in ("--set", f"{name}={value}")]


def test_svir_value_and_control(command):
    record = command("solve", "svir", *sets(sigma=0.45), "--json").json
    assert record["value"] == pytest.approx(0.1508844, abs=3e-7)
    assert record["control"]["alpha"] == pytest.approx(0.029292, abs=1e-5)


@pytest.mark.parametrize("scheme", ["fd", "sl"])
def test_each_scheme_alone_on_svir(command, scheme):
    flags = ["--scheme", scheme, "--tol", "3e-6", "--json"]
    record = command("solve", "svir", *sets(sigma=0.45), *flags).json
    assert record["value"] == pytest.approx(0.1508844, abs=1e-6)


def test_svir_gaps(command):
    policies = command("compare", "svir", *sets(sigma=0.45), "--json").json["policies"]
    for name, gap in {"proxy": 1.29e-5, "open_loop": 5.5e-6, "none": 4.84e-4}.items():
        assert policies[name]["gap"] == pytest.approx(gap, rel=0.1)
    assert policies["proxy"]["gap_se"] < 0.03 * 1.29e-5


@pytest.fixture(scope="module")
def main_job(tmp_path_factory):
    """`hjb run media` in an empty folder. Each scenario is `hjb compare` at its defaults."""
    folder = tmp_path_factory.mktemp("main")
    program = [sys.executable, "-c", "from studies._cli import main; main()"]
    printed = subprocess.check_output([*program, "run", "media", "--json"], cwd=folder)
    return json.loads(printed)["scenarios"], folder / "media-results"


def test_the_main_job_writes_its_files(main_job):
    scenarios, folder = main_job
    values = [f"scenarios/{name}/value.nc" for name in scenarios]
    for name in ("results.csv", "figures/gaps.pdf", "figures/gaps.png", *values):
        assert (folder / name).stat().st_size > 1000
    assert "of the paths carry" in (folder / "report.html").read_text("utf-8")


def test_media_with_a_costly_campaign(main_job):
    record = main_job[0]["costly"]
    assert record["set"] == {"epsilon": 5e-6, "C1": 2e6}
    assert record["policies"]["proxy"]["gap"] == pytest.approx(3.9e6, rel=0.05)
    assert record["value"] == pytest.approx(record["policies"]["hjb"]["cost"], rel=0.005)
    assert "worse than not reacting" in record["verdict"]


def test_media_with_a_cheap_campaign_has_a_tiny_but_resolved_gap(main_job):
    proxy = main_job[0]["moderate"]["policies"]["proxy"]
    assert proxy["standing"] == "worse"
    assert proxy["gap"] == pytest.approx(19.3, rel=0.25)


def test_media_at_the_printed_noise(main_job):
    record = main_job[0]["printed"]
    for score in record["policies"].values():
        assert all(math.isfinite(score[key]) for key in ("cost", "cost_se", "gap", "gap_se"))
        assert score["cost"] > 0
    own = record["policies"]["hjb"]
    assert own["cost"] == pytest.approx(2.7e5, rel=0.1)
    assert own["cost_se"] < 0.02 * own["cost"]
    assert abs(record["value"] - own["cost"]) <= record["error_estimate"] + own["cost_error"]
    assert any("of the paths carry" in note and "died out" in note for note in record["notes"])


def test_media_without_noise_recovers_the_deterministic_optimum(command):
    record = command("compare", "media", *sets(epsilon=0, C1=2e6), "--json").json
    assert record["policies"]["hjb"]["cost"] == pytest.approx(99_047_900, rel=1e-5)
