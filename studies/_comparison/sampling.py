"""A scenario's policies on the full model, over shared noise."""

from typing import TYPE_CHECKING

from hjb import evaluate
from hjb._internal.common import Caveat, Progress
from hjb._internal.paths import Map
from studies._comparison.policies import build
from studies._comparison.solving import Solved
from studies._results import Scenario

if TYPE_CHECKING:
    import xarray


def sample(
    scenario: Scenario, solved: Solved, progress: Progress, map: Map = map
) -> "xarray.Dataset | None":
    """Simulate the policies on the full model. `map` runs the batches of paths elsewhere."""
    settings = scenario.settings
    if settings.work == "optimum":
        return None
    evaluation = evaluate(
        scenario.model.problem,
        build(scenario, solved.optimum, solved.value_functions),
        paths=settings.paths,
        seed=settings.seed,
        steps=settings.path_steps,
        progress=progress,
        map=map,
    )
    evaluation.attrs["warnings"] = list(map(_in_study_terms, evaluation.attrs["warnings"]))
    return evaluation


def _in_study_terms(warning: Caveat) -> Caveat:
    """The simulation asks for more `steps`, which here would be taken for the grid's."""
    if warning.setting != "steps":
        return warning
    text = f"{warning} The setting is path_steps (--path-steps)."
    return Caveat(text, warning.kind, "path_steps")
