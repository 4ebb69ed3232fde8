"""Kriging's covariances and closed formulas, against dense solutions of the problems that define them."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import chopped, clouds, noise, stars
from scipy import linalg, stats

from chopnod_dask import reconstruct
from chopnod_dask.catalogue.images.maps import open_maps
from chopnod_dask.catalogue.uncertainty.kriging import batches, estimator
from chopnod_dask.catalogue.uncertainty.kriging.equations import Equations
from chopnod_dask.catalogue.uncertainty.kriging.estimator import Kriging, krige
from chopnod_dask.catalogue.uncertainty.kriging.planes import (
    COMPACT,
    DIFFUSE,
    FITTED,
    OUTSIDE,
    RESIDUAL,
    VALID,
    VARIANCE,
    WHITE,
    Planes,
)
from chopnod_dask.catalogue.uncertainty.kriging.source import Source
from chopnod_dask.catalogue.uncertainty.kriging.tuning import KRIGING
from chopnod_dask.core.box import Box
from chopnod_dask.imaging.binning import binned_box
from chopnod_dask.kernels.pyramid import analyse
from chopnod_dask.model.optics import Aberration, BeamOperator

SHAPE, THROW = (64, 64), (11.4, -3.7)
BOX = Box(22, 41, 28, 47)
WHOLE = Box(-160, 224, -160, 224)
"""A box so large that no level of a patch's pyramid reaches its edge."""


def covariance(draws, size):
    root = draws.standard_normal((size, size + 2))
    return root @ root.T


@pytest.fixture(params=range(3))
def problem(request):
    """The covariance, the responses and the values of a target and seven values."""
    draws = np.random.default_rng(request.param)
    return covariance(draws, 8), draws.standard_normal(8), draws.standard_normal(7)


def test_the_weights_solve_the_bordered_system_of_universal_kriging(problem):
    joint, responses, _ = problem
    weights, variance, *_ = krige(*problem)
    bordered = np.block([[joint[1:, 1:], responses[1:, None]], [responses[1:], 0]])
    assert weights == pytest.approx(linalg.solve(bordered, [*joint[1:, 0], responses[0]])[:-1])
    miss = np.r_[1, -weights]
    assert variance == pytest.approx(miss @ joint @ miss)


def test_the_evidence_is_the_likelihood_under_a_very_wide_prior_on_the_source(problem):
    joint, responses, values = problem
    source = 1e6 * np.outer(responses[1:], responses[1:])
    dense = [stats.multivariate_normal(cov=k * joint[1:, 1:] + source).logpdf(values) for k in (1, 3)]
    evidences = krige(np.array([joint, 3 * joint]), responses, values)[2]
    assert np.diff(evidences) == pytest.approx(np.diff(dense), abs=1e-3)


def test_chi2_is_what_the_best_amplitude_leaves(problem):
    joint, responses, values = problem
    whitened = linalg.solve(linalg.cholesky(joint[1:, 1:], lower=True), np.c_[responses[1:], values])
    assert krige(*problem)[3] == pytest.approx(linalg.lstsq(whitened[:, :1], whitened[:, 1])[1])


def test_on_empty_sky_it_is_shift_and_add():
    beams = np.array([-1.0, 2.0, -1.0])
    weights, variance, *_ = krige(np.diag([0.0, 1, 1, 1]), np.r_[1, beams], np.zeros(3))
    assert weights == pytest.approx(beams / 6)
    assert variance == pytest.approx(1 / 6)


