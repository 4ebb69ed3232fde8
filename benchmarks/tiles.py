"""A mosaic in tiles: on threads, on worker processes, and beside `dask.array`."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from distributed import Client, LocalCluster

from chopnod_dask import reconstruct_files
from chopnod_dask.core.frame import Array
from chopnod_dask.execution.remote import ClusterRunner

from . import peers
from .harness import THROWS, Figure, chopnod, cloudy_frames, fastest, require_same, write_frames
from .kernels import solve

_ITERATIONS = 30


def run(folder: Path, large: bool) -> Iterator[Figure]:
    side = 8192 if large else 4096
    frames = cloudy_frames(side)
    work = f"Five-throw CG in tiles, {side}²"
    results: list[Array] = []
    (theirs,) = fastest(lambda: results.append(peers.with_dask_array(frames, THROWS, 2, 2)), repeats=1)
    require_same(solve(frames, 2, 2, folder), results.pop())
    (ours,) = fastest(partial(solve, frames, _ITERATIONS, 2, folder), repeats=2)
    yield Figure(work, "speed over `dask.array`, two threads", theirs / 2 / (ours / _ITERATIONS), least=10)

    words = ["reconstruct", *write_frames(folder, frames), "-o", folder / "sky.fits", "--overwrite"]
    frames.clear()
    places = ["--threads", 2], ["--workers", 1], ["--workers", 2]
    calls = [partial(chopnod, *words, "--method", "cg", "--iterations", _ITERATIONS, *p) for p in places]
    threads, one, two = fastest(*calls, repeats=1)
    # At the smaller size, starting the cluster takes too large a share.
    yield Figure(
        work, "whole command: speed of two workers over one", one / two, least=1.6 if large else None
    )
    yield Figure(
        work, "whole command: time of two workers over two threads", two / threads, most=2 if large else None
    )
    yield from _costs(folder, words[1:6], side)


def _costs(folder: Path, paths: list[Path], side: int) -> Iterator[Figure]:
    """Yield the costs of a task and of its work, which say how many cores one scheduler can feed."""
    details = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **details) as cluster, Client(cluster) as client:
        (seconds,) = fastest(partial(ClusterRunner(client).map, abs, range(2000)), repeats=3)
        yield Figure("An empty task on a cluster", "milliseconds", seconds / 2)
        options = {"method": "cg", "overwrite": True, "tile": 2048}
        calls = [
            partial(reconstruct_files, paths, folder / "sky.fits", iterations=n, **options) for n in (2, 12)
        ]
        warnings.filterwarnings("ignore", ".*the fit is poor")  # As it must be, after so few iterations.
        calls[0]()
        few, many = fastest(*calls, repeats=1)
        each = 2e3 * (many - few) / 10 / (side / 2048) ** 2
        yield Figure("One iteration of a 2048² tile on a worker, five throws", "milliseconds", each)
