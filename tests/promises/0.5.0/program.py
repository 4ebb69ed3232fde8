"""A user's program, written from the manual of release 0.5.0. It uses what is new in that release."""

import chopnod_dask

summary = chopnod_dask.reconstruct_files(["night/a.fits", "night/b.fits"], "again.fits")
assert "<img" in chopnod_dask.reconstruct("night/a.fits")._repr_html_()

bands, widths = ["10um.fits", "20um.fits"], [3, 4.7]
points = chopnod_dask.photometry(bands, [(30, 30)], radius=8, psf_fwhm=widths)
assert all(points["point_flux"] > 20 * points["point_flux_error"]) and not any(points["resolved"])

paper = chopnod_dask.photometry(
    bands, radius=10, choose_radius=True, calibration_error=0.1, side_by_side=True, output="paper.tex"
)
assert paper["flux_20"][0] > paper["flux_10"][0]

chopnod_dask.deconvolve("again.fits", psf_fwhm=4, output="sharper.fits")
matched = chopnod_dask.match(bands, psf_fwhm=widths)
assert matched["SCI", 2].data.shape == matched["ERR", 1].data.shape
