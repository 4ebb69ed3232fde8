"""What resident tiles cost on two workers, from which docs/performance.md projects a large cluster."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import dask
import psutil
from distributed import Client, LocalCluster

from chopnod_dask import ChopNodWarning, Progress, reconstruct_files
from chopnod_dask.cluster.forking import ALLOCATOR

from .harness import Figure, cloudy_frames, write_frames

_THROW = (40.5, 17.3)


class _Reading(NamedTuple):
    done: int
    seconds: float
    sent: int
    """The bytes that have been sent over loopback."""
    files: int
    """The bytes of the files in scratch."""


def run(folder: Path, large: bool) -> Iterator[Figure]:
    details = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    warnings.simplefilter("ignore", ChopNodWarning)
    with (
        dask.config.set({"distributed.nanny.pre-spawn-environ": ALLOCATOR}),
        LocalCluster(n_workers=2, security=True, **details) as cluster,
        Client(cluster),
    ):
        # The work on so small a pair is nothing beside its messages.
        _iterations(folder, 32, 64)
        seconds, *_ = _iterations(folder, 32, 64)
        yield Figure("A pair of tiny tiles on two workers", "milliseconds for an iteration", 1e3 * seconds)
        seconds, sent, written = _iterations(folder, 2048, 4096)
        work = "A pair of 2048² tiles on two workers"
        yield Figure(work, "nanoseconds for a pixel and iteration", 1e9 * seconds / 2048**2)
        yield Figure(
            work, "kB that each sends in an iteration, for each pixel of their border", sent / 2e3 / 2048
        )
        yield Figure(work, "bytes written to scratch in an iteration", written, most=0)


def _iterations(folder: Path, rows: int, columns: int) -> list[float]:
    """Return the mean seconds, bytes sent and bytes written of one iteration."""
    frame = cloudy_frames(columns, [_THROW])[0][:rows]
    readings = []
    (path,) = write_frames(folder, [frame], [_THROW])

    def read(progress: Progress) -> None:
        files = sum(each.stat().st_size for each in (folder / "scratch").rglob("*") if each.is_file())
        sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        readings.append(_Reading(progress.done, time.perf_counter(), sent, files))

    options = {
        "tile": columns // 2,
        "scratch": folder / "scratch",
        "checkpoint_every": 3600,
        "overwrite": True,
    }
    reconstruct_files([path], folder / "sky.fits", progress=read, **options)
    # The last graph also stores the state, so it counts only if it is the only one.
    first = readings[0]
    last = readings[max(len(readings) - 2, 1)]
    seconds, sent = ((b - a) / (last.done - first.done) for a, b in zip(first[1:3], last[1:3], strict=True))
    # A snapshot in case of a crash is taken now and then, by the clock, and is no part of an iteration.
    written = min(
        (b.files - a.files) / (b.done - a.done) for a, b in pairwise(readings[:4]) if b.done > a.done
    )
    return [seconds, sent, written]
