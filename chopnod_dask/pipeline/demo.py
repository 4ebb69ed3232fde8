"""A made-up nebula, observed with the paper's five throws and reconstructed by every method.

Two more frames of it, with the faults of a real detector and atmosphere, are for the tutorial.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from ..core.beams import Offset
from ..core.frame import Array
from ..execution.runner import Runner
from ..io.files import check_output
from ..io.headers import Keywords
from ..io.output import Layer, Product, write_fits
from ..io.scratch import TiledImage
from ..options.settings import METHODS, Settings
from ..options.simulation import NoiseModel, SimulatedThrows
from .job import Job, run_job
from .plot import figure, show
from .product import wcs_and_unit
from .simulation import Simulated, frame_paths, simulate_sky, write_frames

THROWS = (10, 3), (0, 7), (10, 10), (7, 14), (15, 0)
_SHAPE = 256 + 2 * 14, 256 + 2 * 15
_NOISE = NoiseModel(sigma1=0.002, sigma2=1e-5)
_REALISTIC_THROWS = (44, -26), (19, 37)
_REALISTIC_SHAPE = 256 + 2 * 37, 256 + 2 * 44
_REALISTIC_NOISE = NoiseModel(sigma1=0.006, sigma2=1e-5)
GLITCH = 95, 212
"""Where the first realistic frame has a spot that looks like a star but has no negative beams, as (x, y)."""


def run_demo(folder: Path, runner: Runner, say: Callable[[str], None], *, overwrite: bool) -> None:
    """Fill `folder` with the frames, each method's sky and a picture, and `say` how each method did."""
    frames = frame_paths(folder, len(THROWS))
    truth = folder / "truth.fits"
    picture = folder / "comparison.png"
    outputs = {method: folder / f"sky_{method}.fits" for method in METHODS}
    realistic = [folder / f"realistic_{number}.fits" for number in (1, 2)]
    for path in (*frames, *realistic, truth, picture, *outputs.values()):
        check_output(path, overwrite=overwrite)
    write_realistic(realistic)
    header = _header(_SHAPE)
    simulated = _observed(_SHAPE, THROWS, _NOISE)
    write_frames(frames, simulated, header, _NOISE)
    known = Layer(
        "TRUTH", TiledImage.of(simulated.truth.astype(np.float32)), wcs_and_unit(header, simulated.box)
    )
    write_fits(truth, Product([known], {}))
    say(f"Simulated a nebula with {len(THROWS)} throws. The error is ‖sky − truth‖ / ‖truth‖.\n")
    say(f"{'method':12}{'error':>7}{'seconds':>9}")
    skies = {}
    for method, output in outputs.items():
        job = Job(tuple(map(str, frames)), output, settings=Settings(method=method), overwrite=overwrite)
        seconds = run_job(job, runner).seconds
        sky = fits.getdata(output, memmap=False)
        error = np.linalg.norm(sky - simulated.truth) / np.linalg.norm(simulated.truth)
        skies[f"{method}: error {error:.1%}"] = sky
        say(f"{method:12}{error:7.1%}{seconds:9.1f}")
    with figure(picture, 2, 4, (2.9, 3.1)) as grid:
        data, *rest = grid.flat
        show(data, simulated.frames[0].pixels, f"one of {len(THROWS)} frames", signed=True)
        for axes, (title, sky) in zip(rest, {"true sky": simulated.truth, **skies}.items(), strict=True):
            show(axes, sky, title, like=simulated.truth)
        for axes in grid.flat:
            axes.set_axis_off()
    say(f"\nThe frames and skies are in {folder}. Look at {picture}.")


def write_realistic(paths: Sequence[Path]) -> Simulated:
    """Write the nebula with each of two wide throws, on an uneven background with stripes and hot pixels."""
    from scipy.ndimage import gaussian_filter

    clean = _observed(_REALISTIC_SHAPE, _REALISTIC_THROWS, _REALISTIC_NOISE)
    draws = np.random.default_rng(1)
    shape = clean.box.shape
    noise = 2 * _REALISTIC_NOISE.sigma1
    frames = []
    for frame in clean.frames:
        faults = 0.5 * draws.standard_normal((shape[0], 1))
        for width, strength in (1, 0.4), (6, 0.4), (15, 1.0), (40, 3.0):
            field = gaussian_filter(draws.standard_normal(shape), width)
            faults = faults + strength * field / field.std()
        faults[tuple(draws.integers(min(shape), size=(2, 20)))] += draws.uniform(20, 200, 20)
        frames.append(frame._replace(pixels=frame.pixels + noise * faults))
    y, x = np.indices(shape)
    frames[0].pixels[...] += 10 * noise * np.exp(-((x - GLITCH[0]) ** 2 + (y - GLITCH[1]) ** 2) / 4.5)
    simulated = replace(clean, frames=frames)
    write_frames(paths, simulated, _header(_REALISTIC_SHAPE), _REALISTIC_NOISE)
    return simulated


def _observed(shape: tuple[int, int], throws: tuple[Offset, ...], noise: NoiseModel) -> Simulated:
    return simulate_sky(nebula(shape), Keywords(), SimulatedThrows(throw=throws), noise, "the nebula")


def nebula(shape: tuple[int, int]) -> Array:
    """Return a clumpy ring and two lobes in a faint halo, among stars. It peaks near 1."""
    from scipy.ndimage import gaussian_filter

    draws = np.random.default_rng(2005)
    y, x = np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2
    along, across = 0.87 * x + 0.5 * y, 0.87 * y - 0.5 * x
    clumps = gaussian_filter(draws.standard_normal(shape), 3)
    ring = 0.3 * np.exp(-(((np.hypot(along / 1.35, across) - 30) / 6) ** 2))
    lobes = 0.1 * np.exp(-(((np.hypot((np.abs(along) - 62) / 1.3, across) - 22) / 5) ** 2))
    halo = 0.06 * np.exp(-((along / 75) ** 2 + (across / 45) ** 2))
    stars = np.zeros(shape)
    stars[draws.integers(shape[0], size=25), draws.integers(shape[1], size=25)] = draws.uniform(0.5, 7, 25)
    stars[shape[0] // 2, shape[1] // 2] = 14
    return (ring + lobes) * np.exp(0.3 * clumps / clumps.std()) + halo + gaussian_filter(stars, 1.5)


def _header(shape: tuple[int, int]) -> fits.Header:
    header = fits.Header({"OBJECT": "simulated nebula", "BUNIT": "Jy/pixel", "RADESYS": "ICRS"})
    for axis, kind, centre, step in (1, "RA---TAN", 244.3, -1e-4), (2, "DEC--TAN", -52.0, 1e-4):
        cards = {
            "CTYPE": kind,
            "CRVAL": centre,
            "CDELT": step,
            "CRPIX": shape[-axis] / 2 + 1,
            "CUNIT": "deg",
        }
        header.update({f"{key}{axis}": value for key, value in cards.items()})
    return header
