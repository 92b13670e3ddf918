"""`hjb compare` at its defaults on models that give no hints: time, memory, budget and slack.

Run it alone for the table of docs/tube.md. `measure` gives its rows of docs/performance.md.
"""

import json
import sys
import tempfile
import tomllib
from pathlib import Path

import tomli_w
from harness import HJB, Row, timed_process

import reduced_models

HERE = Path(__file__).parent
PUBLISHED = sorted((HERE.parent / "tests" / "cases" / "literature").glob("*.toml"))
FRESH = sorted((HERE / "models").glob("*.toml"))


def age_groups(states):
    """An SEIR in groups of three states, or of four, with distancing and up to four vaccines."""
    kinds = "SEI" if states == 12 else "SEIR"
    groups = range(states // len(kinds))
    document = {"horizon": 20, "definitions": {}, "states": {}, "controls": {}}
    costs = ["0.6*u^2"]
    for a in groups:
        contacts = " + ".join(
            f"{3.2 if a == b else 2.4 / (1 + abs(a - b)):.2f}*I{b}" for b in groups
        )
        document["definitions"][f"new{a}"] = f"(1 - u)*S{a}*({contacts})"
        waning = f" + R{a}/20" * ("R" in kinds)
        equations = {
            "S": (0.98, f"-new{a} - v{a}*S{a}{waning}", 0.05),
            "E": (0.01, f"new{a} - 1.4*E{a}", 0.2),
            "I": (0.01, f"1.4*E{a} - I{a}", 0.2),
            "R": (0.0, f"I{a} + v{a}*S{a} - R{a}/20", 0.05),
        }
        for kind in kinds:
            share, drift, noise = equations[kind]
            document["states"][f"{kind}{a}"] = {
                "initial": share / len(groups),
                "bounds": [0, "inf"],
                "drift": drift,
                "noise": {f"W{kind}{a}": f"{noise}*{kind}{a}"},
            }
        document["controls"][f"v{a}"] = {"bounds": [0, 0.1]}
        costs.append(f"{2**a}*I{a} + 20*v{a}^2")
    document["controls"]["u"] = {"bounds": [0, 0.6]}
    return document | {"cost": {"running": " + ".join(costs)}}


def bare_media(epsilon):
    document = tomllib.loads((reduced_models._model.SHIPPED / "media.toml").read_text("utf-8"))
    document["parameters"] |= {"C1": 2e6, "epsilon": epsilon}
    hints = ("solver", "reductions", "default_reduction")
    return {key: table for key, table in document.items() if key not in hints}


def files(folder):
    made = {f"{n} states": age_groups(n) for n in (4, 8, 12, 16)}
    made |= {f"media at {epsilon:g}": bare_media(epsilon) for epsilon in (1e-6, 5e-6)}
    for name, document in made.items():
        (folder / f"{name}.toml").write_text(tomli_w.dumps(document), "utf-8")
    return [*PUBLISHED, *FRESH, *(folder / f"{name}.toml" for name in made)]


def compared(source, *options):
    finished = timed_process([HJB, "compare", source, "--json", *options])
    return json.loads(finished.printed), finished


def measure():
    rows = []
    for source in ("tuberculosis", "svir"):
        compared(source, "--paths=200")
        # With a tolerance the slack steers nothing, so both runs solve alike.
        ours, without = (
            min(compared(source, "--tol=1e-4", *flags)[1].seconds for _ in range(2))
            for flags in ([], ["--no-slack"])
        )
        work = f"`hjb compare {source}` with the slack"
        rows.append(Row(work, "without it", ours, without, "s", ours / without, 1.33, at_most=True))
    return rows


def line(path):
    found, finished = compared(path)
    proxy, solution = found["policies"]["proxy"], found["solutions"]["hjb"]
    slack = "none" if found["slack"] is None else f"{found['slack'] / abs(proxy['gap']):.1%}"
    cells = [
        path.stem,
        len(reduced_models.load(path).problem.states),
        solution["method"].split(" on ")[0],
        f"{proxy['gap']:.4g} ± {proxy['gap_error']:.2g}",
        slack,
        f"{solution['seconds']['solve']:.0f}",
        f"{finished.seconds:.0f}",
        f"{finished.gigabytes:.1f}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    print("| Model | States | Scheme | Proxy's gap | Slack / gap | Solve, s | All, s | GB |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for file in files(Path(scratch)):
            if len(sys.argv) == 1 or file.stem in sys.argv[1:]:
                print(line(file), flush=True)
