"""A source on a brighter star's negative beam is told from a flaw of that beam."""

import json

import numpy as np
import pytest
from astropy.io import fits
from scenes import noise, stars

from chopnod_dask import reconstruct, reconstruct_files

SHAPE, THROW, FLUX = (96, 96), np.array([25.0, 9.0]), 3e4
FAR_BEAM_IN_VIEW, FAR_BEAM_OFF = np.array([34.0, 30.0]), np.array([58.0, 30.0])
"""A source one throw from these places has its own further beam on the frame, and off it."""
OTHER_STAR = 45.0, 70.0, FLUX


def observed(sources, gains=(1, 1)):
    """Return a frame with unit noise, whose beams are drawn where they fall."""
    weights = {0: 2, 1: -gains[0], -1: -gains[1]}
    beams = [(*(each[:2] + k * THROW), each[2] * weight) for each in sources for k, weight in weights.items()]
    return stars(SHAPE, beams, 1.8) + noise(SHAPE, 1)


def pair(star, share, offset=0.0):
    return [(*star, FLUX), (*(star + THROW + [0, offset]), share * FLUX)]


def fluxes(result, sources):
    y, x = np.indices(SHAPE)
    return [result.restored[np.hypot(x - each[0], y - each[1]) < 7].sum() for each in sources]


@pytest.mark.parametrize(
    ("sources", "gains"),
    [
        (pair(FAR_BEAM_IN_VIEW, 0.1), (1, 1)),
        (pair(FAR_BEAM_IN_VIEW, 0.25, offset=1.5), (1, 1)),
        (pair(FAR_BEAM_OFF, 0.07), (1, 1)),
        (pair(FAR_BEAM_IN_VIEW, 0.15), (0.9, 0.94)),
        ([*pair(FAR_BEAM_OFF, 0.2), OTHER_STAR], (0.9, 0.94)),
    ],
    ids=["far beam", "off the middle", "other beam too strong", "flaws and far beam", "flaws and other star"],
)
def test_a_source_on_a_stars_beam_keeps_its_flux_and_feigns_no_flaw(sources, gains):
    result = reconstruct(observed(sources, gains), tuple(THROW))
    assert sorted(flaw["gain"] for flaw in result.choices["beam_flaws"][0]) == pytest.approx(gains, abs=0.03)
    assert fluxes(result, sources) == pytest.approx([each[2] for each in sources], abs=0.025 * FLUX)


@pytest.mark.parametrize("star", [FAR_BEAM_IN_VIEW, FAR_BEAM_OFF], ids=["far beam in view", "far beam off"])
def test_a_weak_beam_casts_no_source(star):
    sources = pair(star, 0)
    result = reconstruct(observed(sources, (0.88, 1)), tuple(THROW))
    assert fluxes(result, sources) == pytest.approx([FLUX, 0], abs=0.01 * FLUX)


def test_a_beam_that_a_source_might_have_weakened_has_an_uncertain_gain(tmp_path):
    def gain_error(star):
        fits.writeto(tmp_path / "f.fits", observed(pair(star, 0), (0.78, 0.96)), overwrite=True)
        reconstruct_files(tmp_path / "f.fits", tmp_path / "sky.fits", throw=tuple(THROW), overwrite=True)
        return json.loads(fits.getdata(tmp_path / "sky.fits", "INPUTS")["MODEL"][0])["gain_error"]

    assert gain_error(FAR_BEAM_OFF) > 0.04 > 1.5 * gain_error(FAR_BEAM_IN_VIEW)
