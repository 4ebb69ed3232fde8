"""Photometry of many positions on a large image, beside photutils."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from .accuracy.scenes import bells, chopped
from .harness import Figure, chopnod, fastest, watched, write_frames

_SIDE, _POSITIONS, _THROW = 2048, 10_000, (31, 12)
_PHOTUTILS = """
import sys
import numpy as np
from astropy.io import fits
from astropy.table import Table
from photutils import aperture

image_file, places_file, output = sys.argv[1:]
pixels, listed = fits.getdata(image_file), Table.read(places_file)
centres = np.column_stack([listed["x"], listed["y"]])
rings = aperture.ApertureStats(pixels, aperture.CircularAnnulus(centres, 7.5, 12.5))
sums = aperture.aperture_photometry(pixels, aperture.CircularAperture(centres, 5))
sums.add_column(rings.median, name="background")
sums.write(output, overwrite=True)
"""


def run(folder: Path, large: bool) -> Iterator[Figure]:
    draws = np.random.default_rng(0)
    places = draws.uniform(0, _SIDE, (_POSITIONS, 2))
    sky = bells((_SIDE, _SIDE), np.column_stack([places[:1000], draws.uniform(50, 500, 1000)]), 1.8)
    frame = chopped(sky, _THROW) + draws.standard_normal(sky.shape)
    write_frames(folder, [frame.astype("f4")], [_THROW])
    Table(places, names=["x", "y"]).write(folder / "places.csv")
    fits.writeto(folder / "plain.fits", (sky + draws.standard_normal(sky.shape)).astype("f4"))
    yield _beside_photutils(folder)
    work = f"Photometry of {_POSITIONS:,} positions on {_SIDE}²"
    seconds, memory = _usage(folder)
    yield Figure(work, "seconds", seconds)
    yield Figure(work, "MB", memory / 1e6)


def _beside_photutils(folder: Path) -> Figure:
    """Time both as whole commands. Only ours gives errors."""
    image, places, table = folder / "plain.fits", folder / "places.csv", folder / "plain.ecsv"
    ours, theirs = fastest(
        lambda: chopnod(
            "photometry", image, "--positions", places, "--radius", 5, "-o", table, "--overwrite"
        ),
        lambda: subprocess.run([sys.executable, "-c", _PHOTUTILS, image, places, table], check=True),
    )
    work = f"Photometry of {_POSITIONS:,} positions on a plain image of {_SIDE}²"
    return Figure(work, "speed over photutils", theirs / ours, least=1.5)


def _usage(folder: Path) -> tuple[float, int]:
    """Return the least time and the peak memory of three runs on an output."""
    sky, places = folder / "sky.fits", folder / "places.csv"
    flags = "--positions", places, "--radius", 5, "-o", folder / "fluxes.ecsv", "--overwrite"
    chopnod("reconstruct", folder / "frame_0.fits", "-o", sky, "--overwrite")
    runs = [watched("photometry", sky, *flags) for _ in range(3)]
    return min(run.seconds for run in runs), max(run.all_bytes for run in runs)
