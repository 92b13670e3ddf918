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
    gap, error, paths = result.gap.item(), result.gap_se.item(), result.paths
    saving = (result.plain_gap_se.item() / error) ** 2
    slower = best_time(lambda: hjb.evaluate(problem, guided)) / best_time(
        lambda: hjb.evaluate(problem, plain)
    )
    note = (
        f"sigma = 0.45; gap {gap:.3e}; the peer's paths follow from its variance on ours; "
        f"a path takes {slower:.1f} times as long with the value function as guide"
    )
    work = f"The proxy's gap on SVIR to a standard error of {error / gap:.2%}"
    return [Row(work, "plain paired mean", paths, saving * paths, "paths", saving, 100, note)]
