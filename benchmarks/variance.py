"""The paths that the control variates save in measuring the proxy's gap."""

from harness import Row, best_time

import hjb
import proxy
import reduced_models


def measure():
    problem = reduced_models.load("svir", sigma=0.45).problem
    value = hjb.solve(problem)
    guided = {"hjb": value.policy(), "proxy": proxy.solve(problem).proxy_policy()}
    # Wrapped, the policy no longer shows its value function, so there is no guide to find.
    plain = guided | {"hjb": lambda t, x: guided["hjb"](t, x)}
    result = hjb.evaluate(problem, guided).sel(policy="proxy")
    gap, paths = result.gap.item(), result.paths
    ours, theirs = (
        paths * (error.item() / (0.01 * gap)) ** 2 for error in (result.gap_se, result.plain_gap_se)
    )
    slower = best_time(lambda: hjb.evaluate(problem, guided)) / best_time(
        lambda: hjb.evaluate(problem, plain)
    )
    note = (
        f"sigma = 0.45; gap {gap:.3e}; from the variances of {paths:,} paths; a path with the "
        f"value function as guide takes {slower:.1f} times as long"
    )
    work = "The proxy's gap on SVIR to a standard error of 1%"
    return [Row(work, "plain paired mean", ours, theirs, "paths", theirs / ours, 100, note)]
