"""The default method: beside SciPy, beside the memory's bandwidth, and on many pointings."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits

from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.box import Box
from chopnod_dask.core.frame import Frame
from chopnod_dask.execution.runner import Runner
from chopnod_dask.kernels.descent import Inertia, Level, descend
from chopnod_dask.methods.base import read_block
from chopnod_dask.methods.joint.build import build_joint
from chopnod_dask.methods.joint.fit.minimiser import take_step
from chopnod_dask.methods.resident import Memory
from chopnod_dask.options.settings import Settings

from .harness import Figure, cloudy_frames, fastest, watched
from .scipy_joint import Objective, flat

_THROW = (40.5, 17.3)
_STEPS = 300
_POINTING, _SPACING = 96, 64


def run(folder: Path, large: bool) -> Iterator[Figure]:
    yield _beside_scipy()
    yield _bandwidth()
    yield from _pointings(folder, (10, 10, 25, 40) if large else (4, 5, 10, 20))


def _frame(side: int) -> Frame:
    return Frame("", cloudy_frames(side, [_THROW])[0], BeamPattern.parallel(_THROW), noise=0.02)


def _beside_scipy() -> Figure:
    """Both start from a blank sky, with the weights and penalties at which a whole fit ends."""
    frame = _frame(256)
    method = build_joint([frame], Settings(), Runner(threads=1).map)
    domain = method.domain(frame.box.shape)
    tile = method.tile(read_block(method, {0: frame}, domain, domain), None, Memory())
    list(tile.advance(range(method.schedule.end + 1)))
    fit, state = tile.fit, tile.fit.state

    def ours() -> None:
        for level in *state.coefficients, *state.ahead:
            level.fill(0)
        for iteration in range(_STEPS):
            fit.objective.move_to(state.ahead)
            take_step(fit.objective, state, iteration)

    (seconds,), objective = fastest(ours), Objective(fit.terms[0], state.penalties)
    (theirs,) = fastest(
        partial(objective.minimise, state.steps, objective(flat(state.coefficients))[0]), repeats=1
    )
    return Figure(
        "`joint`, 256²", "speed over SciPy's L-BFGS-B, to the same value", theirs / seconds, least=10
    )


def _bandwidth() -> Figure:
    """A step reads five images, writes two back and writes a quarter of another: 7.25 in all."""
    images, reduced = np.ones((5, 4096, 4096), "f4"), np.ones((2048, 2048), "f4")
    step = partial(
        descend,
        0,
        4096,
        Level(*images[:4], reduced),
        images[4],
        Box.of(images.shape).corners,
        Inertia(0.5, 2.0, 1.0),
    )
    ours, adding = fastest(step, partial(np.add, *images[2:4], out=images[2]), repeats=10)
    return Figure(
        "`joint`'s step of the coefficients, 4096²",
        "bandwidth over that of adding",
        (7.25 / ours) / (3 / adding),
    )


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
