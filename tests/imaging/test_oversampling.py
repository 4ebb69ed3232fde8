"""Telling resampled noise from a smooth sky, and going from pixels to bins and back."""

import numpy as np
import pytest
from scenes import chopped, clouds, noise, star_field, stars
from scipy import ndimage

from chopnod_dask.imaging.binning import REACH, Binned, smoothly_unbinned
from chopnod_dask.imaging.oversampling import oversampling


def zoomed(image, factor, order=3):
    return ndimage.zoom(image, factor, order=order, grid_mode=True, mode="nearest")


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.parametrize(("factor", "bin_side"), [(1.25, 1), (2, 2), (3, 3), (5.5, 5), (8, 8)])
def test_the_bins_are_the_original_pixels(factor, bin_side, order):
    frame = noise((64, 64), 1) + stars((64, 64), [(20, 30, 1e4)])
    assert oversampling(zoomed(frame, factor, order)) == bin_side


@pytest.mark.parametrize("padding", [0, np.nan])
def test_a_turned_and_padded_frame(padding):
    frame = ndimage.rotate(zoomed(noise((64, 64), 1e-20), 4), 25, order=1, cval=padding)
    assert oversampling(frame) == 4


@pytest.mark.parametrize("factor", [3, 4, 6])
def test_copied_pixels_on_a_turned_grid(factor):
    turn = np.array([[0.88, -0.48], [0.48, 0.88]]) / factor
    frame = ndimage.affine_transform(noise((80, 80), 1), turn, (28, 0), (48 * factor,) * 2, order=0)
    assert oversampling(frame) == factor


def test_copied_pixels_of_whole_numbers():
    assert oversampling(zoomed(np.round(noise((64, 64), 5)), 4, 0)) == 4


def test_smoothed_noise_is_binned_but_a_confused_sky_is_not():
    assert oversampling(ndimage.gaussian_filter(noise((200, 200), 1), 1.3)) in (3, 4)
    for seed in range(6):
        draws = np.random.default_rng(seed)
        sky = ndimage.gaussian_filter(1e4 * draws.pareto(1.5, (200, 200)), 1.3)
        assert oversampling(sky + noise(sky.shape, 1)) == 1


def test_a_field_of_bright_stars_is_known_from_its_centre(monkeypatch):
    monkeypatch.delattr("chopnod_dask.imaging.oversampling._fullest_window")
    places = np.random.default_rng(0).uniform(0, 160, (40, 2))
    assert (
        oversampling(stars((160, 160), [(*at, 1e7) for at in places], width=1.7) + noise((160, 160), 1)) == 1
    )


def test_a_drizzled_frame():
    """Each of nine dithers drops its pixels onto a grid that is five times finer."""
    drops = (np.kron(noise((56, 56), 1, seed), np.ones((5, 5))) for seed in range(9))
    dithers = np.random.default_rng(0).integers(0, 5, (9, 2))
    frame = sum(np.roll(drop, dither, (0, 1)) for drop, dither in zip(drops, dithers, strict=True))
    assert 1 <= 5 / oversampling(frame) < 1.75


SHAPE = 160, 160
SPECKLED = ndimage.gaussian_filter(noise(SHAPE, 1, 5), 1.2)
ORDINARY = {
    "white": noise(SHAPE, 1),
    "shifted by half a pixel": ndimage.shift(noise(SHAPE, 1), 0.5, order=1),
    "few counts": np.random.default_rng(0).poisson(0.5, SHAPE),
    "noise-free stars": chopped(star_field(SHAPE, 200), (31, 7)),
    "noise-free clouds": chopped(clouds(SHAPE), (31, 7)),
    "a chopped sky that looks like noise": chopped(SPECKLED, (31, 7)),
    "that sky over faint noise": SPECKLED + noise(SHAPE, 0.02),
    "a ramp of whole numbers": np.add.outer(np.arange(160), np.arange(160)) // 3,
    "a bright sky of whole numbers": np.round(3000 * ndimage.gaussian_filter(clouds(SHAPE), 1.5)) + 100,
    "flat": np.ones(SHAPE),
    "empty": np.full(SHAPE, np.nan),
    "tiny": noise((3, 2), 1),
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_frames_are_not_binned(kind):
    assert oversampling(ORDINARY[kind]) == 1


def test_bins_count_from_the_origin_of_the_grid_and_need_most_of_their_pixels():
    image = noise((11, 12), 1)
    bins = Binned(image, 4, origin=(5, -4))[:, :]
    assert np.isnan(bins[0]).all()
    assert np.allclose(bins[1:], image[3:].reshape(2, 4, 3, 4).mean(axis=(1, 3)))


def test_expanding_recovers_a_star_keeps_its_flux_and_stays_positive():
    star = stars((120, 120), [(58.3, 63.1, 1.0)], width=7.5)
    bins = star.reshape(24, 5, 24, 5).mean(axis=(1, 3))
    shown = np.ones(star.shape, bool)
    image = smoothly_unbinned(np.pad(bins, REACH), 5, shown, positive=True)
    assert np.abs(image - star).max() < 0.02 * star.max()
    assert image.min() >= 0
    shown[:, :57] = False
    cut = smoothly_unbinned(np.pad(bins, REACH), 5, shown, positive=True)
    assert np.array_equal(np.isfinite(cut), shown)
    assert np.allclose(np.nanmean(cut[:, 55:].reshape(24, 5, 13, 5), axis=(1, 3)), bins[:, 11:])