def test_values_that_do_not_respond_to_the_source_tell_nothing():
    assert np.isnan(krige(np.eye(3), np.array([1.0, 0, 0]), np.ones(2))[1])


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    """An output with a hole, whose beams are then made flawed and whose noise is made red."""
    sky = 30 * clouds((96, 96))[16:-16, 16:-16] + stars(SHAPE, [(37, 31, 900)])
    frame = chopped(sky, THROW) + noise(SHAPE, 1)
    frame[33:38, 14:22] = np.nan
    folder = tmp_path_factory.mktemp("algebra")
    reconstruct(frame, THROW).write(folder / "sky.fits")
    opened = open_maps(folder / "sky.fits", folder)
    (residual,) = opened.residuals
    flaws = Aberration(0.3, -0.2, 0.93, 0.5, 0.2), Aberration(-0.4, 0.1, 0.98, 0.0, 0.8)
    optics = residual.optics._replace(aberrations=flaws)
    changed = replace(residual, optics=optics, variances=(1.0, 1.5, 3.0, 9.0, 40.0, 300.0), gain_error=0.02)
    return replace(opened, residuals=[changed])


def weights_of(*radii):
    distances = np.hypot(*(np.indices(BOX.shape) - 9))
    ring = (distances > 6.5) & (distances < 9.5)
    covers = [np.clip(radius + 0.5 - distances, 0, 1) for radius in radii]
    return np.array([cover - ring * cover.sum() / ring.sum() for cover in covers])


def estimated(kriging, *radii):
    found = kriging.estimate_places(
        weights_of(*radii)[None], np.array([(BOX.top, BOX.left)]), np.zeros((1, len(radii)))
    )
    return found._make(each[0] for each in found)


def level_covariance(images, variances):
    """Return the covariance of sums with these weights, over independent components on the fit's levels."""
    levels = zip(*(analyse(image, len(variances)) for image in images), strict=True)
    rows = [np.reshape(level, (len(images), -1)) for level in levels]
    return sum(variance * each @ each.T for variance, each in zip(variances, rows, strict=True))


