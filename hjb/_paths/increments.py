"""Brownian increments that depend on the seed and the path's number, and on nothing else."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from hjb._types import Floats

STREAM = 512  # paths that share one generator
_DRAWN_AHEAD = 16


def normals(seed: int, first_path: int, paths: int, motions: int) -> Iterator[Floats]:
    """Standard normals of shape (motions, paths), one array for each interval, without end."""
    assert first_path % STREAM == 0
    streams = range(first_path // STREAM, -(-(first_path + paths) // STREAM))
    keys = [np.random.SeedSequence(seed, spawn_key=(stream,)) for stream in streams]
    generators = [np.random.Generator(np.random.SFC64(key)) for key in keys]
    while True:
        drawn = np.empty((_DRAWN_AHEAD, motions, paths))
        for start, generator in zip(range(0, paths, STREAM), generators, strict=True):
            whole = generator.standard_normal((_DRAWN_AHEAD, motions, STREAM))
            drawn[..., start : start + STREAM] = whole[..., : paths - start]
        yield from drawn


def merged(fine: Iterator[Floats], fine_edges: Floats, coarse_edges: Floats) -> Iterator[Floats]:
    """The same Brownian paths, as standard normals on longer intervals."""
    lengths = np.diff(fine_edges)
    for part in np.split(lengths, np.searchsorted(fine_edges, coarse_edges[1:-1])):
        yield np.sum([share * next(fine) for share in np.sqrt(part / part.sum())], axis=0)


def shared(drawn: Iterator[Floats], readers: int) -> list[Iterator[Floats]]:
    """Like `itertools.tee`, which would hold on to dozens of arrays that all have read."""
    queues: list[deque[Floats]] = [deque() for _ in range(readers)]

    def read(own: deque[Floats]) -> Iterator[Floats]:
        while True:
            if not own:
                latest = next(drawn)
                for queue in queues:
                    queue.append(latest)
            yield own.popleft()

    return [read(queue) for queue in queues]
