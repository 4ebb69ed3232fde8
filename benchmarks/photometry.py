"""Photometry of many positions on a large sky, beside release 0.2's."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path

import numpy as np
from astropy.table import Table

from .accuracy.scenes import bells, chopped
from .harness import EARLIER_RELEASE, ROOT, Figure, chopnod, unpack_release, watched, write_frames

_SIDE, _POSITIONS, _THROW = 2048, 10_000, (31, 12)


def run(folder: Path, large: bool) -> Iterator[Figure]:
    draws = np.random.default_rng(0)
    places = draws.uniform(0, _SIDE, (_POSITIONS, 2))
    sky = bells((_SIDE, _SIDE), np.column_stack([places[:1000], draws.uniform(50, 500, 1000)]), 1.8)
    frame = chopped(sky, _THROW) + draws.standard_normal(sky.shape)
    write_frames(folder, [frame.astype("f4")], [_THROW])
    Table(places, names=["x", "y"]).write(folder / "places.csv")
    work = f"Photometry of {_POSITIONS:,} positions on {_SIDE}²"
    seconds, memory = _usage(ROOT, folder.absolute())
    yield Figure(work, "seconds", seconds)
    yield Figure(work, "MB", memory / 1e6)
    if not unpack_release(EARLIER_RELEASE, folder / "release"):
        print("Release 0.2 is not in this checkout's history, so it is not compared.", file=sys.stderr)
        return
    old_seconds, old_memory = _usage(folder / "release", folder.absolute())
    yield Figure(work, "time over release 0.2's", seconds / old_seconds, most=3)
    yield Figure(work, "memory over release 0.2's", memory / old_memory, most=3)


def _usage(package: Path, folder: Path) -> tuple[float, int]:
    """Return the least time and the peak memory of three runs of a package, on its own output."""
    sky, places = folder / "sky.fits", folder / "places.csv"
    flags = "--positions", places, "--radius", 5, "-o", folder / "fluxes.ecsv", "--overwrite"
    # `python -m` looks in the current folder first.
    with chdir(package):
        chopnod("reconstruct", folder / "frame_0.fits", "-o", sky, "--overwrite")
        runs = [watched("photometry", sky, *flags) for _ in range(3)]
    return min(run.seconds for run in runs), max(run.all_bytes for run in runs)
