"""Neither a bright star's band nor a bump of the background becomes sky, and real sky like them stays."""

import numpy as np
import pytest
from scenes import chopped, noise, stars
from scipy import ndimage

from chopnod_dask import reconstruct
from chopnod_dask.methods.joint.pilot.bumps import _connected
from chopnod_dask.model.lines import detector_directions, find_star_band

SHAPE, THROW = (160, 160), (3, 62)
Y, X = np.indices(SHAPE)


def observed(sources, throw=THROW):
    moved = ([(x + k * throw[0], y + k * throw[1], flux) for x, y, flux in sources] for k in (0, 1, -1))
    return np.tensordot([2, -1, -1], [stars(SHAPE, each, 1.7) for each in moved], 1)


def dots(slope):
    """Return crosstalk of a thousandth, every 16 pixels along the line through the star at (80, 80)."""
    return -stars(SHAPE, [(80 + k, 80 + slope * k, 120) for k in range(-80, 80, 16) if k], 1.7)


def test_a_dotted_band_casts_no_sources_one_throw_away():
    frame = observed([(80, 80, 6e4), (60, 100, 100)]) + dots(0) + noise(SHAPE, 1)
    sky = reconstruct(frame, THROW).sky
    faint = np.hypot(X - 60, Y - 100) < 8
    assert sky[faint].sum() == pytest.approx(100, rel=0.25)
    assert sky[~faint & (np.hypot(X - 80, Y - 80) > 14)].sum() < 2


def test_a_dotted_band_is_found_in_a_turned_product():
    along, across = (X - 80) + 0.3 * (Y - 80), (Y - 80) - 0.3 * (X - 80)
    seen = np.maximum(np.abs(along), np.abs(across)) < 66
    image = np.where(seen, observed([(80, 80, 6e4)]) + dots(0.3) + noise(SHAPE, 1), np.nan).astype("f4")
    band = find_star_band(image, detector_directions(seen), 5.5)
    errors = band.direction.spread(band.errors[None], SHAPE)
    assert errors[seen & (np.abs(across) < 0.5)].min() > 1
    assert errors[seen & (np.abs(across) > 6)].max() < 0.5


@pytest.mark.parametrize("throw", [THROW, (25, 0), (0, 8)])
def test_a_star_and_its_own_beams_are_no_band(throw):
    for seed in range(4):
        image = (observed([(80, 80, 6e4), (45, 80, 300)], throw) + noise(SHAPE, 1, seed)).astype("f4")
        assert find_star_band(image, detector_directions(np.isfinite(image)), 5.5) is None


def uneven():
    wide = ndimage.gaussian_filter(noise(SHAPE, 1, 7), 20)
    return noise(SHAPE, 1) + wide / wide.std()


LONG = 3, 80
RIPPLED = (2 + 0.8 * np.sin(Y)) * np.exp(-((X - 100) ** 2 + (Y - 115) ** 2) / (2 * 9**2))


def test_a_bump_without_negative_beams_is_not_sky():
    sky = reconstruct(uneven() + 2 * RIPPLED + observed([(40, 85, 200)], LONG), LONG).sky
    assert sky[:, 60:].sum() < 0.03 * RIPPLED.sum()
    assert sky[:, :60].sum() == pytest.approx(200, rel=0.15)


def test_the_same_patch_with_its_negative_beams_is_sky():
    sky = reconstruct(uneven() + chopped(RIPPLED, LONG), LONG).sky
    assert sky.sum() == pytest.approx(RIPPLED.sum(), rel=0.2)


def test_patches_are_those_that_scipy_finds():
    mask = ndimage.gaussian_filter(noise((60, 70), 1), 1.5) > 0.05
    theirs, count = ndimage.label(mask, np.ones((3, 3)))
    ours = _connected(mask)
    assert len(np.unique(ours)) == len(set(zip(ours.flat, theirs.flat, strict=True))) == count + 1


@pytest.mark.parametrize("rim", [1, 2])
def test_only_a_noisy_rim_loses_weight_and_not_one_with_a_bright_beam(rim):
    outwards = np.maximum(np.abs((X - 80) + 0.3 * (Y - 80)), np.abs((Y - 80) - 0.3 * (X - 80)))
    frame = observed([(80, 80, 6e4)]) + noise(SHAPE, 1) * np.where(outwards > 58, rim, 1)
    result = reconstruct(np.where(outwards < 66, frame, np.nan), THROW)
    # A pixel's positive beam alone gives half of the frame's noise.
    assert (np.nanmedian(result.noise[(outwards > 60) & (outwards < 66)]) > 0.6) == (rim > 1)


@pytest.mark.parametrize("flux", [3e3, 6e4])
def test_a_bright_beam_beside_a_noisy_rim_does_not_pass_for_more_noise(flux):
    outwards = np.maximum(np.abs((X - 80) + 0.3 * (Y - 80)), np.abs((Y - 80) - 0.3 * (X - 80)))
    frame = observed([(80, 80, flux)], (3, 56)) + noise(SHAPE, 1) * np.where(outwards > 58, 2, 1)
    result = reconstruct(np.where(outwards < 66, frame, np.nan), (3, 56))
    # A pixel's positive beam alone gives half of the frame's noise.
    assert np.nanmedian(result.noise[(outwards > 60) & (outwards < 66)]) == pytest.approx(1, rel=0.3)
    assert np.nanmedian(result.noise[outwards < 50]) == pytest.approx(0.5, rel=0.3)


def wide_source(width, flux, throw, gain=1.0):
    """Return a frame of one Gaussian in unit noise, whose first negative beam has this gain."""
    beams = [
        (48 + k * throw[0], 48 + k * throw[1], flux * weight) for k, weight in enumerate([-gain, 2, -1], -1)
    ]
    return stars((96, 96), beams, width) + noise((96, 96), 1)


@pytest.mark.parametrize(("width", "flux", "throw"), [(5, 2e4, (11, 0)), (4, 1e4, (6, 5))])
def test_a_source_that_overlaps_its_ideal_beams_feigns_no_flaws_and_keeps_its_flux(width, flux, throw):
    result = reconstruct(wide_source(width, flux, throw), throw)
    assert result.sky.sum() == pytest.approx(flux, rel=0.02)


def test_a_real_flaw_is_still_found_under_such_a_source():
    frame = wide_source(5, 2e4, (20, 0), gain=0.9)
    assert reconstruct(frame, (20, 0)).sky.sum() == pytest.approx(2e4, rel=0.03)
    assert reconstruct(frame, (20, 0), beams="ideal").sky.sum() != pytest.approx(2e4, rel=0.03)
