"""Paths of an SIR chain on whole people, beside GillesPy2's compiled Gillespie solver."""

import gillespy2
import numpy as np
from harness import Row, best_time
from scipy.stats import ks_2samp

import hjb

PEOPLE, FIRST, PATHS = 1000, 5, 10_000
BETA, GAMMA, HORIZON, SAVES = 0.5, 0.25, 60, 11


def ours():
    def count(initial):
        return {"initial": initial, "bounds": [0, PEOPLE], "integer": True}

    problem = hjb.load_problem(
        {
            "horizon": HORIZON,
            "states": {"S": count(PEOPLE - FIRST), "I": count(FIRST)},
            "jumps": {
                "infection": {"rate": f"{BETA}*S*I/{PEOPLE}", "change": {"S": -1, "I": 1}},
                "recovery": {"rate": f"{GAMMA}*I", "change": {"I": -1}},
            },
            "cost": {},
        }
    )
    return lambda: hjb.simulate(problem, {}, paths=PATHS, saves=SAVES).states[-1]


def theirs():
    model = gillespy2.Model()
    S, I = (
        gillespy2.Species(name, initial, mode="discrete")
        for name, initial in (("S", PEOPLE - FIRST), ("I", FIRST))
    )
    beta, gamma = gillespy2.Parameter("beta", BETA / PEOPLE), gillespy2.Parameter("gamma", GAMMA)
    infection = gillespy2.Reaction("infection", {S: 1, I: 1}, {I: 2}, rate=beta)
    model.add(
        [S, I, beta, gamma, infection, gillespy2.Reaction("recovery", {I: 1}, {}, rate=gamma)]
    )
    model.timespan(np.linspace(0, HORIZON, SAVES))
    solver = gillespy2.SSACSolver(model)  # compiles

    def run():
        paths = solver.run(number_of_trajectories=PATHS, seed=1)
        return np.array([[path[name][-1] for path in paths] for name in "SI"])

    return run


def measure():
    runs = ours(), theirs()
    chances = [ks_2samp(*pair).pvalue for pair in zip(*(run() for run in runs), strict=True)]
    assert min(chances) > 1e-3, chances
    our_time, their_time = map(best_time, runs)
    note = (
        "SSACSolver, compiled ahead. Kolmogorov-Smirnov p-values of the final S and I: "
        f"{chances[0]:.2f} and {chances[1]:.2f}"
    )
    work = f"{PATHS:,} paths of an SIR chain of {PEOPLE:,} people"
    return [Row(work, "GillesPy2", our_time, their_time, "s", their_time / our_time, 1, note)]
