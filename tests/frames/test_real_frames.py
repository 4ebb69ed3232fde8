"""SOFIA's own frames and Gemini's own headers, where they are at hand."""

import csv

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from scenes import noise
from scipy import ndimage

from chopnod_dask import InputError, inspect, reconstruct
from chopnod_dask.frames.observation import load_observation
from chopnod_dask.options.reading import ReadOptions


def aperture(image, x, y, radius):
    distance = np.hypot(*(np.indices(image.shape) - np.reshape((y, x), (2, 1, 1))))
    ring = image[(distance > 1.25 * radius) & (distance < 1.75 * radius)]
    return np.nansum(image[distance <= radius] - np.nanmedian(ring))


@pytest.mark.parametrize("number", range(6))
def test_flux_is_kept_and_the_negative_beams_are_gone(shared_data, number):
    row = list(csv.DictReader((shared_data / "frames" / "beams.csv").read_text().splitlines()))[number]
    path, (x, y, radius, dx, dy, _) = shared_data / "frames" / row.pop("file"), map(float, row.values())
    result, flux = reconstruct(path), aperture(fits.getdata(path), x, y, radius)
    assert result.frames[0]["halved"]
    assert aperture(result.restored, x, y, radius) == pytest.approx(flux, rel=0.05)
    for side in 1, -1:
        assert abs(aperture(result.sky, x + side * dx, y + side * dy, radius)) < 0.04 * flux


@pytest.mark.parametrize(
    ("pattern", "arcsec"), [("TReCS_S*", 0.089), ("TReCS_r*", 0.089), ("Michelle*", 0.1)]
)
def test_real_primary_headers_give_the_throw(shared_data, pattern, arcsec):
    for path in (shared_data / "headers").glob(pattern):
        lines = [line for line in path.read_text().splitlines() if line[8:9] == "="]
        end = next(k for k, line in enumerate(lines) if line.startswith("XTENSION"))
        frame = CCDData(
            noise((240, 320), 1), unit="adu", meta=fits.Header.fromstring("\n".join(lines[:end]), "\n")
        )
        if frame.meta.get("GRATING", "Mirror") != "Mirror":
            with pytest.raises(InputError, match="is a spectrum"):
                inspect(frame)
            continue
        (report,) = inspect(frame)
        assert np.hypot(*report["throw"]) == pytest.approx(15 / arcsec, rel=0.02)
        assert report["halved"] == pattern.endswith("r*")


@pytest.mark.filterwarnings("ignore:non-ASCII characters")
def test_gamma_draconis_is_where_its_first_plane_shows_it(shared_data, tmp_path):
    path = shared_data / "raw" / "gamma_Dra_cleaned.fits"
    planes = fits.getdata(path).astype(float)
    # Only the star of plane 0 is positive against both the other chop and the other nod.
    contrasts = [ndimage.gaussian_filter(planes[0] - other, 2) for other in planes[1:3]]
    own = np.minimum(*(each - ndimage.uniform_filter(each, 15) for each in contrasts))[20:-20, 20:-20]
    y, x = np.add(np.unravel_index(own.argmax(), own.shape), 20)
    (frame,) = load_observation([path], ReadOptions(), tmp_path).frames
    image = frame.read(frame.box)
    flux = aperture(image, x, y, 8)
    assert flux > 0
    for dx, dy, weight in frame.pattern.beams:
        assert aperture(image, x + dx, y + dy, 8) == pytest.approx(weight * flux, rel=0.15)


def test_a_real_grism_spectrum_is_refused(shared_data):
    with pytest.raises(InputError, match="is a spectrum"):
        inspect(next((shared_data / "raw").glob("*_GRI_*")))
