"""Random epidemic problems, on which the grid, the sweep and the paths are held against each other.

Each finished seed is a line of results/generated.jsonl, so a run resumes, and slices can share it.
"""

import argparse
import collections
import json
import time
from pathlib import Path

import numpy as np

import hjb
import proxy

SHAPES = ["SI", "SIR", "SEI", "SEIR"]  # R matters, since immunity wanes
NOISES = ["none", "transmission", "proportional", "demographic", "additive"]
PATHS = 1_500


def document(seed):
    """The tables of a problem file. Any twenty seeds running hold every shape with every noise."""
    random = np.random.default_rng(seed)
    shape, noise = SHAPES[seed % 4], NOISES[seed % 5]
    people = int(random.choice([1, 1_000, 1_000_000]))
    gamma, horizon = random.uniform(0.1, 0.3), float(random.integers(20, 70))
    parameters = {
        "N": people,
        "beta": gamma * random.uniform(1.3, 3),
        "gamma": gamma,
        "kappa": random.uniform(0.2, 0.5),
        "omega": random.uniform(0.005, 0.05),
        "price": 10 ** random.uniform(-1.7, -0.5),
        "sigma": random.uniform(0.3, 1),
        "start": horizon * random.uniform(0.1, 0.7),
        "length": random.choice([0.2, 1, 5]),
    }
    measure = random.choice(["distancing", "vaccination", "treatment", "doses"])
    pulse = random.choice(["none", "none", "festival", "imports"])
    during = "step(t - start)*step(start + length - t)"
    contact = "beta*S*I/N" + "*(1 - 0.6*u)" * (measure == "distancing")
    flows = [("S", shape[1], contact + f"*(1 + {during})" * (pulse == "festival"))]
    flows += [("E", "I", "kappa*E")] * ("E" in shape) + [("I", "R", "gamma*I")]
    random_flows = list(flows)
    flows += [("R", "S", "omega*R")] * ("R" in shape)
    flows += [("S", "R", "0.1*u*S")] * (measure == "vaccination")
    flows += [("I", "R", "0.2*u*I")] * (measure == "treatment")
    flows += [("I", "out", "0.01*u*N")] * (measure == "doses")  # which takes I to its bound
    flows += [("out", "I", f"0.01*N/length*{during}")] * (pulse == "imports")
    infected = 10 ** random.uniform(-2.3, -1)
    initial = {"S": 1 - infected, "I": infected}
    upper = "N" if random.random() < 0.5 and pulse != "imports" else np.inf
    states = {
        name: {
            "initial": initial.get(name, 0) * people,
            "bounds": [0, np.inf if noise == "proportional" else upper],
            "drift": "0" + "".join(_signed(name, flow, flow[2]) for flow in flows),
            "noise": _noise(name, noise, random_flows),
        }
        for name in shape
    }
    power = random.choice([1, 2, 2])
    return {
        "name": f"{shape}, {noise} noise, {measure} at power {power}, pulse {pulse}, N = {people}",
        "horizon": horizon,
        "parameters": {name: float(value) for name, value in parameters.items()},
        "states": states,
        "controls": {"u": {"bounds": [0, 1]}},
        "cost": {"running": f"I + price*N*u^{power}", "terminal": "I" if seed % 3 == 0 else 0},
    }


def _signed(name, flow, term):
    return {flow[0]: f" - {term}", flow[1]: f" + {term}"}.get(name, "")


def _noise(name, kind, flows):
    if kind == "proportional":
        return {f"W{name}": f"0.1*sigma*{name}"} if name in "SI" else {}
    if kind == "additive":
        return {"W": "0.004*sigma*N"} if name == "I" else {}
    terms = {
        "transmission": ["0.3*sigma*S*I/N"],
        "demographic": [f"sqrt(N*({rate})/1000)" for _, _, rate in flows if "u" not in rate],
    }.get(kind, [])
    flows = [flow for flow in flows if kind != "demographic" or "u" not in flow[2]]
    return {
        f"W{k}": "0" + _signed(name, flow, term)
        for k, (flow, term) in enumerate(zip(flows, terms, strict=False))
        if name in flow[:2]
    }


def trial(seed, paths=PATHS, **settings):
    """Each disagreement, in units of the errors that were claimed."""
    problem = hjb.load_problem(document(seed))
    record = {"seed": seed, "name": problem.name}
    try:
        value, optimum = hjb.solve(problem, **settings), proxy.solve(problem)
        policies = {"hjb": value.policy(), "sweep": optimum.open_loop_policy()}
        scores = hjb.evaluate(problem, policies, paths=paths, seed=seed)
    except (hjb.ComputationError, hjb.InputError) as error:
        return record | {"failure": str(error)}
    errors = (scores.cost_se + abs(scores.cost_bias) + scores.cost_bias_se).values
    own, rival = (scores.cost.values - value.initial_value) / (value.error_estimate + errors)
    ratios = {"grid and paths": abs(own), "grid and the sweep's policy": max(-rival, 0.0)}
    if not problem.noise:
        apart = abs(optimum.value - value.initial_value)
        ratios["grid and sweep"] = apart / (value.error_estimate + optimum.error_estimate)
    warnings = [*value.diagnostics.warnings, *scores.attrs["warnings"], *optimum.warnings]
    return record | {
        "value": repr(value),
        "relative_error": value.error_estimate / abs(value.initial_value),
        "simulated": float(scores.cost[0]),
        "ratios": {name: float(ratio) for name, ratio in ratios.items()},
        # A missed tolerance or a bound that is met excuses no disagreement.
        "warnings": [str(text) for text in warnings if text.kind not in ("accuracy", "bound")],
    }


def summary(records):
    answered = [record for record in records if "ratios" in record]
    counts = collections.Counter(
        "warned" if record["warnings"] else "silent"
        for record in answered
        if max(record["ratios"].values()) > 3
    )
    median = np.median([record["relative_error"] for record in answered] or [np.nan])
    return (
        f"{len(records)} problems, {len(answered)} answered, with a median estimate of "
        f"{median:.1e}. {counts['warned']} disagree with a warning, and {counts['silent']} without."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=[0, 200], help="the first and the end"
    )
    parser.add_argument("--budget", type=float, default=0.03, help="of each solve")
    parser.add_argument("--tol", type=float, default=1e-3)
    parser.add_argument("--scheme", help="by default, the solver's choice")
    parser.add_argument("--out", type=Path, default=Path("results/generated.jsonl"))
    arguments = parser.parse_args()
    settings = {name: getattr(arguments, name) for name in ("budget", "tol", "scheme")}
    arguments.out.parent.mkdir(exist_ok=True)
    arguments.out.touch()
    lines = map(json.loads, arguments.out.read_text().splitlines())
    done = {record["seed"]: record for record in lines if record["settings"] == settings}
    for seed in sorted(set(range(*arguments.seeds)) - set(done)):
        began = time.process_time()
        record = done[seed] = trial(seed, **settings) | {"settings": settings}
        record["cpu_seconds"] = time.process_time() - began
        with arguments.out.open("a") as file:
            print(json.dumps(record), file=file)
        worst = max(record.get("ratios", {"": np.nan}).values())
        print(seed, f"{worst:.2f}", record.get("failure") or record["value"], flush=True)
    print(summary(list(done.values())))


if __name__ == "__main__":
    main()
