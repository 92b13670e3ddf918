"""Running a study: its scenarios, here or on a cluster, and then its claims and files."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from hjb import ComputationError, InputError
from hjb._internal.common import Progress, silent
from hjb._internal.paths import Map
from studies._comparison import claims
from studies._comparison.sampling import sample
from studies._comparison.solving import Solved, solve_scenario
from studies._files import checkpoints, records
from studies._files.folder import OutputFolder, link, open_folder, safe_names
from studies._files.identity import scenario_key, versions
from studies._input.study_file import Study, StudySource
from studies._results import Comparison, Finding, Scenario, StudyResult
from studies._running.behind import Behind
from studies._running.cluster import check_request, connect
from studies._running.conclusion import conclude
from studies._running.loading import load_study
from studies._text import verdicts
from studies._text.display import IN_FULL

# Told of each scenario as it finishes, and whether it came from an earlier run.
Listener = Callable[[Comparison, bool], None]


def run(
    study: StudySource,
    /,
    *,
    out: str | os.PathLike[str] | None = None,
    paths: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> StudyResult:
    """Run a study, given by shipped name, path, or a dictionary with a study file's keys.

    With `out`, write its tables, netCDF files, figures and report there, and reuse the scenarios
    that an earlier run finished there. `paths` and `seed` replace the study's own. `workers`
    starts a local dask cluster, and `scheduler` joins one; the results are the same.
    """
    loaded = load_study(study, {"paths": paths, "seed": seed})
    return run_study(loaded, out=out, workers=workers, scheduler=scheduler, progress=progress)


def run_study(
    study: Study,
    *,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
    listener: Listener = lambda comparison, reused: None,
) -> StudyResult:
    check_request(workers, scheduler)
    keys = {name: scenario_key(scenario) for name, scenario in study.scenarios.items()}
    done: dict[str, Comparison] = {}
    with ExitStack() as stack:
        folder = None if out is None else stack.enter_context(open_folder(Path(out)))
        behind = stack.enter_context(Behind(len(keys)))

        def record(scenario: Scenario, finished: checkpoints.Finished, reused: bool) -> None:
            comparison = done[scenario.name] = conclude(scenario, *finished)

            def announce() -> None:
                if folder and not reused:
                    checkpoints.keep(folder, keys[scenario.name], scenario, finished)
                listener(comparison, reused)

            behind.save(announce)
            if folder:
                behind.draw(comparison)

        if folder:
            folder.check_free(records.RESERVED)
            for name, scenario in study.scenarios.items():
                if finished := checkpoints.load(folder, keys[name], scenario):
                    record(scenario, finished, reused=True)
        waiting = {name: each for name, each in study.scenarios.items() if name not in done}
        with closing(_compute(study, waiting, workers, scheduler, progress)) as computed:
            for scenario, finished in computed:
                record(scenario, finished, reused=False)
                del finished
        result = _gather(study, {name: done[name] for name in study.scenarios}, progress)
        if folder:
            return _write(result, folder, keys, behind, progress)
        behind.wait()
        return result


def _compute(
    study: Study,
    scenarios: dict[str, Scenario],
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> Generator[tuple[Scenario, checkpoints.Finished], None, None]:
    def scoped(name: str) -> Progress:
        prefix = f"{name}: " if len(study.scenarios) > 1 else ""
        return lambda task, share: progress(prefix + task, share)

    with ExitStack() as stack:
        solves: Iterable[tuple[str, Callable[[], Solved]]]
        batches: Map
        if scenarios and (workers or scheduler):
            progress("waiting for the cluster", 0.0)
            cluster = stack.enter_context(connect(workers, scheduler))
            solves, batches = cluster.as_finished(solve_scenario, scenarios), cluster.map
        else:
            solves = [(n, partial(solve_scenario, s, scoped(n))) for n, s in scenarios.items()]
            batches = map
        for name, outcome in solves:
            with _blaming(name if len(study.scenarios) > 1 else ""):
                solved = outcome()
                evaluation = sample(scenarios[name], solved, scoped(name), batches)
            yield scenarios[name], (solved, evaluation)
            del solved  # or two scenarios' grids would be in memory at once


@contextmanager
def _blaming(scenario: str) -> Iterator[None]:
    try:
        yield
    except (InputError, ComputationError) as error:
        if scenario:
            error.args = (f"scenario {scenario}: {error}",)
        raise


def _gather(study: Study, comparisons: dict[str, Comparison], progress: Progress) -> StudyResult:
    findings: list[Finding] = []
    for claim in study.file.claims:
        progress("checking claims", len(findings) / len(study.file.claims))
        findings.append(claims.judge(claim, comparisons))
    return StudyResult(
        name=study.name,
        title=study.file.title or study.name,
        description=study.file.description,
        comparisons=comparisons,
        verdict=verdicts.overall(list(comparisons.values())),
        findings=findings,
        figures=study.file.figures,
        inputs=study.file.model_dump(exclude_unset=True),
        command=study.command,
        versions=versions(),
        display=IN_FULL,
    )


def _write(
    result: StudyResult,
    folder: OutputFolder,
    keys: dict[str, str],
    behind: Behind,
    progress: Progress,
) -> StudyResult:
    from studies._report import write_report

    progress("drawing figures and writing the report", 0.0)
    staged = folder.new_scratch("results")
    write_report(result, staged, behind.painter)
    behind.wait()
    records.write_tables(result, staged)
    for name, key in zip(safe_names(keys), keys.values(), strict=True):
        for path in checkpoints.files(folder, key):
            link(path, staged / "scenarios" / name / path.name)
    warnings = folder.publish(staged)
    checkpoints.keep_only(folder, keys.values())
    return replace(result, folder=folder.path, warnings=warnings)
