"""A user's program, written against release 0.4.0. It must run as it stands, so never edit it."""

import warnings

import numpy as np
from astropy.table import Table

import chopnod_dask

warnings.simplefilter("ignore", chopnod_dask.ChopNodWarning)
summary = chopnod_dask.reconstruct_files(["night/a.fits", "night/b.fits"], "mine.fits")
assert summary.optimality < 0.1

# The stored catalogue serves as positions, on the stored sky and on a new one.
stored = Table.read("fluxes.ecsv")
for sky in "sky.fits", "mine.fits":
    rows = chopnod_dask.photometry(sky, stored[stored["radius"] == 3]["x", "y"], radius=[3, 4])
    assert np.all(np.abs(rows["flux"] - stored["flux"]) < 3 * stored["flux_error"] + 0.02 * stored["flux"])
    assert np.all(rows["flux_error"] > 0)
