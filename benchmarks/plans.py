"""The whole command `chopnod plan` on a large map."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from .accuracy.plans import PLACE, as_map
from .accuracy.scenes import turbulence
from .harness import Figure, chopnod, fastest

_SIDE = 1000


def run(folder: Path, large: bool) -> Iterator[Figure]:
    """The frame and its beams fill the map."""
    as_map(np.exp(turbulence(np.random.default_rng(0), 3.2, _SIDE))).writeto(folder / "map.fits")
    sizes = "--radius-arcsec", 50, "--max-throw-arcsec", 120
    flags = "--target", "{},{}".format(*PLACE), *sizes, "-o", folder / "plan.ecsv", "--overwrite"
    for count, what in (1, "one throw"), (2, "two throws"):
        (seconds,) = fastest(
            partial(chopnod, "plan", folder / "map.fits", *flags, "--throws", count), repeats=2
        )
        yield Figure(f"Planning {what} on a map of {_SIDE}²", "seconds", seconds, most=10)
