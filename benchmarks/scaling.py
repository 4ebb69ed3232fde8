"""What threads, tiles and workers gain or cost with the default method, as whole commands."""

from __future__ import annotations

import os
import shutil
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

from astropy.io import fits

from .harness import (
    EARLIER_RELEASE,
    REAL_FRAMES,
    ROOT,
    Figure,
    chopnod,
    cloudy_frames,
    fastest,
    require_same,
    share_of_limit,
    unpack_release,
    watched,
    write_frames,
)

_THROW = (40.5, 17.3)
_THREADS = ("--threads", 2)
_WORKERS = ("--workers", 2, "--dashboard-address", 0)


def run(folder: Path, large: bool) -> Iterator[Figure]:
    _write(folder, 96)
    on_workers, on_threads = fastest(*(_command(folder, *flags) for flags in (_WORKERS, _THREADS)), repeats=3)
    start_up = on_workers - on_threads
    released = unpack_release(EARLIER_RELEASE, folder / "release")
    if released:
        _command(folder, package=folder / "release")()
    else:
        print("Release 0.4 is not in this checkout's history, so it is not compared.", file=sys.stderr)
    first = _first_run(folder, ROOT)
    yield Figure("The first run on a new machine", "seconds", first)
    if released:
        speed = _first_run(folder, folder / "release") / first
        yield Figure("The first run on a new machine", "speed over release 0.4", speed, least=2)
    yield from _large_frame(folder, start_up, released)
    if released and REAL_FRAMES.is_dir():
        yield _survey(folder)
    yield from _planned(folder, start_up, 8192 if large else 4096)


def _write(folder: Path, side: int) -> None:
    (folder / "frame_0.fits").unlink(missing_ok=True)
    write_frames(folder, cloudy_frames(side, [_THROW]), [_THROW])


def _words(folder: Path, output: str = "sky") -> list[object]:
    return ["reconstruct", folder / "frame_0.fits", "-o", folder / f"{output}.fits", "--overwrite"]


def _command(folder: Path, *flags: object, output: str = "sky", package: Path = ROOT) -> partial[None]:
    return partial(chopnod, *_words(folder, output), *flags, package=package)


def _first_run(folder: Path, package: Path) -> float:
    """Return the time of a small frame's run that finds no compiled kernels."""
    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / "kernels" / package.name)):
        started = time.perf_counter()
        _command(folder, *_THREADS, package=package)()
    return time.perf_counter() - started


def _large_frame(folder: Path, start_up: float, released: bool) -> Iterator[Figure]:
    _write(folder, 2560)
    work = "`joint`, 2560²"
    threads = _command(folder, *_THREADS)
    calls = [threads, _command(folder, *_WORKERS, "--tile", 640, output="tiled")]
    if released:
        calls.append(_command(folder, *_THREADS, output="old", package=folder / "release"))
    two, tiled, *old = fastest(*calls, repeats=2)
    require_same(fits.getdata(folder / "tiled.fits"), fits.getdata(folder / "sky.fits"), 0)
    yield Figure(work, "seconds on two threads", two)
    if old:
        yield Figure(work, "speed over release 0.4", old[0] / two, least=0.9)
    measure = "16 tiles on two workers, less start-up: time over two threads"
    yield Figure(work, measure, (tiled - start_up) / two, most=2)
    share = share_of_limit(lambda n: _command(folder, "--threads", 1, output=str(n))(), threads, 1)
    yield Figure(work, "two threads' share of the machine's limit", share, least=0.85)


def _survey(folder: Path) -> Figure:
    (folder / "night").mkdir()
    frames = 4 * sorted(REAL_FRAMES.glob("*.fits"))
    for number, path in enumerate(frames):
        shutil.copyfile(path, folder / "night" / f"{number}.fits")

    def survey(package: Path) -> None:
        shutil.rmtree(folder / "skies", ignore_errors=True)
        chopnod("survey", folder / "night", "-o", folder / "skies", *_THREADS, package=package)

    ours, old = fastest(partial(survey, ROOT), partial(survey, folder / "release"), repeats=2)
    return Figure(f"A survey of {len(frames)} real frames", "speed over release 0.4", old / ours, least=0.9)


def _planned(folder: Path, start_up: float, side: int) -> Iterator[Figure]:
    """Yield the figures for the tiles that the planner chooses."""
    _write(folder, 2048)
    runs = [fastest(_command(folder, *_WORKERS), _command(folder, *_THREADS), repeats=1) for _ in range(3)]
    worst = max((workers - start_up) / threads for workers, threads in runs)
    measure = "two workers, less start-up: time over two threads, the worst of three"
    yield Figure("`joint`, 2048²", measure, worst, most=1.4)
    _write(folder, side)
    usage = watched(*_words(folder), *_WORKERS, "--memory-limit", "2GiB")
    work = f"`joint`, {side}², two workers"
    ratio = usage.seconds / min(threads for _, threads in runs) / (side / 2048) ** 2
    yield Figure(work, "time a pixel over that of 2048² on two threads", ratio, most=1.5)
    yield Figure(work, "GiB of all processes", usage.all_bytes / 2**30, most=4)
