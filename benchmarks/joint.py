"""The default method: beside SciPy, on two threads, on large frames and on many pointings."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits

from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.frame import Frame
from chopnod_dask.graph.reconstruction import Reconstruction
from chopnod_dask.graph.runner import Runner
from chopnod_dask.kernels.descent import descend
from chopnod_dask.measure.tuning import TUNING
from chopnod_dask.methods.base import read_block
from chopnod_dask.methods.joint.build import build
from chopnod_dask.methods.joint.continuation import Fit
from chopnod_dask.methods.joint.state import State
from chopnod_dask.options.resources import Resources
from chopnod_dask.options.settings import Settings

from .harness import Figure, cloudy_frames, fastest, watched, write_frames
from .scipy_joint import Objective, flat

_THROW = (40.5, 17.3)
_STEPS = 300
_POINTING, _SPACING = 96, 64


def run(folder: Path, large: bool) -> Iterator[Figure]:
    yield _beside_scipy()
    yield from _threads(folder)
    yield from _on_workers(folder, (4096, 8192) if large else (2048, 4096))
    yield from _pointings(folder, (10, 10, 25, 40) if large else (4, 5, 10, 20))


def _frame(side: int) -> Frame:
    return Frame("", cloudy_frames(side, [_THROW])[0], BeamPattern.parallel(_THROW), noise=0.02)


def _beside_scipy() -> Figure:
    """Both start from a blank sky, with the weights and penalties at which a whole fit ends."""
    frame = _frame(256)
    method = build([frame], Settings(), TUNING, Runner(threads=1).map)
    domain = method.domain(frame.box.shape)
    block = read_block(method, {0: frame}, domain, domain)
    planes = method.steps(block, method.blank(domain.shape), 0, method.schedule.end + 1)[0]
    state = State.unpacked(planes, method.slots)
    fit = Fit(block.patches, [method.models[0]], state, block.core, method.prior)

    def ours() -> None:
        for level in *state.coefficients, *state.ahead:
            level.fill(0)
        for iteration in range(_STEPS):
            fit.step(iteration)

    (seconds,), objective = fastest(ours), Objective(fit.terms[0], state.penalties)
    (theirs,) = fastest(
        partial(objective.minimise, state.steps, objective(flat(state.coefficients))[0]), repeats=1
    )
    return Figure(
        "`joint`, 256²", "speed over SciPy's L-BFGS-B, to the same value", theirs / seconds, least=10
    )


def _threads(folder: Path) -> Iterator[Figure]:
    frame, work = _frame(2048), "`joint`, 2048²"
    runs = [Reconstruction(Settings(), Resources(), Runner(threads=count), folder).run for count in (1, 2)]
    one, two = fastest(*(partial(each, [frame], frame.box.shape) for each in runs), repeats=2)
    yield Figure(work, "speed of two threads over one", one / two, least=1.6)
    # A step reads five images, writes two back and writes a quarter of another: 7.25 in all.
    images, reduced = np.ones((5, 4096, 4096), "f4"), np.ones((2048, 2048), "f4")
    calls = partial(descend, 0, 4096, *images, 0.5, reduced), partial(np.add, *images[2:4], out=images[2])
    ours, adding = fastest(*calls, repeats=10)
    yield Figure("`joint`'s FISTA step, 4096²", "bandwidth over that of adding", (7.25 / ours) / (3 / adding))


def _on_workers(folder: Path, sides: tuple[int, int]) -> Iterator[Figure]:
    places, runs = ["--workers", 2, "--memory-limit", "2GiB", "--dashboard-address", 0], []
    for side in sides:
        (path,) = write_frames(folder, cloudy_frames(side, [_THROW]), [_THROW])
        runs.append(watched("reconstruct", path, "-o", folder / "sky.fits", "--overwrite", *places))
    work = f"`joint`, {sides[1]}², two workers"
    yield Figure(work, "GiB of all processes", runs[1].all_bytes / 2**30, most=4)
    ratio = runs[1].seconds / runs[0].seconds / (sides[1] / sides[0]) ** 2
    # The smaller default size is a single tile, which has no overlap to pay for.
    yield Figure(work, f"time a pixel over that of {sides[0]}²", ratio, most=1.5 if sides[0] > 2048 else None)
    yield Figure(work, "seconds", runs[1].seconds)


def _pointings(folder: Path, sides: tuple[int, int, int, int]) -> Iterator[Figure]:
    words = "-o", folder / "sky.fits", "--overwrite", "--workers", 2, "--dashboard-address", 0
    few, many = (watched("reconstruct", *_raster(folder, *sides[at : at + 2]), *words) for at in (0, 2))
    work, count = f"`joint`, a mosaic of {sides[2] * sides[3]:,} pointings, two workers", sides[0] * sides[1]
    yield Figure(work, f"time over that of {count}", many.seconds / few.seconds, most=12)
    yield Figure(
        work, f"driver's memory over that for {count}", many.driver_bytes / few.driver_bytes, most=1.2
    )


def _raster(folder: Path, rows: int, columns: int) -> list[Path]:
    (whole,), paths = cloudy_frames(3072, [(10, 3)]), []
    for row, column in np.ndindex(rows, columns):
        top, left = row * _SPACING, column * _SPACING
        header = fits.Header({"CHOPDX": 10, "CHOPDY": 3, "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"})
        header.update(CRVAL1=80, CRVAL2=-5, CDELT1=-1e-4, CDELT2=1e-4, CRPIX1=1 - left, CRPIX2=1 - top)
        paths.append(folder / f"pointing_{row}_{column}.fits")
        fits.writeto(paths[-1], whole[top : top + _POINTING, left : left + _POINTING], header, overwrite=True)
    return paths
