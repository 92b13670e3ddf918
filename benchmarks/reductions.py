"""The media model in all six states, and its default reduction against the proxy.

`measure` times the six-state solve. Run this file to print the second, which takes minutes.
"""

import itertools
import json
import tempfile
from pathlib import Path

from harness import HJB, Row, timed_process

import hjb
import proxy
import reduced_models

COSTLY = {"epsilon": 5e-6, "C1": 2e6}
NOISES, PRICES = (0, 1e-6, 5e-6, 1e-5, 2e-4), (230, 5e3, 2e6)


def measure():
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "full.nc"
        options = [f"--out={file}", *(f"--set={name}={value}" for name, value in COSTLY.items())]
        done = timed_process([HJB, "solve", "media", "--reduction=full", "--json", *options])
        answer, seconds, peak = json.loads(done.printed), done.seconds, done.gigabytes
        value = hjb.open_value_function(file)
        scored = hjb.evaluate(value.full_problem, {"hjb": value.policy()}, paths=2_000)
    cost, error = float(scored.cost[0]), float(scored.cost_se[0])
    work, apart = "media in six states", abs(answer["value"] / cost - 1)
    note = f"whole process, netCDF included; {answer['seconds']['compile']:.0f} s of it compiling"
    return [
        Row(f"{work}: time", "the limit", seconds, 900, "s", seconds / 900, 1, note, True),
        Row(f"{work}: memory", "the limit", peak, 8, "GB", peak / 8, 1, "", True),
        Row(
            f"{work}: value",
            "its policy, simulated",
            answer["value"],
            cost,
            "cost",
            apart,
            2e-3,
            f"relative difference; the simulation's standard error is {error / cost:.0e}",
            True,
        ),
    ]


def compare_with_the_proxy(paths=4_000):
    print("epsilon      C1        cost   proxy's gap ± se      allowed loss")
    for epsilon, price in itertools.product(NOISES, PRICES):
        model = reduced_models.load("media", epsilon=epsilon, C1=price)
        optimum = proxy.solve(model.problem)
        value = hjb.solve(model.reduce(optimum=optimum))
        policies = {"hjb": value.policy(), "proxy": optimum.proxy_policy()}
        scored = hjb.evaluate(model.problem, policies, paths=paths)
        cost, gap, error = float(scored.cost[0]), float(scored.gap[1]), float(scored.gap_se[1])
        allowed = 1e-5 * cost + 2 * error
        print(
            f"{epsilon:7g} {price:7g} {cost:11.5g} {gap:13.4g} ± {error:<9.2g} {allowed:9.3g}",
            "" if gap >= -allowed else "LOSES",
            flush=True,
        )


if __name__ == "__main__":
    compare_with_the_proxy()
