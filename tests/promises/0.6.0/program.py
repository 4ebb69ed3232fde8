"""A user's program, written from the manual of release 0.6.0. It uses what is new in that release."""

import dask
from astropy.io import fits
from astropy.table import Table

import chopnod_dask

with dask.config.set(num_workers=1):
    summary = chopnod_dask.reconstruct_files(["night/a.fits", "night/b.fits"], "again.fits")

found = chopnod_dask.photometry("10um.fits", radius=8)
hours = Table({"ra [h]": found["ra"].data / 15, "dec": found["dec"].data})
hours.write("hours.csv")
again = chopnod_dask.photometry("10um.fits", "hours.csv", radius=8)
assert abs(again["flux"][0] - found["flux"][0]) < found["flux_error"][0]
assert fits.getheader("again.fits")["CNCONVER"]
