"""Closed-loop paths beside diffrax, and how time and memory grow with their number."""

import time
import tracemalloc

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from harness import Row, best_time

import hjb
import reduced_models

jax.config.update("jax_enable_x64", True)

PATHS = 100_000
STEPS = 96
GAIN = 0.045
POLICY = {"alpha": f"{GAIN}*S*(1 - t/3)"}


def peer_simulation(problem):
    """Our scheme as a diffrax solver, with the model written out by hand in scalars.

    It leaves out what we do about bounds, which favours the peer.
    """
    c, mu, beta, rho, gamma, sigma = (
        problem.parameters[name] for name in ("c", "mu", "beta", "rho", "gamma", "sigma")
    )
    h = problem.horizon / STEPS

    def policy(t, y):
        return jnp.clip(GAIN * y[0] * (1 - t / 3), 0, 0.8)

    def drift(y, alpha):
        S, V, I, _ = y
        new, broken = beta * S * I, rho * beta * V * I
        return (
            mu - mu * S - new - alpha * S,
            alpha * S - broken - mu * V,
            new + broken - (gamma + mu) * I,
            alpha**2 + c * I,
        )

    def noise(y):
        S, V, I, cost = y
        return -sigma * S * I, -rho * sigma * V * I, sigma * (S + rho * V) * I, 0 * cost

    def moved(y, slope, length):
        return tuple(a + length * b for a, b in zip(y, slope, strict=True))

    def diffuse(y, length, z):
        g = noise(y)
        first, second = jax.jvp(lambda at: jax.jvp(noise, (at,), (g,))[1], (y,), (g,))
        y = moved(y, moved(g, second, length / 4), jnp.sqrt(length) * z)
        return moved(y, first, length / 2 * (z * z - 1))

    class Staggered(diffrax.Euler):
        def step(self, terms, t0, t1, y0, normals, solver_state, made_jump):
            y, alpha = y0
            step = jnp.rint(t0 / h).astype(int)
            y = diffuse(y, jnp.where(step == 0, h / 2, h), normals[step])
            alpha = policy(t0 + h / 2, moved(y, drift(y, alpha), h / 2))
            k1 = drift(y, alpha)
            k2 = drift(moved(y, k1, h / 2), alpha)
            k3 = drift(moved(y, k2, h / 2), alpha)
            k4 = drift(moved(y, k3, h), alpha)
            y1 = moved(y, moved(moved(moved(k1, k2, 2), k3, 2), k4, 1), h / 6), alpha
            return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def path(normals):
        start = (*map(jnp.asarray, problem.initial), jnp.zeros(()))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, args: y),
            Staggered(),
            0.0,
            problem.horizon,
            h,
            (start, policy(0.0, start)),
            args=normals,
            max_steps=STEPS,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        return diffuse(tuple(saved[0] for saved in solution.ys[0]), h / 2, normals[-1])

    def batch(key):
        return jax.vmap(path, in_axes=1)(jax.random.normal(key, (STEPS + 1, PATHS // 10)))

    run = jax.jit(lambda key: jax.lax.map(batch, jax.random.split(key, 10)))
    return lambda: np.ravel(run(jax.random.key(0))[3])


def peak_memory(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def first_call(work):
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def beside_diffrax(problem):
    def ours():
        return hjb.simulate(problem, POLICY, paths=PATHS, steps=STEPS, saves=2).cost[-1]

    theirs = peer_simulation(problem)
    (our_costs, our_first), (their_costs, their_first) = first_call(ours), first_call(theirs)
    error = np.sqrt((our_costs.var() + their_costs.var()) / PATHS)
    assert abs(our_costs.mean() - their_costs.mean()) < 4 * error
    our_time, their_time = best_time(ours), best_time(theirs)
    note = (
        f"{STEPS} steps of our scheme; diffrax jitted, vmapped over 10 batches, normals drawn "
        f"ahead; first calls {our_first:.1f} s and {their_first:.1f} s"
    )
    work = f"{PATHS:,} closed-loop SVIR paths"
    return Row(work, "diffrax", our_time, their_time, "s", their_time / our_time, 4, note)


def growth(problem):
    def scoring(paths, steps=STEPS, **options):
        return lambda: hjb.evaluate(problem, {"own": POLICY}, paths=paths, steps=steps, **options)

    def memory(paths, steps):
        # In turn, because the peak of several threads depends on how their batches overlap.
        return peak_memory(scoring(paths, steps, map=lambda run, batches: map(run, batches)))

    def row(work, peer, unit, target, more, less):
        return Row(work, peer, more, less, unit, more / less, target, at_most=True)

    scoring(1000)()
    seconds = best_time(scoring(204_800)), best_time(scoring(20_480))
    by_paths = memory(10 * PATHS, 9), memory(PATHS, 9)
    by_steps = memory(5000, 1000), memory(5000, 100)
    return [
        row("Time for ten times the paths", "20,480 paths", "s", 12, *seconds),
        row("Memory for ten times the paths", f"{PATHS:,} paths", "MB", 1.2, *by_paths),
        row("Memory for ten times the steps of a path", "100 steps", "MB", 1.2, *by_steps),
    ]


def measure():
    problem = reduced_models.load("svir").problem
    return [beside_diffrax(problem), *growth(problem)]
