"""Pontryagin's principle in full: the control minimises the Hamiltonian over all of its range.

A sweep only goes downhill, which suffices while the Hamiltonian is smooth and convex in the
control. Otherwise its global minimiser proposes jumps, and those that lower the cost are kept.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hjb import Problem
from hjb._internal.common import Expr, Floats, remembered
from hjb._internal.symbols import control_kind, controlled_part, evaluate, minimise_hamiltonian
from proxy._adjoint import costate_symbols, hamiltonian
from proxy._mesh import Mesh, Outcome


def settle(mesh: Mesh, start: Floats, tol: float, limit: int, damping: float = 0.0) -> Outcome:
    """Sweep and jump until neither helps. The mesh is left holding the outcome's path."""
    outcome = mesh.sweep(start, tol, limit, damping)
    if np.isnan(outcome.cost) or is_convex(mesh):
        return outcome
    sweeps = outcome.sweeps
    best, gains = _global_minimisers(mesh, outcome.controls)
    while sweeps < 2 * limit and gains.sum() > 1e-3 * tol * outcome.magnitude:
        enough = outcome.cost - 1e-4 * tol * outcome.magnitude
        for trial in _proposals(outcome.controls, best, gains):
            sweeps += 1
            if mesh.sweep(trial, tol, 0).cost < enough:
                break
        else:
            mesh.sweep(outcome.controls, tol, 0)
            break
        outcome = mesh.sweep(trial, tol, limit // 8, outcome.damping)
        sweeps += outcome.sweeps
        best, gains = _global_minimisers(mesh, outcome.controls)
    # A kink in the control stalls the sweep whatever remains, so only the global gain counts.
    return replace(outcome, promised=float(gains.sum()), recent=np.inf, sweeps=sweeps)


def is_convex(mesh: Mesh) -> bool:
    kind = control_kind(mesh.problem, False)
    return kind in ("none", "linear") or (kind == "separable" and mesh.work.bend.min() >= 0)


@remembered
def _controlled_hamiltonian(problem: Problem) -> Expr:
    energy = problem.sign * controlled_part(hamiltonian(problem), problem.u)
    return energy


def _global_minimisers(mesh: Mesh, controls: Floats) -> tuple[Floats, Floats]:
    """The best control in the middle of each interval, and its first-order gain in cost."""
    problem, path, t = mesh.problem, mesh.path, mesh.middles
    x = (path.states[1:] + path.states[:-1]).T / 2
    costates = problem.sign * (path.costates[1:] + path.costates[:-1]).T / 2
    energy = _controlled_hamiltonian(problem)
    if energy.has(*problem.constant_symbols[: 1 + len(problem.signals)]):
        points = zip(t, x.T, costates.T, strict=True)
        best = np.hstack([minimise_hamiltonian(problem, *point) for point in points])
    else:
        best = minimise_hamiltonian(problem, 0.0, x, costates)
    both, symbols = np.concatenate([x, costates]), [*problem.x, *costate_symbols(problem)]
    now, then = (evaluate(problem, [energy], t, both, u, symbols)[0] for u in (controls.T, best))
    gains = np.fmax(now - then, 0.0) * path.steps
    return np.where(gains > 0, best, controls.T).T, gains


def _proposals(controls: Floats, best: Floats, gains: Floats) -> Iterator[Floats]:
    """Jumps on ever fewer of the most promising intervals, and ever shorter moves on all."""
    ranked = np.argsort(-gains)[: np.count_nonzero(gains)]
    for halvings in range(max(len(ranked).bit_length(), 8)):
        if len(chosen := ranked[: len(ranked) >> halvings]):
            jumped = controls.copy()
            jumped[chosen] = best[chosen]
            yield jumped
        yield controls + (best - controls) / 2 ** (halvings + 1)
