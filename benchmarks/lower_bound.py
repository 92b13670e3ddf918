"""How often the lower bound on the cost, a policy's cost less its slack, is above a known optimum.

The problems are those of `manufactured`, half of them on a grid that is far too coarse.
"""

import itertools
import warnings

from manufactured import problem_of

import studies

KINDS = ("quadratic", "bounded", "bang-bang", "coupled")
NOISES = ("none", "axes", "correlated", "rank one", "vanishing")
SOLVERS = ({"nodes": 9}, {"scheme": "tube", "budget": 0.05})

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    above, tight, cases = 0, 0, list(itertools.product(KINDS, NOISES, SOLVERS))
    for seed, (kind, noise, solver) in enumerate(cases, 5_000):
        problem, optimum = problem_of(kind, noise, seed)
        settings = solver | {"policies": ["none"], "paths": 2_000, "seed": seed}
        found = studies.compare(problem, settings=settings)
        ours = found.scores["hjb"]
        excess = ours.cost - found.slack - optimum
        above += excess > ours.cost_error
        tight += ours.cost - optimum > ours.cost_error
        print(
            f"{kind:10} {noise:11} {found.solutions['hjb'].scheme:5} true gap "
            f"{ours.cost - optimum:9.2e} ± {ours.cost_error:.1e}, slack {found.slack:.2e}",
            flush=True,
        )
    print(f"{above} of {len(cases)} bounds are above the optimum by more than their error.")
    print(
        f"In {tight} the policy is resolved to be worse than optimal, so a slack of 0 would fail."
    )
