"""How a survey's time and its driver's memory grow with the fields, and how busy the workers are."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from distributed import Client, LocalCluster, get_task_stream

from .harness import THROWS, Figure, chopnod, cloudy_frames, watched, write_frames

_WORK = ["--method", "cg"]


def run(folder: Path, large: bool) -> Iterator[Figure]:
    (frame,) = write_frames(folder, cloudy_frames(256, THROWS[:1]))
    counts = (200, 2000) if large else (50, 500)
    for count in counts:
        (folder / str(count)).mkdir()
        for number in range(count):
            os.link(frame, folder / str(count) / f"field{number}.fits")
    words, nights = ("--workers", 2, "--dashboard-address", 0, *_WORK), (folder / str(n) for n in counts)
    few, many = (watched("survey", night, "-o", night / "skies", *words) for night in nights)
    work = f"Survey of {counts[1]:,} fields of 256², two workers"
    yield Figure(work, f"time over that of {counts[0]}", many.seconds / few.seconds, most=12)
    yield Figure(
        work, f"driver's memory over that for {counts[0]}", many.driver_bytes / few.driver_bytes, most=1.2
    )
    yield Figure(work, "share of the workers' time in tasks, %", _busy(folder / str(counts[1])), least=80)


def _busy(night: Path) -> float:
    details = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **details) as cluster, Client(cluster), get_task_stream() as stream:
        chopnod("survey", night, "-o", night / "again", "--scheduler", cluster.scheduler_address, *_WORK)
    spells = [s for task in stream.data for s in task["startstops"] if s["action"] == "compute"]
    span = max(s["stop"] for s in spells) - min(s["start"] for s in spells)
    return 100 * sum(s["stop"] - s["start"] for s in spells) / (2 * span)
