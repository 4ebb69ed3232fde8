"""What the benchmarks share: figures, timing, and frames to work on."""

from __future__ import annotations

import io
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from astropy.io import fits
from scipy import ndimage

from chopnod_dask.core.beams import BeamPattern, Offset
from chopnod_dask.core.frame import Array
from chopnod_dask.kernels.forward import chop

ROOT = Path(__file__).resolve().parents[1]
REAL_FRAMES = ROOT.parent / "shared" / "data" / "frames"
EARLIER_RELEASE = "fd32431"
"""The commit of release 0.4, beside which speed is measured."""
THROWS = [(10, 3), (0, 7), (10, 10), (7, 14), (15, 0)]
_PERIOD = 1024


def unpack_release(commit: str, folder: Path) -> bool:
    """Put that commit's package into a folder; False if this checkout's history lacks it."""
    archive = subprocess.run(["git", "archive", commit, "chopnod_dask"], cwd=ROOT, capture_output=True)
    if not archive.returncode:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return not archive.returncode


class Figure(NamedTuple):
    work: str
    measure: str
    value: float
    least: float | None = None
    most: float | None = None

    @property
    def met(self) -> bool:
        return (self.least is None or self.value >= self.least) and (
            self.most is None or self.value <= self.most
        )

    def row(self) -> str:
        target = f"≥ {self.least:g}" if self.least else f"≤ {self.most:g}" if self.most is not None else ""
        verdict = "" if self.met else " **missed**"
        return f"| {self.work} | {self.measure} | {self.value:.3g} | {target}{verdict} |"


def fastest(*calls: Callable[[], object], repeats: int = 5) -> list[float]:
    """The best time of each. They take turns, so that a busy moment of the machine hits them alike."""
    times = np.empty((repeats, len(calls)))
    for turn, number in np.ndindex(times.shape):
        start = time.perf_counter()
        calls[number]()
        times[turn, number] = time.perf_counter() - start
    return times.min(axis=0).tolist()


def share_of_limit(
    on_one_thread: Callable[[int], object], on_two: Callable[[], object], repeats: int
) -> float:
    """Two threads' throughput over that of two independent runs at once, which is the machine's limit.

    Those runs are given the numbers 0 and 1.
    """
    with ThreadPoolExecutor(2) as pool:
        both, two = fastest(lambda: list(pool.map(on_one_thread, (0, 1))), on_two, repeats=repeats)
    return both / 2 / two


def require_same(ours: Array, theirs: Array, tolerance: float = 1e-3) -> None:
    """A race counts only if both sides reach the same result."""
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())


def cloudy_frames(side: int, throws: Sequence[Offset] = THROWS) -> list[Array]:
    """Large ones repeat a smaller one. Its sky is periodic, since no sky would fit a seam."""
    draws, small = np.random.default_rng(0), min(side, _PERIOD)
    clouds = ndimage.gaussian_filter(draws.standard_normal((small, small), "f4"), 8, mode="wrap")
    sky, middle = np.tile(np.maximum(30 * clouds, 0), (3, 3)), slice(small, 2 * small)
    clean = (chop(sky, BeamPattern.parallel(throw).beams)[middle, middle] for throw in throws)
    noisy = (f + 0.02 * draws.standard_normal(f.shape, "f4") for f in clean)
    return [np.tile(f, (-(-side // small),) * 2)[:side, :side] for f in noisy]


def write_frames(folder: Path, frames: Sequence[Array], throws: Sequence[Offset] = THROWS) -> list[Path]:
    paths = [folder / f"frame_{number}.fits" for number in range(len(frames))]
    for path, frame, (dx, dy) in zip(paths, frames, throws, strict=False):
        fits.writeto(path, frame, fits.Header({"CHOPDX": dx, "CHOPDY": dy}), overwrite=True)
    return paths


def command(*arguments: object) -> list[str]:
    return [sys.executable, "-m", "chopnod_dask", *map(str, arguments)]


class Usage(NamedTuple):
    """Memory is the peak of what is resident, less the file pages that the system may drop."""

    seconds: float
    driver_bytes: int
    """With its scheduler."""
    all_bytes: int


def watched(*arguments: object) -> Usage:
    start, own, total = time.perf_counter(), 0, 0
    with psutil.Popen(command(*arguments), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as driver:
        while driver.poll() is None:
            with suppress(psutil.Error):
                sizes = [each.memory_info() for each in (driver, *driver.children(recursive=True))]
                private = [size.rss - size.shared for size in sizes]
                own, total = max(own, private[0]), max(total, sum(private))
            time.sleep(0.2)
    if driver.returncode:
        raise RuntimeError(f"chopnod {arguments[0]} {arguments[1]} exited with {driver.returncode}")
    return Usage(time.perf_counter() - start, own, total)


def chopnod(*arguments: object, package: Path | None = None) -> None:
    """It runs in the folder `package`, if any, where `python -m` looks first."""
    done = subprocess.run(command(*arguments), capture_output=True, text=True, cwd=package)
    if done.returncode:
        raise RuntimeError(done.stderr)
