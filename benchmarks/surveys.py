"""How a survey's time and its driver's memory grow with the fields, and how busy the workers are."""

from __future__ import annotations

import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from astropy.io import fits
from distributed import Client, LocalCluster, get_task_stream

from .harness import REAL_FRAMES, THROWS, Figure, chopnod, cloudy_frames, command, watched, write_frames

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
    if REAL_FRAMES.is_dir():
        work = "Survey of 1,000 real frames with its catalogue, two workers"
        yield Figure(
            work, "driver's share of the CPU time, %", _drivers_share(folder / "real", large), most=2
        )


def _drivers_share(folder: Path, large: bool) -> float:
    """Return the share at 1,000 fields. Unless the run is `large`, it is extrapolated from 10 and 100."""
    frames = sorted(REAL_FRAMES.glob("G*.fits"))
    counts, seconds = (10, 1000 if large else 100), []
    for count in counts:
        night = folder / str(count)
        night.mkdir(parents=True)
        for number in range(count):
            with fits.open(frames[number % len(frames)]) as hdus:
                # Copies at one place on the sky would all share their sources.
                hdus[0].header["CRVAL1"] = (hdus[0].header["CRVAL1"] + number // len(frames)) % 360
                hdus.writeto(night / f"field{number}.fits", output_verify="ignore")
        words = "--workers", 2, "--dashboard-address", 0, "--catalogue", "--radius-arcsec", 5
        seconds.append(_cpu_seconds("survey", night, "-o", night / "skies", *words))
    driver, everyone = np.array([1000, 1]) @ np.polyfit(counts, seconds, 1)
    return float(100 * driver / everyone)


def _cpu_seconds(*arguments: object) -> tuple[float, float]:
    """Return the CPU time of a command's driver, and that of all its processes."""
    seconds = {}
    with psutil.Popen(command(*arguments), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as driver:
        while driver.poll() is None:
            with suppress(psutil.Error):
                for process in driver, *driver.children(recursive=True):
                    seconds[process.pid] = sum(process.cpu_times()[:2])
            time.sleep(0.1)
    if driver.returncode:
        raise RuntimeError(f"chopnod {arguments[0]} {arguments[1]} exited with {driver.returncode}")
    return seconds[driver.pid], sum(seconds.values())


def _busy(night: Path) -> float:
    details = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **details) as cluster, Client(cluster), get_task_stream() as stream:
        chopnod("survey", night, "-o", night / "again", "--scheduler", cluster.scheduler_address, *_WORK)
    spells = [s for task in stream.data for s in task["startstops"] if s["action"] == "compute"]
    span = max(s["stop"] for s in spells) - min(s["start"] for s in spells)
    return 100 * sum(s["stop"] - s["start"] for s in spells) / (2 * span)
