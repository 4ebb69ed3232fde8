"""The kriging's closed formulas, against dense solutions of the problems that define them."""

import numpy as np
import pytest
from scipy import linalg

from chopnod_dask.catalogue.uncertainty.kriging.estimator import kriging_weights


def covariance(draws, size):
    root = draws.standard_normal((size, size + 2))
    return root @ root.T


@pytest.fixture(params=range(3))
def system(request):
    """D, P, N and r for seven places along one throw, which see nine points of the sky."""
    draws = np.random.default_rng(request.param)
    design = np.roll(linalg.convolution_matrix([-1.0, 2.0, -1.0], 9, "valid"), -4, axis=1)
    return design, covariance(draws, 9), covariance(draws, 7), design[:, 0] + 0.1 * draws.standard_normal(7)


def test_the_weights_solve_the_bordered_system_of_universal_kriging(system):
    design, sky, noise, response = system
    total = noise + design @ sky @ design.T
    weights, variance = kriging_weights(total, design, sky, response)
    bordered = np.block([[total, response[:, None]], [response, 0]])
    assert weights == pytest.approx(linalg.solve(bordered, [*design @ sky[0], 1])[:-1])
    # The estimate's error is (Dᵀλ − e₀)ᵀs + λᵀn.
    leak = design.T @ weights - np.eye(9)[0]
    assert variance == pytest.approx(leak @ sky @ leak + weights @ noise @ weights)


def test_the_estimate_is_the_posterior_of_a_source_without_a_prior(system):
    design, sky, noise, response = system
    weights, variance = kriging_weights(noise + design @ sky @ design.T, design, sky, response)
    model = np.column_stack([response, design])
    posterior = linalg.inv(model.T @ linalg.solve(noise, model) + linalg.block_diag(0, linalg.inv(sky)))
    source_and_sky = np.array([1, 1, *[0] * 8])
    assert weights == pytest.approx(linalg.solve(noise, model @ posterior @ source_and_sky))
    assert variance == pytest.approx(source_and_sky @ posterior @ source_and_sky)


def test_on_empty_sky_it_is_shift_and_add():
    beams = np.array([-1.0, 2.0, -1.0])
    weights, variance = kriging_weights(np.eye(3), beams[:, None], np.zeros((1, 1)), beams)
    assert weights == pytest.approx(beams / 6)
    assert variance == pytest.approx(1 / 6)
