"""The slack of a solution: as a guide while it is refined, and as the bound that is reported."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import hjb
import proxy
from hjb import ComputationError, ValueFunction
from hjb._internal.common import Floats
from hjb._internal.paths import Policy
from hjb._internal.solving import Judgement
from proxy._internal import MOST_PATHS, Hindsight, NoSlack, hindsight_times
from studies._settings import Settings

OFF = "the setting slack is off"
_SHARE_OF_GAP, _SHARE_OF_COST = 0.05, 1e-6  # a slack under either is small enough
_HARMLESS_LOSS = 1e-10  # of the cost, to the proxy: rounding and the sweep's own error
_JUDGING_PATHS = 48
_DECIDING_PATHS = 2_000
# The bound takes other tosses than those that the solution was chosen on, or luck would shrink it.
_JUDGING, _REPORTING = 1, 2


def slack_of(value: ValueFunction, policies: Mapping[str, Policy], settings: Settings) -> float:
    """With its sampling error. Raises `NoSlack`, with the reason, if there is none."""
    if not settings.slack:
        raise NoSlack(OFF)
    times = hindsight_times(value.full_problem, value.policy())
    others = [policy for name, policy in policies.items() if name != "hjb"]
    slack = Hindsight(value, times, (settings.seed, _REPORTING), MOST_PATHS).slack(others).most
    if not math.isfinite(slack):
        raise NoSlack("the cost in hindsight is not finite on some paths")
    return slack


@dataclass(frozen=True)
class GapJudge:
    optimum: proxy.Optimum
    times: Floats
    seed: int

    @classmethod
    def of(cls, optimum: proxy.Optimum, seed: int) -> "GapJudge | None":
        try:
            return cls(optimum, hindsight_times(optimum.problem, optimum.open_loop_policy()), seed)
        except (NoSlack, ComputationError):
            return None

    def cost(self, value: ValueFunction) -> float:
        """Core-seconds, most of them for the return to Python at each step."""
        problem = self.optimum.problem
        return len(self.times) * (1.2e-3 + 1e-5 * len(problem.x) * (2 + len(problem.noise)))

    def __call__(self, value: ValueFunction) -> Judgement:
        hindsight = Hindsight(value, self.times, (self.seed, _JUDGING), _JUDGING_PATHS)
        slack, gap = hindsight.slack().most, hindsight.gap(self.optimum.proxy_policy())
        slack, least = slack if math.isfinite(slack) else math.inf, max(gap.mean - gap.error, 0.0)
        share = _HARMLESS_LOSS if gap.most < 0 else _SHARE_OF_COST
        return Judgement(slack, max(_SHARE_OF_GAP * least, share * hindsight.scale), least)

    def prefers(self, one: ValueFunction, other: ValueFunction) -> bool | None:
        policies = {"other": other.policy(), "one": one.policy()}
        found = hjb.evaluate(
            self.optimum.problem, policies, paths=_DECIDING_PATHS, seed=self.seed ^ 1
        ).sel(policy="one")
        gap, error = float(found["gap"]), 2 * float(found["gap_se"])
        return gap < 0 if abs(gap) > error else None
