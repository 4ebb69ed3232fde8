"""A user's program, written against release 0.2.0. It must run as it stands, so never edit it."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.table import Table

import chopnod_dask
from chopnod_dask import ChopNodWarning

warnings.simplefilter("ignore", ChopNodWarning)
y, x = np.indices((120, 130))
sky, flux = 9 * np.exp(-((x - 65) ** 2 + (y - 60) ** 2) / 4), 36 * np.pi
frames, truth, _ = chopnod_dask.simulate(sky, (19, 6), sigma1=0.02, seed=1)
up, at = np.unravel_index(truth.argmax(), truth.shape)
hdu = fits.PrimaryHDU(frames[0], fits.Header({"CHOPDX": 19, "CHOPDY": 6, "BUNIT": "Jy/pixel"}))

assert chopnod_dask.inspect(hdu)[0]["throw"] == [19, 6]
result = chopnod_dask.reconstruct(hdu, destripe=False, noise=40 * u.mJy / u.pixel)
assert result.restored.shape == result.noise.shape == result.backgrounds[0].shape == truth.shape
assert isinstance(result.notes, list)

found = chopnod_dask.photometry(result, radius=5)
assert {"x", "y", "flux", "flux_error", "background", "flag"} <= set(found.colnames)
assert abs(found["flux"].max() / flux - 1) < 0.05 and found["flux"].unit == u.Jy
for positions in [(at, up)], Table({"x": [at], "y": [up]}):
    (star,) = chopnod_dask.photometry(sky=result, positions=positions, radius=5, annulus=(7, 11))
    assert abs(star["flux"] / flux - 1) < 0.05 and star["flux_error"] > 0 and star["flag"] == 0

Path("fields").mkdir()
hdu.writeto("fields/star.fits")
summary = chopnod_dask.reconstruct_files("fields/star.fits", "star.fits", checkpoint_every=1 * u.min)
assert len(summary.throws) == 1 and isinstance(summary.notes, list)
assert len(chopnod_dask.photometry("star.fits", [(at, up)], radius=5, annulus="none")) == 1

state = chopnod_dask.survey(source="fields", output="surveyed", redo_older=True, overwrite=False, client=None)
assert (state["done"], state["failed"], state["older"]) == (1, 0, {})
assert abs(chopnod_dask.photometry("surveyed", radius=5)["flux"].max() / flux - 1) < 0.05

words = [sys.executable, "-m", "chopnod_dask", "status", "surveyed", "--json"]
assert json.loads(subprocess.run(words, capture_output=True, check=True).stdout)["older"] == {}
