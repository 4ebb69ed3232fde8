"""Whole commands, start-up included, and the default method's photometry."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from chopnod_dask import reconstruct, simulate

from .harness import THROWS, Figure, chopnod, fastest

_REAL_FRAMES = Path(__file__).resolve().parents[2] / "shared" / "data" / "frames"


def run(folder: Path, large: bool) -> Iterator[Figure]:
    yield Figure("`chopnod --help`", "seconds", *fastest(partial(chopnod, "--help")), most=0.5)
    if frames := sorted(_REAL_FRAMES.glob("*.fits")):
        calls = [partial(chopnod, "reconstruct", f, "-o", folder / "sky.fits", "--overwrite") for f in frames]
        calls[0]()
        seconds = max(fastest(*calls, repeats=1))
        yield Figure(
            "A real SOFIA frame of about 350 px, no options", "seconds, the slowest", seconds, most=10
        )
    for throws in THROWS[-1:], THROWS:
        disc = ndimage.gaussian_filter(1.0 * (np.hypot(*np.indices((200, 200)) - 100) < 15), 1)
        frames, truth, _ = simulate(disc, throws, sigma1=0.025, sigma2=1e-4)
        sky, distance = reconstruct(frames, throws).sky, ndimage.distance_transform_edt(truth < 0.5)
        flux = np.sum(sky[distance < 4] - np.median(sky[(distance > 5) & (distance < 15)]))
        work = f"A disc twice as wide as the throw, {len(throws)} frame{'s' * (len(throws) > 1)}"
        yield Figure(work, "flux error, %", 100 * abs(flux / truth.sum() - 1), most=5)
