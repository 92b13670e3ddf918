"""Whole commands as a user runs them: beside the first release, and on two threads beside one.

Both versions are installed with their dependencies, each in a new environment of its own.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import Row, timed_process

ROOT = Path(__file__).resolve().parents[1]
BASELINE = "8610c78"
REPEATS = 3  # of a short command, of which the least time counts


class Installed:
    def __init__(self, source, folder):
        self.folder = folder
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        install = [folder / "bin/pip", "install", "--quiet", source]
        timed_process(install, environment={"PYTHONPATH": ""})
        self.empty_cache()
        # matplotlib searches for fonts once on a machine, which is no part of either version.
        timed_process([folder / "bin/python", "-c", "import matplotlib.font_manager"], folder)

    def empty_cache(self):
        self.cache = tempfile.mkdtemp(dir=self.folder)

    def run(self, command, threads=2):
        """In an empty folder. Returns the process, and the megabytes of each file it left."""
        variables = {"HJB_CACHE_DIR": self.cache, "HJB_THREADS": str(threads), "PYTHONPATH": ""}
        with tempfile.TemporaryDirectory(dir=self.folder) as empty:
            done = timed_process([self.folder / "bin/hjb", *command.split()], empty, variables)
            files = (
                path for path in Path(empty).glob("*/**/*") if ".hjb-results" not in path.parts
            )
            return done, {path: path.stat().st_size / 1e6 for path in files if path.is_file()}

    def least(self, command, threads=2, repeats=REPEATS):
        runs = (self.run(command, threads)[0] for _ in range(repeats))
        return min(runs, key=lambda done: done.seconds)


def widest_error(ours, theirs):
    """The largest ratio of our error bar on a gap to the baseline's."""
    both = [json.loads(done.printed) for done in (ours, theirs)]
    new, old = (record.get("scenarios", {"": record}) for record in both)
    return max(
        new[scenario]["policies"][policy]["gap_error"] / score["gap_error"]
        for scenario, record in old.items()
        for policy, score in record["policies"].items()
        if score["gap_error"]
    )


def beside(work, ours, theirs, target):
    note = f"the gaps' error bars are at most {widest_error(ours, theirs):.2f} of its own"
    ratio = theirs.seconds / ours.seconds
    return Row(work, f"commit {BASELINE}", ours.seconds, theirs.seconds, "s", ratio, target, note)


def within(work, ours, limit, unit):
    return Row(work, "its limit", ours, limit, unit, ours / limit, 1, at_most=True)


def measure():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tutorial = (ROOT / "docs/tutorial.md").read_text("utf-8")
        (folder / "flu.toml").write_text(re.search(r"# flu.toml\n[^`]*", tutorial)[0], "utf-8")
        commit = subprocess.check_output(["git", "rev-parse", BASELINE], cwd=ROOT, text=True)
        ours = Installed(ROOT, folder / "ours")
        theirs = Installed(f"git+{ROOT.as_uri()}@{commit.strip()}", folder / "theirs")
        compare = f"compare {folder / 'flu.toml'} --json"
        rows = [*against_the_baseline(ours, theirs, "The tutorial's comparison", compare, REPEATS)]
        rows.append(two_threads(ours, "The tutorial's comparison", compare))
        rows += against_the_baseline(ours, theirs, "`hjb run media`", "run media --json", 1)
        costly = "compare media --set epsilon=5e-6 --set C1=2e6 --json"
        rows.append(two_threads(ours, "The media model's costly comparison", costly, 1))
        return [*rows, within("`hjb --help`", ours.least("--help").seconds, 0.4, "s")]


def against_the_baseline(ours, theirs, work, command, repeats):
    for version in (ours, theirs):
        version.empty_cache()
    (first, files), (their_first, _) = (version.run(command) for version in (ours, theirs))
    yield beside(f"{work}, with an empty kernel cache", first, their_first, 2.5)
    again = (version.least(command, repeats=repeats) for version in (ours, theirs))
    yield beside(f"{work}, again", *again, 2)
    if files:
        [report] = (size for path, size in files.items() if path.name == "report.html")
        yield within(f"{work}, memory of its largest process", first.gigabytes, 2, "GB")
        yield within(f"{work}, its folder", sum(files.values()), 80, "MB")
        yield within(f"{work}, its report", report, 4, "MB")


def two_threads(ours, work, command, repeats=REPEATS):
    two, one = (ours.least(command, threads, repeats).seconds for threads in (2, 1))
    return Row(f"{work}, on two threads", "one thread", two, one, "s", one / two, 1.6)
