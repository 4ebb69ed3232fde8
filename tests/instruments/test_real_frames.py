"""SOFIA's own frames and Gemini's own headers, where they are at hand."""

import csv

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from scenes import noise

from chopnod_dask import inspect, reconstruct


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
    assert aperture(result.sky, x, y, radius) == pytest.approx(flux, rel=0.05)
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
        (report,) = inspect(frame)
        assert np.hypot(*report["throw"]) == pytest.approx(15 / arcsec, rel=0.02)
        assert report["halved"] == pattern.endswith("r*")
