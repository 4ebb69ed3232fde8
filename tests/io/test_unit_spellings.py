"""Every unit that we write or accept converts, and makes a CCDData."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData
from scenes import sky_wcs

from chopnod_dask import reconstruct
from chopnod_dask.frames.mosaic import unit_factor
from chopnod_dask.io.headers import Keywords
from chopnod_dask.io.images import Image
from chopnod_dask.io.units import parse_unit

MEANINGS = {
    "Me/s": 1e6 * u.electron / u.s,
    "ME/SEC": 1e6 * u.electron / u.s,
    "Me-/s/pixel": 1e6 * u.electron / u.s / u.pix,
    "1e+06 electron / s": 1e6 * u.electron / u.s,
    "e- s-1": u.electron / u.s,
    "adu/s": u.adu / u.s,
    "DN/S": u.adu / u.s,
    "Counts": u.adu,
    "JY/PIXEL": u.Jy / u.pix,
    "mJy per pixel": u.mJy / u.pix,
    "microJy": u.uJy,
    "MJY/SR": u.MJy / u.sr,
    "Jy/beam": u.Jy / u.beam,
    "mJy/sq. arcsec": u.mJy / u.arcsec**2,
    "W/m^2/um/sr": u.W / u.m**2 / u.um / u.sr,
}


def image_in(unit):
    return Image("a", np.ones((2, 2)), Keywords(BUNIT=unit))


@pytest.mark.parametrize("text", MEANINGS)
def test_spellings(text, tmp_path):
    assert parse_unit(text) == u.Unit(MEANINGS[text])
    surface = any(word in text.lower() for word in ("sr", "beam", "arcsec"))
    assert unit_factor(image_in(text), image_in(text), 1, 4) == pytest.approx(1 if surface else 4)
    hdu = fits.PrimaryHDU(np.eye(12), fits.Header({"BUNIT": text, **sky_wcs((12, 12)).to_header()}))
    reconstruct(hdu, (3, 0), halved=False, method="cg", iterations=1).to_ccddata().write(
        tmp_path / "sky.fits"
    )
    assert CCDData.read(tmp_path / "sky.fits").unit == u.Unit(MEANINGS[text])


@pytest.mark.parametrize("text", ["", "MJY", "arbitrary units", "mag(AB)", "1/0", "0 Jy", "Jy**"])
def test_what_is_no_unit_still_makes_a_ccddata(text):
    assert parse_unit(text) is None
    hdu = fits.PrimaryHDU(np.eye(12), fits.Header({"BUNIT": text}))
    assert (
        reconstruct(hdu, (3, 0), halved=False, method="cg", iterations=1).to_ccddata().meta.get("BUNIT", "")
        == text
    )
