"""`python -m benchmarks.pictures` redraws the pictures of the README and the tutorial."""

from __future__ import annotations

import re
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from matplotlib.colors import AsinhNorm
from matplotlib.patches import Circle

from chopnod_dask import photometry, reconstruct_files
from chopnod_dask.core.beams import Offset
from chopnod_dask.core.frame import Array
from chopnod_dask.pipeline.demo import GLITCH, write_realistic
from chopnod_dask.pipeline.plot import figure

from .accuracy.scenes import shift_and_add
from .harness import REAL_FRAMES, chopnod
from .temperature import temperature

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
_SKY = {"cmap": "inferno", "norm": AsinhNorm(0.04, -0.03, 1), "origin": "lower"}
_FRAME = {"cmap": "RdBu_r", "norm": AsinhNorm(0.08, -1.5, 1.5), "origin": "lower"}
_RADIUS, _HALF = 4, 12
"""Of the tutorial's apertures, and of a cut-out's side."""


def comparison(path: Path, frame: Array, throw: Offset, truth: Array, sky: Array) -> None:
    level = frame - np.median(frame)
    panels = [
        ("One simulated frame", level, _FRAME),
        ("True sky", truth, _SKY),
        ("Shift and add", shift_and_add(level, throw), _SKY),
        ("chopnod", sky, _SKY),
    ]
    with figure(path, 1, 4, (3.2, 3.5)) as grid:
        for axes, (title, image, style) in zip(grid.flat, panels, strict=True):
            axes.imshow(image, **style)
            axes.set_title(title)
            axes.set_axis_off()


def before_and_after(path: Path, frame: Path, sky: Path) -> None:
    """A real frame beside its restored image and its sky, on one scale."""
    reconstruct_files(frame, sky)
    data, restored, noise = (
        fits.getdata(frame).squeeze(),
        fits.getdata(sky, "RESTORED"),
        fits.getdata(sky, "NOISE"),
    )
    panels = {"The frame": data - np.nanmedian(data), "RESTORED": restored, "SKY": fits.getdata(sky)}
    peak = np.nanmax(restored)
    with figure(path, 1, 3, (3.6, 3.8)) as grid:
        for axes, (title, image) in zip(grid.flat, panels.items(), strict=True):
            axes.imshow(image, **_FRAME | {"norm": AsinhNorm(5 * np.nanmedian(noise), -peak, peak)})
            axes.set_title(title)
            axes.set_axis_off()


def real_or_not(path: Path, frame: Array, throw: Offset, skies: list[Path], star: Offset) -> None:
    """Cut-outs of a star and of the glitch: their three beams, the residual, and the sky of each frame."""
    dx, dy = throw
    columns = [
        ("frame, less the throw", frame, (-dx, -dy)),
        ("frame", frame, (0, 0)),
        ("frame, plus the throw", frame, (dx, dy)),
        ("residual", fits.getdata(skies[0], "RESIDUAL"), (0, 0)),
        ("restored", fits.getdata(skies[0], "RESTORED"), (0, 0)),
        ("restored, other throw", fits.getdata(skies[1], "RESTORED"), (0, 0)),
    ]
    with figure(path, 2, len(columns), (1.9, 2.0)) as grid:
        for row, name, place in zip(grid, ("a star", "a glitch"), (star, GLITCH), strict=True):
            row[0].set_ylabel(name, fontsize=12)
            for axes, (title, image, step) in zip(row, columns, strict=True):
                x, y = np.add(place, step).round().astype(int)
                part = image[y - _HALF : y + _HALF + 1, x - _HALF : x + _HALF + 1]
                axes.imshow(part - np.median(part), cmap="RdBu_r", vmin=-0.08, vmax=0.08, origin="lower")
                axes.set(xticks=[], yticks=[])
                axes.set_title(title, fontsize=10)


