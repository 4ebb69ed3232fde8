"""A user's program, written from the manual of release 0.4.1. It uses what is new in that release."""

import warnings

from astropy.io import fits

import chopnod_dask
from chopnod_dask import Gravity, InputError, Problem

pixels = fits.getdata("night/a.fits")
try:
    chopnod_dask.inspect("missing.fits")
except InputError as error:
    assert (error.problem.code, error.problem.gravity) == ("unreadable-file", Gravity.ERROR)

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    result = chopnod_dask.reconstruct(-pixels, (7, 2), sign="reversed", halved=False, iterations=3)
assert all(isinstance(problem, Problem) for problem in result.problems)
assert "too-few-iterations" in [each.message.problem.code for each in caught if hasattr(each.message, "problem")]
assert result.to_ccddata().uncertainty is not None

summary = chopnod_dask.reconstruct_files(
    ["night/a.fits", "night/b.fits"], "again.fits", mix_bands=True, per_second=False
)
table = chopnod_dask.photometry("again.fits", [(15, 14)], radius=3, wavelength={"again": 19.7})
assert table["wavelength"][0] == 19.7 and "doubts" in table.colnames