def test_the_system_is_that_of_the_fits_operator_and_pyramid_on_whole_images(maps):
    (frame,), weights, planes = maps.residuals, weights_of(4), Planes(maps)
    # The hole cuts the third of these, and the edge the fourth.
    points = [(0, 0), (-4, 11), (4, -11), (-7, 23)]
    source = Source.of(planes, weights[None], np.array([(BOX.top, BOX.left)]), margin=3)
    system = Equations(planes, source, {frame: points}).system(throws=3)
    assert not Equations(planes, source, {frame: [(0, 60)]}).system(throws=3).noise.any()

    data, sky = (
        planes.read(image, np.array([(box.top, box.left)]), box.shape)[:, 0].astype(float)
        for image, box in [(frame, WHOLE), ("cells", binned_box(WHOLE, 4))]
    )
    target = np.zeros(WHOLE.shape)
    target[BOX.within(WHOLE).slices] = source.weights[0]
    operator, everywhere = BeamOperator(frame.optics, "float64"), Box.of(WHOLE.shape)
    weights, seen, scales = [], [target], []
    for point in points:
        moved = np.roll(target, point, (0, 1)) * data[VALID]
        inside, ring = np.maximum(moved, 0), np.maximum(-moved, 0)
        weights.append(inside - ring * inside.sum() / ring.sum())
        scales.append(np.sqrt(np.average(data[VARIANCE], weights=inside)))
        seen.append(np.zeros(WHOLE.shape))
        operator.add_adjoint(weights[-1], everywhere, seen[-1])
    assert system.values[0] == pytest.approx(np.tensordot(weights, data[RESIDUAL]), rel=1e-4)

    def sky_covariance(plane, errors):
        cells = [sky[plane] * each.reshape(96, 4, 96, 4).sum(axis=(1, 3)) for each in seen]
        return level_covariance(cells, np.square(errors))

    def assert_close(found, expected):
        np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())

    assert_close(system.outside[0], sky_covariance(OUTSIDE, [1]))
    background = KRIGING.background_reach * scales[0] * np.sqrt(frame.level_variances[4:].sum())
    lost = background / (background + sky[DIFFUSE, (31 - WHOLE.top) // 4, (37 - WHOLE.left) // 4])
    diffuse = max(3**-KRIGING.throws_power, lost**2) * sky_covariance(DIFFUSE, KRIGING.diffuse_errors)
    assert_close(system.sky[0], sky_covariance(COMPACT, [1]) + diffuse)

    fitted = np.kron(sky[FITTED], np.ones((4, 4)))
    beams = [np.tensordot(weights, operator.apply(fitted, everywhere, slice(b, b + 1))) for b in (1, 2)]
    gains = frame.gain_error**2 * np.array([[1.5, 1], [1, 1.5]])
    expected = np.outer(scales, scales) * level_covariance(weights, [0, *frame.level_variances[1:]])
    expected += level_covariance([each * np.sqrt(data[WHITE]) for each in weights], [1])
    assert_close(system.noise[0, 1:, 1:], expected + np.transpose(beams) @ gains @ beams)

    templates = [
        np.tensordot(np.array(seen)[:, *BOX.grown((-3, -3)).within(WHOLE).slices], each[0])
        for each in (source.found, source.filling)
    ]
    missed = KRIGING.missed_flux * np.sqrt(system.noise[0].diagonal()[1:].min()) / 2
    assert_close(system.responses[0], templates[0] + missed * templates[1] / templates[1][0])


def test_the_rings_weights_follow_its_median_past_a_neighbour(maps):
    """The star lies in the ring. Errors of its pixels would move the ring's mean, but not its median."""
    weights, box = weights_of(4), Box.of(BOX.shape, (BOX.top, BOX.left - 8))
    (found,) = Source.of(Planes(maps), weights[None], np.array([(box.top, box.left)]), margin=3).weights
    ring, sky = weights[0] < 0, maps.fitted(box)
    assert found.sum() == pytest.approx(0, abs=1e-4)
    np.testing.assert_allclose(found[~ring], weights[0][~ring], atol=1e-6)
    median = np.median(sky[ring])
    assert abs(np.average(sky[ring], weights=found[ring]) - median) < 0.2 * (sky[ring].mean() - median)


def test_an_apertures_flux_does_not_depend_on_the_others_at_its_place(maps, monkeypatch):
    together = estimated(Kriging(maps), 2, 4, 6)
    monkeypatch.setattr(batches, "_MOST_WEIGHTS", 1)
    np.testing.assert_allclose(estimated(Kriging(maps), 2, 4, 6), together, rtol=1e-6)


@pytest.mark.parametrize("radii", [(4,), (2.5, 5)])
def test_a_places_result_does_not_depend_by_a_bit_on_the_others_in_its_batch(maps, radii, monkeypatch):
    monkeypatch.setattr(estimator, "_GROUP", 1)
    kriging = Kriging(replace(maps, residuals=[replace(maps.residuals[0]) for _ in range(len(radii) ** 2)]))
    corners = np.array(
        [(22, 28), (23, 27), (22, 29), (26, 9), (25, 11), (-5, 20), (-5, 24), (40, 44), (5, 28)]
    )
    weights = np.array([weights_of(*radii)] * len(corners))
    fluxes = np.zeros(weights.shape[:2])
    together = np.array(kriging.estimate_places(weights, corners, fluxes))
    assert np.isfinite(together).all()
    for k in range(len(corners)):
        alone = kriging.estimate_places(weights[[k]], corners[[k]], fluxes[[k]])
        np.testing.assert_array_equal(alone, together[:, [k]])


def test_groups_of_frames_give_nearly_what_one_solution_does(tmp_path, monkeypatch):
    throws = [(14, 3), (-4, 16), (12, -11), (18, 8)]
    frames = [chopped(stars(SHAPE, [(37, 31, 40)]), h) + noise(SHAPE, 1, k) for k, h in enumerate(throws)]
    reconstruct(frames, throws).write(tmp_path / "sky.fits")
    kriging = Kriging(open_maps(tmp_path / "sky.fits", tmp_path))
    flux, error = estimated(kriging, 5)
    monkeypatch.setattr(estimator, "_GROUP", 2)
    grouped = estimated(kriging, 5)
    assert grouped.errors == pytest.approx(error, rel=0.1)
    assert grouped.fluxes == pytest.approx(flux, abs=0.3 * error[0])
