"""Whole commands, start-up included."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from .harness import REAL_FRAMES, Figure, chopnod, fastest


def run(folder: Path, large: bool) -> Iterator[Figure]:
    yield Figure("`chopnod --help`", "seconds", *fastest(partial(chopnod, "--help")), most=0.5)
    if frames := sorted(REAL_FRAMES.glob("*.fits")):
        calls = [partial(chopnod, "reconstruct", f, "-o", folder / "sky.fits", "--overwrite") for f in frames]
        calls[0]()
        seconds = max(fastest(*calls, repeats=1))
        yield Figure(
            "A real SOFIA frame of about 350 px, no options", "seconds, the slowest", seconds, most=10
        )
