"""The fluxes and errors that the default method's model gives."""

import numpy as np
import pytest
from astropy.io import fits
from scenes import chopped, clouds, noise, stars
from scipy import ndimage

from benchmarks.accuracy.coverage import CLUMPS, KINDS, SHORT_THROW, UNDER_A_BEAM, noise_for, pulls, scene
from benchmarks.accuracy.scenes import INNER
from chopnod_dask import photometry, reconstruct

SHAPE, THROW = (160, 160), (38, 9)


@pytest.fixture(scope="module")
def lone_star():
    return reconstruct(chopped(stars(SHAPE, [(80, 40, 500)]), THROW) + noise(SHAPE, 1), THROW)


@pytest.mark.parametrize("kind", [*KINDS, SHORT_THROW, *UNDER_A_BEAM])
def test_pulls_are_near_one_with_light_tails(kind):
    draws = np.random.default_rng(7)
    sizes = np.abs(np.concatenate([pulls(kind, draws) for _ in range(4)]))
    assert 0.55 < np.sqrt(np.mean(sizes**2)) < 1.4
    assert np.count_nonzero(sizes > 3) <= 2


def test_pulls_are_near_one_where_a_few_pixels_set_the_median():
    """With two throws, whose other errors are too small to hide that."""
    draws, sizes, throws = np.random.default_rng(7), [], [THROW, (-11, 27)]
    for _ in range(5):
        sky, targets = scene(CLUMPS, draws)
        frames = [chopped(sky, throw)[INNER] + noise_for(draws, ()) for throw in throws]
        found, true = (
            photometry(each, targets[:, :2], radius=5) for each in (reconstruct(frames, throws), sky[INNER])
        )
        sizes += list((found["flux"] - true["flux"]) / found["flux_error"])
    assert 0.6 < np.sqrt(np.mean(np.square(sizes))) < 1.4


def test_errors_follow_a_background_that_is_rippled_in_one_part():
    shape, places = (256, 256), np.mgrid[20:240:12, 20:240:12].reshape(2, -1).T
    ripples = 14 * ndimage.gaussian_filter(noise(shape, 1, 1), 4) * (np.arange(256) < 80)
    rows = photometry(reconstruct(noise(shape, 1) + ripples, (0, 40)), places, radius=6)
    scaled, x = rows["flux"] / rows["flux_error"], rows["x"]
    for part in x < 60, x > 130:
        assert 0.7 < np.std(scaled[part]) < 1.3


@pytest.mark.parametrize("throw", [(5, 1), (9, -3)])
def test_a_bright_stars_error_covers_flawed_beams_that_overlap_it(throw):
    (dx, dy), flux = throw, 2e5
    middle, weak, moved = (
        stars(SHAPE, [(80 + k * dx, 80 + k * dy, flux)], width)
        for k, width in ((0, 2.8), (1, 2.9), (-0.95, 2.8))
    )
    result = reconstruct(2 * middle - 0.95 * weak - moved + noise(SHAPE, 1), throw)
    (row,) = photometry(result, [(80, 80)], radius=11, annulus=(14, 22))
    assert abs(row["flux"] - flux) < 3.5 * row["flux_error"]


def test_the_error_of_a_missed_nebulas_core_covers_the_beams_of_its_outskirts():
    shape, sizes = (200, 200), {"radius": 13, "annulus": (18, 26)}
    middle, *others = (stars(shape, [(100 + k * 11, 100 + k * 3, 1600)], 13) for k in (0, 1, -1))
    result = reconstruct(2 * middle - sum(others) + noise(shape, 1), (11, 3), sparsity=1000)
    (row,), (true,) = (photometry(each, [(100, 100)], **sizes) for each in (result, middle))
    assert not result.sky.any()
    assert abs(row["flux"] - true["flux"]) < 2 * row["flux_error"]


@pytest.mark.parametrize("seed", range(2))
def test_a_nebulas_error_covers_weak_beams_that_its_width_hides(seed):
    shape = 256, 256
    middle, *others = (stars(shape, [(128 + k * 12, 128 + k * 3, 5e4)], 20) for k in (0, 1, -1))
    result = reconstruct(2 * middle - 0.93 * sum(others) + noise(shape, 1, seed), (12, 3))
    (row,), (true,) = (
        photometry(each, [(128, 128)], radius=50, annulus=(58, 76)) for each in (result, middle)
    )
    assert abs(row["flux"] - true["flux"]) < 3 * row["flux_error"]


