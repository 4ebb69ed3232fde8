"""Every command and public function on a small and a large field, beside release 0.4 where that has them."""

from __future__ import annotations

import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.table import Table

import chopnod_dask as library

from .accuracy.plans import PLACE, as_map
from .accuracy.scenes import bells, chopped
from .harness import EARLIER_RELEASE, REAL_FRAMES, Figure, chopnod, fastest, unpack_release

_THROW, _STAR = (23, -31), 1.9
"""The throw, and the σ of a star, in pixels."""
_PIXELS_A_STAR = 1500
_SLOWEST = 0.9
"""The least speed over the earlier release that is allowed for any command."""
_RADII = [2, 3, 4, 5, 6, 8, 10, 12]


class Work(NamedTuple):
    """One job, as a command and as a call of the library. Both run in the folder of the inputs."""

    words: str
    call: Callable[[], object] | None
    speed: float | None = _SLOWEST
    """The target on the large field, as a speed over the earlier release. None if that cannot do the job."""


def _works() -> dict[str, Work]:
    """Return the jobs by name, in an order in which each finds the files that it needs."""
    fit = "reconstruct frame.fits --overwrite -o"
    measure = "photometry sky.fits --overwrite -o fluxes.ecsv"
    reconstruct = partial(library.reconstruct, "frame.fits")
    photometry = partial(library.photometry, "sky.fits")
    psf = 2.355 * _STAR
    return {
        "`simulate`": Work(
            "simulate truth.fits --throw 9,4 --sigma1 1 --overwrite -o simulated",
            lambda: library.simulate(fits.getdata("truth.fits"), (9, 4), sigma1=1),
        ),
        "`inspect`": Work("inspect frame.fits", partial(library.inspect, "frame.fits")),
        "`reconstruct`": Work(f"{fit} sky.fits", reconstruct),
        **{
            f"`reconstruct`, `{method}`": Work(
                f"{fit} other.fits --method {method}",
                partial(reconstruct, method=method),
                3 if method == "framelet" else _SLOWEST,
            )
            for method in ("landweber", "lavrentiev", "cg", "fourier", "framelet")
        },
        "`reconstruct` with a map": Work(
            f"{fit} other.fits --unchopped map.fits",
            partial(
                library.reconstruct_files, "frame.fits", "other.fits", unchopped="map.fits", overwrite=True
            ),
            1.5,
        ),
        "`photometry`, finding stars": Work(f"{measure} --radius 5", partial(photometry, radius=5), 2.5),
        "`photometry`, curves of growth": Work(
            f"{measure} --positions places.csv --radius {','.join(map(str, _RADII))}",
            partial(photometry, "places.csv", radius=_RADII),
            10,
        ),
        "`photometry` with a PSF": Work(
            f"{measure} --radius 5 --psf-fwhm {psf}", partial(photometry, radius=5, psf_fwhm=psf), None
        ),
        "`deconvolve`": Work(
            f"deconvolve sky.fits --psf-fwhm {psf} --overwrite -o sharp.fits",
            partial(library.deconvolve, "sky.fits", psf_fwhm=psf),
            None,
        ),
        "`match` with a map": Work(
            f"match sky.fits map.fits --psf-fwhm {psf} --overwrite -o bands.fits",
            partial(library.match, ["sky.fits", "map.fits"], psf_fwhm=psf),
            None,
        ),
        "`plan`": Work(
            f"plan map.fits --target {PLACE[0]},{PLACE[1]} --radius-arcsec 12 --max-throw-arcsec 30 "
            "--overwrite -o plan.ecsv",
            partial(library.plan, "map.fits", PLACE, radius_arcsec=12, max_throw_arcsec=30),
        ),
        "`survey` of two fields": Work("survey night -o skies", partial(library.survey, "night", "skies")),
        "`status`": Work("status skies", None),
        "`submit`, a dry run": Work(f"submit --dry-run {fit} other.fits", None),
        "`demo`": Work("demo --overwrite -o demo", None),
    }


def run(folder: Path, large: bool) -> Iterator[Figure]:
    yield Figure("`chopnod --help`", "seconds", *fastest(partial(chopnod, "--help")), most=0.5)
    frames = sorted(REAL_FRAMES.glob("*.fits"))
    if frames:
        calls = [partial(chopnod, "reconstruct", f, "-o", folder / "sky.fits", "--overwrite") for f in frames]
        calls[0]()
        seconds = max(fastest(*calls, repeats=1))
        yield Figure("A real SOFIA frame of about 350 px", "seconds, the slowest", seconds, most=10)

    ours, earlier = folder / "ours", folder / "earlier"
    has_release = unpack_release(EARLIER_RELEASE, earlier)
    if not has_release:
        print("Release 0.4 is not in this checkout's history, so it is not compared.", file=sys.stderr)
    for side, is_large in (192, False), (2048 if large else 1024, True):
        for place in ours, earlier:
            _write_inputs(place, side)
        for name, work in _works().items():
            # `python -m` looks in the current folder first, where the earlier release lies.
            places = [ours, earlier] if has_release and work.speed else [ours]
            commands = [
                partial(_anew, work, place, partial(chopnod, *work.words.split(), package=place))
                for place in places
            ]
            # The first of two runs on the small field compiles the kernels.
            seconds, *old = fastest(*commands, repeats=1 if is_large else 2)
            title = f"{name}, {side}²"
            yield Figure(title, "seconds", seconds)
            if old:
                target = work.speed if is_large else _SLOWEST
                yield Figure(title, "speed over release 0.4", old[0] / seconds, least=target)
            if work.call:
                with chdir(ours), warnings.catch_warnings(action="ignore"):
                    (seconds,) = fastest(partial(_anew, work, ours, work.call), repeats=1 if is_large else 2)
                yield Figure(title, "seconds in the library", seconds)


def _anew(work: Work, folder: Path, call: Callable[[], object]) -> None:
    """Make the call, after removing the skies that a survey would take as done."""
    if work.words.startswith("survey"):
        shutil.rmtree(folder / "skies", ignore_errors=True)
    call()


def _write_inputs(folder: Path, side: int) -> None:
    """Write a field of stars as a frame, a true sky and a coarse map, with their places."""
    draws = np.random.default_rng(side)
    count = side**2 // _PIXELS_A_STAR
    places = draws.uniform(8, side - 8, (count, 2))
    stars = np.column_stack([places, np.exp(draws.uniform(5, 8, count))])
    sky = bells((side, side), stars, _STAR)
    blurred = bells((side, side), stars, 2.5 * _STAR)
    header = as_map(sky).header
    beam = 2.355 * 2.5 * _STAR * abs(header["CDELT2"])
    images = {
        "truth": (sky, {}),
        "frame": (
            chopped(sky, _THROW) + draws.standard_normal(sky.shape),
            dict(zip(("CHOPDX", "CHOPDY"), _THROW, strict=True)),
        ),
        "map": (blurred + 0.02 * draws.standard_normal(sky.shape), {"BMAJ": beam, "BMIN": beam}),
    }
    (folder / "night").mkdir(parents=True, exist_ok=True)
    for name, (pixels, cards) in images.items():
        fits.writeto(
            folder / f"{name}.fits", pixels.astype("f4"), fits.Header(dict(header) | cards), overwrite=True
        )
    for name in "first", "second":
        shutil.copyfile(folder / "frame.fits", folder / "night" / f"{name}.fits")
    Table(places, names=["x", "y"]).write(folder / "places.csv", overwrite=True)