def catalogue(path: Path, restored: Array, table: Table, truth: Array) -> None:
    """The apertures on the image, and their fluxes beside those of the true sky."""
    with figure(path, 1, 2, (5.0, 4.8)) as ((left, right),):
        left.imshow(restored, **_SKY)
        left.set_title("RESTORED, with flagged sources in white")
        for x, y, flag in table["x", "y", "flag"]:
            left.add_patch(Circle((x, y), _RADIUS + 1, fill=False, color="white" if flag else "cyan"))
        true = np.array(photometry(truth, table["x", "y"], radius=_RADIUS)["flux"])
        for chosen, colour, label in (
            (table["flag"] == 0, "c", "not flagged"),
            (table["flag"] > 0, "0.4", "flagged"),
        ):
            right.errorbar(
                true[chosen],
                (table["flux"] - true)[chosen],
                table["flux_error"][chosen],
                fmt="o",
                color=colour,
                label=label,
            )
        right.axhline(0, color="k", linewidth=0.8)
        right.set(xlabel="true flux in the aperture (Jy)", ylabel="measured less true (Jy)")
        right.legend()


def spectrum(scratch: Path) -> None:
    """Run the tutorial's section on bands as it stands."""
    section = (IMAGES.parent / "tutorial.md").read_text().partition("## From a folder of bands")[2]
    python, bash = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)[:2]
    with chdir(scratch):
        chopnod("demo")
        exec(python, {})
        for line in bash.splitlines():
            chopnod(*line.split()[1:])
    shutil.copy(scratch / "sed.png", IMAGES / "tutorial-sed.png")


def planning(scratch: Path) -> None:
    """Run the first command of the page on planning, beside the demo."""
    bash = re.findall(r"```bash\n(.*?)```", (IMAGES.parent / "planning.md").read_text(), re.DOTALL)[0]
    with chdir(scratch):
        chopnod(*bash.replace("\\", "").split()[1:])
    shutil.copy(scratch / "plan.png", IMAGES / "plan.png")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        frames = [Path(scratch, f"realistic_{number}.fits") for number in (1, 2)]
        skies = [Path(scratch, name) for name in ("sky.fits", "other.fits", "both.fits")]
        simulated, plot = write_realistic(frames), IMAGES / "tutorial-plot.png"
        reconstruct_files(frames[0], skies[0], plot=plot, overwrite=True)
        reconstruct_files(frames[1], skies[1])
        reconstruct_files(frames, skies[2])
        first, table = simulated.frames[0], photometry(skies[2], radius=_RADIUS)
        throw = first.pattern.chop
        comparison(IMAGES / "demo.png", first.pixels, throw, simulated.truth, fits.getdata(skies[0]))
        catalogue(
            IMAGES / "tutorial-catalogue.png", fits.getdata(skies[2], "RESTORED"), table, simulated.truth
        )
        real_or_not(IMAGES / "tutorial-artefact.png", first.pixels, throw, skies, _faint_star(table, throw))
        spectrum(Path(scratch))
        temperature(Path(scratch))
        planning(Path(scratch))
        if (real := REAL_FRAMES / "G28.37_SOFIA_37.1.fits").exists():
            before_and_after(IMAGES / "sofia.png", real, Path(scratch, "real.fits"))


def _faint_star(table: Table, throw: Offset) -> Offset:
    """The faintest star without a flag whose three beams all have whole cut-outs."""
    room = [
        np.abs(table[axis] - 128) < 127 - _HALF - abs(step) for axis, step in zip("xy", throw, strict=True)
    ]
    # The nebula's clumps are sources too, and so is the glitch.
    alone = np.hypot(table["x"] - 128, table["y"] - 128) > 45
    real = np.hypot(table["x"] - GLITCH[0], table["y"] - GLITCH[1]) > _RADIUS
    usable = table[room[0] & room[1] & alone & real & (table["flag"] == 0) & (table["background"] < 0.01)]
    x, y = usable["x", "y"][usable["flux"].argmin()]
    return x, y


if __name__ == "__main__":
    main()