@pytest.mark.parametrize(("width", "neighbour"), [(128, 4), (128, 8), (200, 2), (200, 4), (200, 8)])
def test_a_star_under_the_beam_of_one_off_the_frame_is_not_measured_as_nothing(width, neighbour):
    """On the narrow frame, its other beam could be that of a source beyond the other edge.

    There a neighbour of twice its flux would leave no trace of itself, and no method could tell.
    """
    shape, x, flux = (100, width), width - 39, 150
    beams = (stars(shape, [(x + d, 50, flux), (x + 60 + d, 50, neighbour * flux)]) for d in (0, 60, -60))
    result = reconstruct(np.tensordot([2, -1, -1], list(beams), 1) + noise(shape, 1), (60, 0))
    (row,) = photometry(result, [(x, 50)], radius=7, annulus=(10, 16))
    assert abs(row["flux"] - flux) < 3.5 * row["flux_error"]


def test_the_error_on_empty_sky_is_that_of_shift_and_add(lone_star):
    (row,) = photometry(lone_star, [(80, 110)], radius=5, annulus=(7, 12))
    area, ring = np.pi * 5**2, np.pi * (12**2 - 7**2)
    assert row["flux_error"] == pytest.approx(np.sqrt((area + area**2 / ring) / 6), rel=0.1)
    assert row["error_method"] == "kriging of the residuals"


def test_errors_are_not_padded_where_a_long_throw_takes_both_beams_off_the_frame():
    places = np.mgrid[16:150:16, 16:150:16].reshape(2, -1).T
    rows = photometry(reconstruct(noise(SHAPE, 1), (130, 110)), places, radius=5)
    assert 0.6 < np.std(rows["flux"] / rows["flux_error"]) < 1.2


def test_errors_in_a_filled_field_cover_backgrounds_that_the_fit_takes_for_sky():
    shape, throws = (192, 192), [(25, 6), (-8, 22)]
    sky, places = 20 * clouds((252, 252)), np.mgrid[30:170:16, 30:170:16].reshape(2, -1).T
    frames = [
        chopped(sky, throw)[30:-30, 30:-30]
        + noise(shape, 1, k)
        + 12 * ndimage.gaussian_filter(noise(shape, 1, 5 + k), 4)
        for k, throw in enumerate(throws)
    ]
    found, true = (
        photometry(each, places, radius=8) for each in (reconstruct(frames, throws), sky[30:-30, 30:-30])
    )
    assert 0.6 < np.sqrt(np.mean(((found["flux"] - true["flux"]) / found["flux_error"]) ** 2)) < 1.35


def test_a_dead_pixel_in_a_bright_star_hardly_changes_its_error():
    frame = chopped(stars((96, 96), [(48, 48, 1e5)]), (25, 6)) + noise((96, 96), 1)
    spoilt = frame.copy()
    spoilt[48, 49] = np.nan
    clean, found = (photometry(reconstruct(each, (25, 6)), [(48, 48)], radius=6) for each in (frame, spoilt))
    assert found["flux_error"][0] == pytest.approx(clean["flux_error"][0], rel=0.3)


def test_a_source_too_faint_for_the_fit_is_measured_without_bias():
    """It is wider than the throw, so RESTORED keeps little of it."""
    source, blank = stars(SHAPE, [(80, 80, 120)], 10), noise(SHAPE, 1)
    results = [reconstruct(blank + k * chopped(source, (12, 0)), (12, 0)) for k in (0, 1)]
    without, found = (
        photometry(each, [(80, 80)], radius=25, annulus=(30, 40))["flux"][0] for each in results
    )
    assert (results[1].restored - results[0].restored)[55:106, 55:106].sum() < 60
    assert found - without == pytest.approx(120 * 0.95, rel=0.15)


def test_errors_in_a_filled_field_hold_what_the_throw_cannot_see(lone_star):
    sky = 300 * clouds((220, 220))
    filled = reconstruct(chopped(sky, (25, 0))[30:-30, 30:-30] + noise(SHAPE, 1), (25, 0))
    errors = [photometry(each, [(80, 110)], radius=8)["flux_error"][0] for each in (lone_star, filled)]
    assert errors[1] > 10 * errors[0]


@pytest.mark.parametrize("name", ["sky.fits", "sky.zarr"])
def test_a_file_gives_what_its_result_does(lone_star, tmp_path, name):
    lone_star.write(tmp_path / name)
    ours, stored = (photometry(each, [(80, 40)], radius=6) for each in (lone_star, tmp_path / name))
    assert stored["error_method"][0] == ours["error_method"][0]
    assert [*stored["flux", "flux_error"][0]] == pytest.approx([*ours["flux", "flux_error"][0]], rel=1e-5)


def test_an_output_stripped_of_its_frames_images_falls_back_to_blank_apertures(lone_star, tmp_path):
    lone_star.write(tmp_path / "sky.fits")
    with fits.open(tmp_path / "sky.fits") as hdus:
        fits.HDUList([hdu for hdu in hdus if hdu.name != "RESIDUAL"]).writeto(tmp_path / "small.fits")
    (row,) = photometry(tmp_path / "small.fits", [(80, 40)], radius=6)
    assert "blank apertures" in row["error_method"]
    assert row["flux"] == pytest.approx(500, abs=3 * row["flux_error"])
