"""The tutorial's picture of a deconvolved sky and of its colour temperature."""

from __future__ import annotations

import re
from contextlib import chdir
from pathlib import Path

import numpy as np
from astropy.io import fits

from chopnod_dask.pipeline.plot import figure

from .harness import ROOT, chopnod

IMAGES = ROOT / "docs" / "images"


def temperature(scratch: Path) -> None:
    """Run the tutorial's section on temperature as it stands, on the skies that `spectrum` has left."""
    section = (IMAGES.parent / "tutorial.md").read_text().partition("## Sharpen an image")[2]
    bash, python = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)[:2]
    with chdir(scratch):
        for line in bash.splitlines():
            chopnod(*line.split()[1:])
        exec(python, {"fits": fits, "np": np})
        sky, sharp, kelvins = map(
            fits.getdata, ("skies/nebula_37_sky.fits", "sharp.fits", "temperature.fits")
        )
    with figure(IMAGES / "tutorial-temperature.png", 1, 3, (3.6, 3.3)) as grid:
        for axes, title, image in zip(grid.flat, ("Sky", "Deconvolved"), (sky, sharp), strict=False):
            axes.imshow(np.sqrt(image.clip(0)), origin="lower", cmap="magma", vmax=np.sqrt(sky.max()))
            axes.set_title(title)
        last = grid.flat[2]
        last.figure.colorbar(last.imshow(kelvins, origin="lower"), label="K")
        last.set_title("Colour temperature")
        for axes in grid.flat:
            axes.set_axis_off()
