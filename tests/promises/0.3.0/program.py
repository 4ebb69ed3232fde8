"""A user's program, written against release 0.3.0. It must run as it stands, so never edit it."""

import warnings
from pathlib import Path

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from scipy import ndimage

import chopnod_dask
from chopnod_dask import ChopNodWarning

warnings.simplefilter("ignore", ChopNodWarning)
wcs = WCS(naxis=2)
wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [80, -5], [61, 61]
wcs.wcs.cdelt = [-1 / 3600, 1 / 3600]
y, x = np.indices((120, 120))
pixels = 9 * np.exp(-((x - 60) ** 2 + (y - 60) ** 2) / 4) + np.exp(-((x - 50) ** 2 + (y - 85) ** 2) / 50)
sky, flux, target = CCDData(pixels, unit="Jy/pixel", wcs=wcs), 36 * np.pi, wcs.pixel_to_world(60, 60)

plan = chopnod_dask.plan(sky, target, radius_arcsec=4, max_throw_arcsec=16, field_arcsec=40)
assert {"rank", "throw_arcsec", "position_angle", "dx", "dy", "flux_kept", "error"} <= set(plan.colnames)
assert plan["rank"][0] == 1 and plan["throw_arcsec"].max() <= 16

trial = chopnod_dask.simulate(sky, throw_arcsec=(16, 80), sigma1=0.02, seed=1)
assert trial.wcs.has_celestial
wide = fits.PrimaryHDU(3 * ndimage.gaussian_filter(pixels, 4), wcs.to_header())
result = chopnod_dask.reconstruct(trial.to_ccddata(), unchopped=wide, unchopped_beam=9.42 * u.arcsec)
assert abs(3 * result.header["CNMSCALE"] - 1) < 0.1 and result.header["CNCONVER"]

curve = chopnod_dask.photometry(result, target, radius=[3, 5] * u.arcsec)
assert {"radius", "radius_arcsec", "upper_limit", "profile", "error_method"} <= set(curve.colnames)
assert abs(curve["flux"][1] / flux - 1) < 0.05 and curve["flux"][0] < curve["flux"][1]

Path("star.reg").write_text('icrs\ncircle(80,-5,5") # text={star}\n')
rows = chopnod_dask.photometry([result, sky], regions="star.reg")
assert list(rows["name"]) == ["star", "star"] and np.allclose(rows["flux"], flux, rtol=0.05)

fits.writeto("plain.fits", pixels + np.random.default_rng(0).normal(0, 0.02, pixels.shape), wcs.to_header())
summary = chopnod_dask.reconstruct_files("plain.fits", "plain_sky.fits", throw="none")
assert summary.optimality < 0.1 and np.isnan(fits.getdata("plain_sky.fits", "INPUTS")["CHOPDX"]).all()
