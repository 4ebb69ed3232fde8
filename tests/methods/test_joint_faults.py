"""Cases that the default method once got wrong, and what it says of its own fit."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from scenes import chopped, noise, star_field, stars
from scipy import ndimage

from chopnod_dask import photometry, reconstruct
from chopnod_dask.pipeline.demo import write_realistic

SHAPE = (160, 160)


def observed(sources, throw, width=1.7, shape=SHAPE):
    """Without noise. The beams are drawn where they fall, so that no interpolation is involved."""
    moved = ([(x + k * throw[0], y + k * throw[1], flux) for x, y, flux in sources] for k in (0, 1, -1))
    return np.tensordot([2, -1, -1], [stars(shape, each, width) for each in moved], 1)


def resampled_noise(seed=0):
    fine, wide = (
        ndimage.gaussian_filter(noise(SHAPE, 1, [seed, k]), width) for k, width in enumerate((0.6, 14))
    )
    return fine / fine.std() + 0.7 * wide / wide.std()


def flux_at(result, x, y, radius, **ring):
    (row,) = photometry(result, [(x, y)], radius=radius, **ring)
    return row["flux"], row["flux_error"]


def test_wide_faint_emission_is_found_and_measured():
    flux = 2 * np.pi * 20**2
    result = reconstruct(
        observed([(100, 100, flux)], (16, 0), 20, (200, 200)) + noise((200, 200), 1), (16, 0)
    )
    found, error = flux_at(result, 100, 100, 52, annulus=(60, 80))
    assert result.sky.sum() > flux / 2
    assert abs(found - 0.96 * flux) < 3 * error
    assert error < 0.45 * flux


@pytest.mark.parametrize("background", [noise(SHAPE, 1), resampled_noise()])
def test_a_bright_star_under_a_throw_of_twice_its_width_keeps_its_flux(background):
    result = reconstruct(observed([(80, 80, 2e5)], (5, 0), 2.5) + background, (5, 0))
    assert result.sky[65:96, 65:96].sum() == pytest.approx(2e5, rel=0.03)


def test_photon_noise_with_its_variance_neither_brightens_stars_nor_adds_any():
    places, draws = [(45, 50, 1e6), (110, 70, 1e6), (70, 110, 1e6)], np.random.default_rng(0)
    on = 2 * stars(SHAPE, places, 1.7)
    away = on - observed(places, (3, 21))
    frame = draws.poisson(on + 150) - draws.poisson(away.clip(0) + 150)
    result = reconstruct(CCDData(frame, VarianceUncertainty(on + away + 300), unit="adu"), (3, 21))
    assert list(photometry(result, radius=8)["flux"]) == pytest.approx([1e6] * 3, rel=0.005)


def test_a_weak_beam_of_a_bright_nebula_is_measured_and_adds_no_flux():
    """Until it is fitted the nebula passes for noise, and a ghost under each beam would hide the flaw."""
    middle, above, below = (stars((200, 200), [(100, 100 + k * 57, 2e4)], 7.5) for k in (0, 1, -1))
    result = reconstruct(2 * middle - 0.9 * above - below + noise((200, 200), 1), (0, 57))
    assert [flaw["gain"] for flaw in result.choices["beam_flaws"][0]] == pytest.approx([0.9, 1], abs=0.04)
    assert result.sky[70:131].sum() == pytest.approx(2e4, rel=0.02)


def test_backgrounds_that_no_one_sky_explains_stay_backgrounds():
    throws, shape = [(10, 3), (0, 7), (10, 10), (7, 14)], (96, 96)
    bumps = [ndimage.gaussian_filter(noise(shape, 60, k), 14) for k in range(4)]
    frames = [
        observed([(48, 48, 500)], throw, shape=shape) + bump + noise(shape, 1, k + 10)
        for k, (throw, bump) in enumerate(zip(throws, bumps, strict=True))
    ]
    assert reconstruct(frames, throws).sky.sum() == pytest.approx(500, rel=0.1)


def test_the_beam_of_a_source_off_the_frame_leaves_neither_a_hole_nor_a_ghost():
    result = reconstruct(observed([(185, 80, 900), (60, 40, 900)], (55, 4)) + resampled_noise(), (55, 4))
    blank = reconstruct(observed([(60, 40, 900)], (55, 4)) + resampled_noise(), (55, 4))
    assert abs((result.restored - blank.restored)[70:83, 124:137].sum()) < 0.05 * 900
    assert result.sky[70:83, 124:137].sum() < 0.02 * 900


def turned(image, angle):
    return ndimage.rotate(np.pad(image, 36), angle, reshape=False, order=1)


@pytest.mark.parametrize(
    ("angle", "rows"),
    [(-24, noise((160, 1), 2, 4)), (63, -6 * np.exp(-(((np.arange(160)[:, None] - 70) / 3) ** 2)))],
)
def test_stripes_and_bands_in_a_turned_product_do_not_become_sky(angle, rows):
    seen, throw = turned(np.ones(SHAPE), angle) > 0.99, (50, 8) if angle > 0 else (8, 50)
    frame = observed([(110, 120, 600)], throw, shape=seen.shape) + turned(noise(SHAPE, 1), angle)
    clean, striped = (
        reconstruct(np.where(seen, frame + turned(k * rows * np.ones(160), angle), np.nan), throw)
        for k in (0, 1)
    )
    assert not clean.choices["stripes"][0]
    assert any(kind.startswith("slanted") for kind in striped.choices["stripes"][0])
    assert np.nanstd(striped.restored - clean.restored) < 0.7 * np.nanmedian(clean.noise)
    assert np.nansum(striped.sky) == pytest.approx(600, rel=0.15)


def test_a_band_that_deepens_along_its_row_casts_no_streak_of_sky():
    """What is left of it would pass for the negative beam of a streak whose own place is near the edge."""
    y, x = np.indices(SHAPE)
    band = -(6 + 24 * x / 160) * np.exp(-(((y - 70) / 2.5) ** 2))
    result = reconstruct(observed([(80, 70, 3e4)], (3, 85)) + band + noise(SHAPE, 1), (3, 85))
    assert np.nansum(result.margin) == pytest.approx(3e4, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"background": 0}])
def test_a_planet_wider_than_the_throw_with_and_without_its_true_background(options):
    y, x = np.indices((180, 240))

    def disc(dy):
        return ndimage.gaussian_filter(80.0 * (np.hypot(x - 120, y - 90 - dy) < 55), 1.5, mode="nearest")

    sky = reconstruct(2 * disc(0) - disc(65) - disc(-65) + noise((180, 240), 1), (0, 65), **options).sky
    assert np.std(sky - disc(0)) < 0.025 * disc(0).std()


def test_chi2_of_one_frame_is_near_one_and_ranks_wrong_throws_last():
    frame = observed([(80, 80, 4000), (50, 70, 1500)], (9, 32)) + noise(SHAPE, 1)
    right, *wrong = (reconstruct(frame, throw).chi2 for throw in [(9, 32), (-9, 32), (25, 0), (9, 21)])
    assert right == pytest.approx(1, abs=0.1)
    assert min(wrong) > 1.2 and np.median(wrong) > 2


def test_the_fit_stops_when_it_has_converged_and_warns_when_it_cannot(tmp_path):
    frame = chopped(star_field(SHAPE, 40), (11, 5)) + noise(SHAPE, 0.01)
    result = reconstruct(frame, (11, 5), iterations=5000)
    result.write(tmp_path / "sky.fits")
    table = fits.getdata(tmp_path / "sky.fits", "CONVERGENCE")
    assert result.header["CNITER"] == table["ITERATION"][-1] < 1000
    assert result.header["CNCONVER"] and table["OPTIMALITY"][-1] <= 0.01 and table["OBJECTIVE"][-1] > 0
    assert not result.warnings
    short = reconstruct(frame, (11, 5), iterations=20)
    assert short.header["CNITER"] == 20 and not short.header["CNCONVER"]
    assert [any(words in each for each in short.warnings) for words in ("cuts short", "not converged")] == [
        True
    ] * 2


def test_a_saturated_star_gets_its_flux_from_its_other_beams():
    result = reconstruct(np.minimum(observed([(80, 80, 18000)], (35, 20)) + noise(SHAPE, 1), 1100), (35, 20))
    assert flux_at(result, 80, 80, 7)[0] == pytest.approx(18000, rel=0.03)


def test_a_frame_without_negative_beams_keeps_its_scale_and_loses_its_background():
    result = reconstruct(stars(SHAPE, [(70, 90, 900)], 1.7) + resampled_noise() + 30, "none")
    found, error = flux_at(result, 70, 90, 7)
    assert abs(found - 900) < 3 * error < 150
    assert abs(np.median(result.restored)) < 0.2


def test_a_bright_planet_whose_beams_leave_the_frame_keeps_no_ghosts():
    y, x = np.indices((240, 260))

    def disc(dy):
        return ndimage.gaussian_filter(300.0 * (np.hypot(x - 130, y - 120 - dy) < 80), 1.5, mode="nearest")

    sky = reconstruct(2 * disc(0) - disc(93) - disc(-93) + noise(y.shape, 1), (0, 93), background=0).sky
    assert np.std(sky - disc(0)) < 0.05 * disc(0).std()


def test_a_planet_that_fills_the_frame_is_not_taken_for_background():
    y, x = np.indices((180, 240))
    discs = [
        ndimage.gaussian_filter(300.0 * (np.hypot(x - 120, y - 90 - dy) < 70), 2.5) for dy in (0, 40, -40)
    ]
    result = reconstruct(2 * discs[0] - discs[1] - discs[2] + noise((180, 240), 1), (0, 40))
    assert result.backgrounds[0].std() < 1


def test_a_dead_pixel_whose_other_beam_is_in_a_hole_is_not_restored_from_noise():
    frame = noise((64, 64), 1)
    frame[10, 30] = frame[48:53, 28:33] = np.nan
    assert np.nanmax(np.abs(reconstruct(frame, (0.3, 40.3), nod="none").restored)) < 6


def test_a_background_under_a_nebula_that_fills_the_frame_does_not_become_sky(tmp_path):
    paths = tmp_path / "1.fits", tmp_path / "2.fits"
    write_realistic(paths)
    truth = fits.getdata(paths[0], "TRUTH")
    assert np.std(reconstruct(paths[0]).sky - truth) < 0.2 * truth.std()


def test_real_frames_list_no_hole_or_edge_patch(shared_data):
    result = reconstruct(shared_data / "frames" / "G30.76_SOFIA_37.1.fits")
    flux, error = flux_at(result, 196, 200, 5)
    assert abs(flux) < 3 * error
    found = photometry(
        reconstruct(shared_data / "survey" / "G30.76_SOFIA_19.7.fits", (42.6, 114.8)), radius=5
    )
    brightest = found[np.argmax(found["flux"])]
    assert np.hypot(brightest["x"] - 176, brightest["y"] - 167) < 3


def test_a_real_stars_bands_leave_no_streak(shared_data):
    sky = reconstruct(shared_data / "throws" / "AFGL2591_SOFIA_31.fits").sky
    assert np.nansum(sky[:100]) < 1e-4 * np.nansum(sky)
