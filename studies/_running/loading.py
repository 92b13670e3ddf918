"""A study with its claims and figures checked too, before any work starts."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from hjb._internal.common import located
from studies._comparison import claims
from studies._input.study_file import Study, StudySource, read_study
from studies._results import Scenario, choose
from studies._settings import FigureTable


def load_study(source: StudySource, overrides: Mapping[str, Any] | None = None) -> Study:
    study, figures = read_study(source, overrides), []
    with nullcontext() if isinstance(source, Mapping) else located(str(source)):
        for number, claim in enumerate(study.file.claims, 1):
            with located(f"claim {number}"):
                claims.check(claim, study.scenarios)
        for number, figure in enumerate(study.file.figures, 1):
            with located(f"figure {figure.name or number}"):
                figures.append(_checked_figure(figure, study.scenarios))
    return replace(study, file=study.file.model_copy(update={"figures": figures}))


def _checked_figure(figure: FigureTable, scenarios: dict[str, Scenario]) -> FigureTable:
    from studies._figures import check_figure  # matplotlib is slow to import

    chosen = choose(scenarios, figure.scenarios)
    if figure.scenarios is not None:
        figure = figure.model_copy(update={"scenarios": [scenario.name for scenario in chosen]})
    check_figure(figure, chosen)
    return figure
