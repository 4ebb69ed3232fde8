"""The split by scale, and the noise spectrum that is measured on it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import chopped, noise, star_field
from scipy import ndimage

from chopnod_dask.kernels.pyramid import analyse, expand, resample, synthesise
from chopnod_dask.measure.scales import BAND_LEVELS, BANDS, FREEDOM, Bands, level_amplitudes
from chopnod_dask.measure.spectrum import SpectrumEstimator

seeds = st.integers(0, 1000)


def holed_weights(seed, shape=(64, 96)):
    weights = np.random.default_rng(seed).uniform(0, 2, shape)
    weights[:20, :45] = weights[:, 90:] = 0
    return weights


def test_expanding_is_bilinear_interpolation():
    coarse = noise((6, 9), 1)
    np.testing.assert_allclose(
        expand(coarse), ndimage.zoom(coarse, 2, order=1, mode="nearest", grid_mode=True)
    )


@given(seeds)
def test_analysis_is_the_transpose_of_synthesis(seed):
    levels, image = [noise((32 >> j, 48 >> j), 1, [seed, j]) for j in range(4)], noise((32, 48), 1, seed)
    assert np.vdot(synthesise(levels), image) == pytest.approx(sum(map(np.vdot, levels, analyse(image, 4))))


@given(seeds)
def test_the_bands_add_up_to_the_weighted_sum_of_squares(seed):
    weights, image = holed_weights(seed), noise((64, 96), 1, seed) + 3
    assert sum(map(np.sum, Bands(weights).energies(image))) == pytest.approx(np.sum(weights * image**2))


@given(seeds)
def test_the_precision_is_symmetric_and_gives_the_weighted_bands(seed):
    bands, (first, second) = Bands(holed_weights(seed)), noise((2, 64, 96), 1, seed)
    maps = [np.exp(noise((64 >> level, 96 >> level), 2, seed)) for level in BAND_LEVELS]
    precision = bands.precision(maps)
    assert np.vdot(first, precision.apply(second)) == pytest.approx(np.vdot(second, precision.apply(first)))
    assert np.vdot(first, precision.apply(first)) == pytest.approx(
        sum(map(np.vdot, maps, bands.energies(first)))
    )


def test_white_noise_has_the_stated_energy_in_each_band():
    energies = Bands(np.ones((1024, 1024))).energies(noise((1024, 1024), 1))
    assert [each.mean() for each in energies] == pytest.approx(FREEDOM, rel=0.2)


def spectrum_of(image, throw=(19, 7)):
    return SpectrumEstimator(Bands(np.ones(image.shape)), throw)(image)


def test_noise_drawn_from_a_spectrum_has_that_spectrum():
    wanted = np.array([1, 2, 6, 25, 120, 400.0])
    levels = [a * noise((512 >> j, 512 >> j), 1, j) for j, a in enumerate(level_amplitudes(wanted))]
    found = spectrum_of(sum(resample(levels[j], j, 0) for j in range(BANDS)))
    assert np.sqrt(found.total) == pytest.approx(np.sqrt(wanted), rel=0.3)
    assert np.sqrt(found.noise) == pytest.approx(np.sqrt(wanted), rel=0.4)


def test_sky_is_not_taken_for_noise():
    frame = chopped(star_field((320, 320), 900), (19, 7))[32:-32, 32:-32] + noise((256, 256), 0.1)
    found = spectrum_of(frame)
    assert found.total[2] > 100 * 0.1**2
    assert found.noise[2] < 3 * 0.1**2


def test_a_background_that_partly_cancels_along_the_throw_is_not_underrated():
    patches = ndimage.gaussian_filter(noise((320, 320), 1, 6), 3)
    ripples = chopped(ndimage.gaussian_filter(noise((320, 320), 1, 5), 3), (19, 7))
    patches, ripples = (each[32:-32, 32:-32] / each.std() for each in (patches, ripples))
    assert (spectrum_of(patches + ripples).noise[2:4] > 0.7 * spectrum_of(patches).noise[2:4]).all()
