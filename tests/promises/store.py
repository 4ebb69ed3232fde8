"""Write one of each thing that users store, with the release that is installed.

    python tests/promises/store.py /tmp/stored

Run it once for each release, add a `program.py` that uses what is new in it, and keep the folder here under
the release's number. Never remake an old one.
"""

import json
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
from astropy.io import fits

import chopnod_dask
from chopnod_dask.cli.main import build_parser, main

THROWS = {"a": (7, 2), "b": (-2, 6)}
MODIFIED = 1_700_000_000
"""Inputs are known by their modification time, which a checkout does not keep."""
INTERRUPTED = {"cg": 60, "joint": 200}
"""The iterations of the runs that leave checkpoints."""
PLAN = "plan map.fits --target 80,-5 --radius-arcsec 3 --max-throw-arcsec 9 --field-arcsec 30"
DECONVOLVE = "deconvolve sky.fits --psf-fwhm 4"
SIDE_BY_SIDE = "photometry 10um.fits 20um.fits --radius 6 --psf-fwhm 3,4.7 --side-by-side"
MATCH = "match 10um.fits 20um.fits --psf-fwhm 3,4.7"
MANIFEST = """field,file,dx,dy,method,iterations,manifest_version
both,night/a.fits,7,2,cg,9,1
both,night/b.fits,,,,,
alone,night/b.fits,,,landweber,5,
"""
CLUSTER = """version: 1
system: slurm
jobs: 3
cores: 4
memory: 16GiB
walltime: 04:00:00
queue: compute
directives: [--constraint=avx2]
prologue: [module load python]
driver_walltime: 24:00:00
"""


def date_frames(folder):
    for path in folder.glob("night/*.fits"):
        os.utime(path, (MODIFIED, MODIFIED))


def write_frames():
    y, x = np.indices((44, 50))
    sky = sum(
        peak * np.exp(-((x - at) ** 2 + (y - up) ** 2) / 6) for at, up, peak in [(22, 20, 9), (31, 27, 4)]
    )
    frames = chopnod_dask.simulate(sky, list(THROWS.values()), sigma1=0.02).frames
    Path("night").mkdir()
    for (name, (dx, dy)), frame in zip(THROWS.items(), frames, strict=True):
        cards = {"CHOPDX": dx, "CHOPDY": dy, "BUNIT": "Jy/pixel"}
        fits.writeto(f"night/{name}.fits", frame.astype("f4"), fits.Header(cards))
    date_frames(Path())


def write_map():
    y, x = np.indices((60, 60))
    sky = np.exp(-((x - 30) ** 2 + (y - 30) ** 2) / 8) + np.exp(-((x - 38) ** 2 + (y - 30) ** 2) / 18)
    cards = {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRVAL1": 80,
        "CRVAL2": -5,
        "CRPIX1": 31,
        "CRPIX2": 31,
    }
    fits.writeto("map.fits", sky.astype("f4"), fits.Header(cards | {"CDELT1": -1 / 3600, "CDELT2": 1 / 3600}))


def write_bands():
    """Two noisy images of a star, on the map's grid."""
    y, x = np.indices((60, 60))
    for wavelength, variance in (10, 1.6), (20, 4):
        star = 100 * np.exp(-((x - 30) ** 2 + (y - 30) ** 2) / (2 * variance))
        image = star + np.random.default_rng(wavelength).standard_normal(star.shape)
        header = fits.getheader("map.fits")
        header.update(BUNIT="Jy/pixel", WAVELNTH=wavelength)
        fits.writeto(f"{wavelength}um.fits", image.astype("f4"), header)


def interrupt(method, iterations):
    def stop(progress):
        if progress.done > iterations / 2:
            raise InterruptedError

    frames = [f"night/{name}.fits" for name in THROWS]
    options = {"method": method, "iterations": iterations, "checkpoint_every": 0, "parallel": "amplitudes"}
    with suppress(InterruptedError):
        chopnod_dask.reconstruct_files(frames, f"{method}.fits", progress=stop, **options)


def flags():
    """Of each command."""
    commands = build_parser()._subparsers._group_actions[0].choices
    return {name: " ".join(sorted(parser._option_string_actions)) for name, parser in commands.items()}


def store():
    Path("flags.json").write_text(json.dumps(flags(), indent=1) + "\n")
    write_frames()
    Path("night.csv").write_text(MANIFEST)
    Path("cluster.yaml").write_text(CLUSTER)
    write_map()
    write_bands()
    for command in (
        "reconstruct night/a.fits night/b.fits -o sky.fits --errors 2",
        "reconstruct night/a.fits -o sky.zarr --method cg",
        "survey night.csv -o skies",
        "photometry sky.fits --radius 3,4 -o fluxes.ecsv",
        f"{PLAN} -o plan.ecsv",
        f"{DECONVOLVE} -o sharp.fits",
        f"{MATCH} -o bands.fits",
        f"{SIDE_BY_SIDE} -o bands.ecsv",
    ):
        assert main(command.split()) == 0
    shutil.rmtree("skies/.chopnod/work")
    for method, iterations in INTERRUPTED.items():
        interrupt(method, iterations)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    store()
