"""The second half of a scenario: its policies over shared noise, and the conclusions."""

import re
from typing import TYPE_CHECKING

from hjb._paths.evaluation import Map, evaluate
from hjb._types import Progress
from studies import _policies, _verdicts
from studies._results import Comparison, Scenario
from studies._scores import score_all, split_gap
from studies._solving import Solved

if TYPE_CHECKING:
    import xarray


def sample(
    scenario: Scenario, solved: Solved, progress: Progress, map: Map = map
) -> "xarray.Dataset | None":
    """Simulate the policies on the full model. `map` runs the batches of paths elsewhere."""
    settings = scenario.settings
    if settings.work == "optimum":
        return None
    return evaluate(
        scenario.model.problem,
        _policies.build(scenario, solved.optimum, solved.value_functions),
        paths=settings.paths,
        seed=settings.seed,
        steps=settings.path_steps,
        progress=progress,
        map=map,
    )


def conclude(scenario: Scenario, solved: Solved, evaluation: "xarray.Dataset | None") -> Comparison:
    scores = score_all(scenario, solved, evaluation)
    split = split_gap(scores, solved.solutions)
    sampling = [] if evaluation is None else evaluation.attrs["warnings"]
    return Comparison(
        scenario=scenario,
        optimum=solved.optimum,
        solutions=solved.solutions,
        value_functions=solved.value_functions if scenario.settings.keep_values else {},
        evaluation=evaluation,
        noiseless=solved.noiseless,
        foresight=solved.foresight,
        scores=scores,
        split=split,
        verdict=_verdicts.verdict(scenario, solved, scores),
        notes=_verdicts.notes(scenario, solved, scores, split, evaluation),
        warnings=[*solved.warnings, *map(_with_setting, sampling)],
    )


def _with_setting(warning: str) -> str:
    """The simulation asks for more `steps`, which here would be taken for the grid's."""
    asks = re.search(r"[Tt]ake more (than \d+ )?steps", warning)
    return f"{warning} The setting is path_steps (--path-steps)." if asks else warning
