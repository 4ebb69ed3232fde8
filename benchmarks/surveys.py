"""How a survey's time and its driver's memory grow with the fields, and how busy the workers are."""

from __future__ import annotations

import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
from distributed import Client, LocalCluster, get_task_stream

from .harness import THROWS, Figure, chopnod, cloudy_frames, command, write_frames

_WORK = ["--method", "cg"]


def run(folder: Path, large: bool) -> Iterator[Figure]:
    (frame,) = write_frames(folder, cloudy_frames(256, THROWS[:1]))
    counts = (200, 2000) if large else (50, 500)
    for count in counts:
        (folder / str(count)).mkdir()
        for number in range(count):
            os.link(frame, folder / str(count) / f"field{number}.fits")
    (few, little), (many, much) = (_watched(folder / str(count)) for count in counts)
    work = f"Survey of {counts[1]:,} fields of 256², two workers"
    yield Figure(work, f"time over that of {counts[0]}", many / few, most=12)
    yield Figure(work, f"driver's memory over that for {counts[0]}", much / little, most=1.2)
    yield Figure(work, "share of the workers' time in tasks, %", _busy(folder / str(counts[1])), least=80)


def _watched(night: Path) -> tuple[float, int]:
    """The seconds, and the peak memory of the driver with its scheduler."""
    words = command("survey", night, "-o", night / "skies", "--workers", 2, "--dashboard-address", 0, *_WORK)
    start, peak = time.perf_counter(), 0
    with psutil.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as driver:
        while driver.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, driver.memory_info().rss)
            time.sleep(0.1)
    if driver.returncode:
        raise RuntimeError(f"the survey of {night} exited with {driver.returncode}")
    return time.perf_counter() - start, peak


def _busy(night: Path) -> float:
    details = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **details) as cluster, Client(cluster), get_task_stream() as stream:
        chopnod("survey", night, "-o", night / "again", "--scheduler", cluster.scheduler_address, *_WORK)
    spells = [s for task in stream.data for s in task["startstops"] if s["action"] == "compute"]
    span = max(s["stop"] for s in spells) - min(s["start"] for s in spells)
    return 100 * sum(s["stop"] - s["start"] for s in spells) / (2 * span)
