"""The split by scale, and the noise spectrum that is measured on it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import chopped, noise, star_field
from scipy import ndimage

from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.kernels.pyramid import analyse, expand, resample, synthesise
from chopnod_dask.model.scales import (
    LEVELS,
    Noise,
    band_variances,
    component_information,
    level_amplitudes,
    local_variances,
    spectrum_for,
)
from chopnod_dask.model.spectrum import SpectrumEstimator

SPECTRUM = (1.0, 2.0, 9.0, 80.0, 500.0, 900.0)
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
def test_white_noise_is_weighed_pixel_by_pixel_whatever_the_holes(seed):
    weights, image = holed_weights(seed), noise((64, 96), 1, seed) + 3
    np.testing.assert_allclose(Noise(weights, (2.0,) * LEVELS).solve(image), weights * image)


@given(seeds)
def test_the_inverse_covariance_is_symmetric_and_the_square_of_the_whitening(seed):
    model, (first, second) = Noise(holed_weights(seed), SPECTRUM), noise((2, 64, 96), 1, seed)
    assert np.vdot(first, model.solve(second)) == pytest.approx(np.vdot(second, model.solve(first)))
    assert np.vdot(first, model.solve(first)) == pytest.approx(
        np.sum(model.weights * model.whitened(first) ** 2)
    )


@pytest.mark.parametrize(("level", "dark"), [(0, LEVELS), (3, 2)])
def test_white_noise_has_its_variance_in_every_band_beside_holes_too(level, dark):
    weights = np.full((1024, 1024), 0.25)
    weights[:300, :500] = 0
    image = np.where(weights > 0, noise(weights.shape, 6), np.nan)
    maps = local_variances(image, weights, level, dark)
    for band, found in enumerate(maps[:-1]):
        own = max(band + 1, level)
        assert found.shape == (1024 >> own, 1024 >> own)
        assert found[resample(weights, 0, own) > 0.1].mean() == pytest.approx(0.25 * 36, rel=0.1)


def test_a_bright_source_adds_less_to_the_dark_side_of_a_band_than_a_dark_one():
    weights, source = np.ones((128, 128)), np.zeros((128, 128))
    source[60:64, 60:64] = 1
    both, bright, dark = (
        local_variances(sign * source, weights, 0, first)[2].sum()
        for sign, first in [(1, 3), (1, 2), (-1, 2)]
    )
    assert bright + dark == pytest.approx(2 * both)
    assert bright < dark / 4


def spectrum_of(image, throw=(19, 7)):
    return SpectrumEstimator(np.ones(image.shape), throw)(image)


def drawn(variances, side):
    levels = [a * noise((side >> j, side >> j), 1, j) for j, a in enumerate(level_amplitudes(variances))]
    return sum(resample(levels[j], j, 0) for j in range(LEVELS))


@pytest.mark.parametrize("variances", [(3.0,) * LEVELS, SPECTRUM])
def test_noise_drawn_from_a_spectrum_has_that_spectrum(variances):
    found, wanted = spectrum_of(drawn(variances, 512)), band_variances(variances)
    assert np.sqrt(found.total) == pytest.approx(np.sqrt(wanted), rel=0.3)
    assert np.sqrt(found.noise) == pytest.approx(np.sqrt(wanted), rel=0.4)


def test_a_measured_covariance_gives_the_noise_of_a_component_of_any_width():
    """The background is made with SciPy, and falls as steeply as a real one."""
    waves = np.hypot.outer(*[np.fft.fftfreq(1024) * 2 * np.pi] * 2) + 0.03
    image = np.fft.ifft2(np.fft.fft2(noise((1024, 1024), 1)) * np.sqrt(1 + (0.5 / waves) ** 3)).real
    variances, throw = spectrum_for(spectrum_of(image).total), (40, 24)
    gradient = chopped(Noise(np.full(image.shape, 1 / variances[0]), variances).solve(image), throw)
    scatters = [np.std(level[2:-2, 2:-2]) for level in analyse(gradient, LEVELS)]
    expected = np.sqrt(component_information(variances, BeamPattern.parallel(throw).beams))
    assert scatters / expected == pytest.approx([1] * LEVELS, rel=0.2)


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
