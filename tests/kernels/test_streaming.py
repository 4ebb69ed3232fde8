"""The kernels of the joint fit against SciPy, on one thread and shared among three."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import noise
from scipy import ndimage

from chopnod_dask.core.box import Box
from chopnod_dask.kernels import team as sharing
from chopnod_dask.kernels.descent import (
    Inertia,
    Level,
    Mixture,
    add_filtered_mixture,
    descend,
    weigh_residual,
)
from chopnod_dask.kernels.filters import TAPS, Filters, add_filtered, filtered
from chopnod_dask.kernels.formulas import reweighted
from chopnod_dask.kernels.octaves import smoothed_twice
from chopnod_dask.kernels.pyramid import expand, reduce, reduced_squares, resample
from chopnod_dask.kernels.team import pixelwise, share_rows, team

offsets = st.integers(-40, 40)
beams = st.lists(st.tuples(offsets, offsets, st.sampled_from([1, TAPS])), min_size=1, max_size=4)
threads = st.sampled_from([1, 3])
SHAPE, FRAME = (64, 96), Box(32, 64, 32, 96)


@pytest.fixture(autouse=True, scope="module")
def small_images_are_shared():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sharing, "LEAST_SHARE", 64)
        patch.setattr(sharing, "_CACHED_PIXELS", 200)
        yield


def filters_for(places):
    places = np.array(places)
    return Filters(places[:, :2].copy(), noise((len(places), 2, TAPS), 1), places[:, 2].copy())


def plainly_filtered(image, filters, box):
    padded, total = np.pad(image, 100), np.zeros(box.shape)
    for (y, x), taps, size in zip(*filters, strict=True):
        for i, j in np.ndindex(size, size):
            part = Box.of(box.shape, (100 + box.top + y + i, 100 + box.left + x + j))
            total += taps[0, i] * taps[1, j] * padded[part.slices]
    return total


def zoomed(image):
    return ndimage.zoom(image, 2, order=1, mode="nearest", grid_mode=True)


@given(st.integers(1, 40), st.integers(1, 40), threads)
def test_expanding_is_bilinear_and_reducing_is_its_transpose(rows, columns, count):
    coarse, fine = noise((rows, columns), 1), noise((2 * rows, 2 * columns), 1, 2)
    with team(count):
        np.testing.assert_allclose(expand(coarse), zoomed(coarse), atol=1e-12)
        assert np.vdot(reduce(fine), coarse) == pytest.approx(np.vdot(fine, zoomed(coarse)))


@given(st.integers(1, 12), st.integers(1, 12), threads)
def test_resampling_takes_several_levels_at_once(rows, columns, count):
    coarse, fine = noise((rows, columns), 1), noise((4 * rows, 4 * columns), 1, 2)
    with team(count):
        np.testing.assert_allclose(resample(coarse, 3, 1), zoomed(zoomed(coarse)), atol=1e-12)
        assert np.vdot(resample(fine, 0, 2), coarse) == pytest.approx(
            np.vdot(fine, zoomed(zoomed(coarse))) / 16
        )


@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([0, np.inf]), threads)
def test_squares_are_reduced_with_holes_as_zero(rows, columns, ceiling, count):
    fine = noise((2 * rows, 2 * columns), 1)
    fine[fine > 1] = np.nan
    with team(count):
        found = reduced_squares(fine, ceiling)
    np.testing.assert_allclose(found, reduce(np.nan_to_num(np.minimum(fine, ceiling)) ** 2) / 4, atol=1e-12)


@given(st.integers(1, 40), st.integers(1, 40), threads)
def test_reweighting_adds_variances_and_keeps_holes(rows, columns, count):
    weights, (added, factor) = noise((2 * rows, 2 * columns), 1).clip(0), np.exp(noise((2, rows, columns), 1))
    with team(count), np.errstate(divide="ignore"):
        expected = 1 / (zoomed(factor) / weights + zoomed(added))
        np.testing.assert_allclose(reweighted(weights, added, factor), expected)


@given(st.integers(1, 3), st.integers(1, 3), threads)
def test_smoothing_twice_is_the_same_on_one_thread_and_in_a_team(rows, columns, count):
    weights, image = noise((32 * rows, 32 * columns), 1), noise((16 * rows, 16 * columns), 1, 2)
    factors = tuple(noise((rows * 16 >> j, columns * 16 >> j), 1, j) for j in range(5))

    def smooth(values, level=0):
        wider = zoomed(smooth(reduce(values), level + 1)) if level < 4 else 0
        return factors[level] * values + wider

    with team(count):
        found = smoothed_twice(image, weights, factors)
    first = smooth(image)
    np.testing.assert_allclose(found, first + smooth(image + reduce(weights * zoomed(first))), atol=1e-8)


@given(beams, threads)
def test_a_filtered_image_is_added_only_in_the_window(places, count):
    image, filters, window = noise(FRAME.shape, 1), filters_for(places), Box(5, 60, 7, 90)
    total, expected = np.ones((2, *SHAPE))
    expected[window.slices] += plainly_filtered(image, filters, window.within(FRAME))
    with team(count):
        add_filtered(image, filters, FRAME, total, window)
    np.testing.assert_allclose(total, expected, atol=1e-10)


@given(beams, offsets, offsets, st.integers(1, 50), st.integers(1, 50), threads)
def test_filters_take_the_image_as_zero_beyond_its_edges(places, top, left, rows, columns, count):
    image, filters, box = noise((45, 51), 1), filters_for(places), Box.of((rows, columns), (top, left))
    # The zeros at the ends of a turned frame's rows are skipped.
    image[np.abs(np.subtract(*np.indices(image.shape)) - top // 4) > rows] = 0
    with team(count):
        np.testing.assert_allclose(
            filtered(image, filters, box), plainly_filtered(image, filters, box), atol=1e-10
        )


@given(beams, threads, st.sampled_from([Box(0, 32, 0, 64), Box(0, 16, 32, 64), Box(8, 24, 16, 32)]))
def test_the_weighted_residual_and_its_misfit_on_a_core(places, count, core):
    sky, filters = (noise(SHAPE, 1), noise((32, 48), 1, 2)), filters_for(places)
    planes = noise((2, *FRAME.shape), 1, 3)
    planes[0, 5:9, 30:40] = planes[0, 10:19, :37] = planes[0, 12:, 46:] = planes[0, 27:] = np.nan
    weighted, reduced = np.empty(FRAME.shape), np.empty((16, 32))
    with team(count):
        misfits = share_rows(
            weigh_residual, core.shape, sky, filters, *planes, (32, 32), core.corners, weighted, reduced
        )
    residual = np.nan_to_num(plainly_filtered(sky[0] + zoomed(sky[1]), filters, FRAME) - planes[0])
    expected, half = residual * planes[1], core.on_level(1).slices
    np.testing.assert_allclose(weighted[core.slices], expected[core.slices], atol=1e-10)
    np.testing.assert_allclose(reduced[half], reduce(expected)[half], atol=1e-10)
    assert sum(misfits) == pytest.approx(np.sum(residual[core.slices] ** 2))
    assert len(misfits) == count


@given(beams, st.booleans(), threads)
def test_a_filtered_mixture_is_added_or_replaces(places, replace, count):
    parts = Mixture(*(noise(shape, 1, n) for n, shape in enumerate([FRAME.shape, FRAME.shape, (16, 32)])))
    filters, out, part = filters_for(places), np.ones(SHAPE), Box(10, 64, 16, 96)
    with team(count):
        share_rows(add_filtered_mixture, part.shape, parts, filters, part.corners, (32, 32), replace, out)
    image, expected = parts.fine + parts.weights * zoomed(parts.coarse), np.ones(SHAPE)
    expected[part.slices] = plainly_filtered(image, filters, part.within(FRAME)) + (not replace)
    np.testing.assert_allclose(out, expected, atol=1e-10)


@given(st.integers(1, 20), threads)
def test_a_step_follows_its_formula(half, count):
    values, ahead, gradient, penalty, step = noise((5, 12, 2 * half), 1)
    new = np.maximum(values + 4 * (ahead - values) - 1.5 * step * (gradient + penalty), 0)
    reduced = np.empty((6, half))
    expected = new, new + 0.7 * (new - values), reduce(gradient)
    level, window = Level(values, ahead, penalty, step, reduced), Box.of(values.shape).corners
    with team(count):
        share_rows(descend, values.shape, level, gradient, window, Inertia(0.7, 4.0, 1.5))
    for found, wanted in zip((values, ahead, reduced), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-12)


def test_a_sparse_sky_takes_the_plain_steps_although_its_zeros_are_skipped():
    values, ahead = np.zeros((2, 8, 64))
    penalty, step = np.full(values.shape, 2.0), np.ones(values.shape)
    level, plain = Level(values, ahead, penalty, step, np.empty((4, 32))), np.zeros((2, 8, 64))
    for seed in range(12):
        gradient = noise(values.shape, 1, seed) * (np.arange(64) < 40)
        new = np.maximum(2 * plain[1] - plain[0] - gradient - penalty, 0)
        plain = new, new + 0.5 * (new - plain[0])
        descend(0, 8, level, gradient, Box.of(values.shape).corners, Inertia(0.5, 2.0, 1.0))
        np.testing.assert_allclose([values, ahead], plain, atol=1e-12)
        assert 0 < np.count_nonzero(values) < 32


def test_a_component_is_not_forgotten_when_its_momentum_takes_it_just_to_zero():
    values, ahead = np.full((2, 2, 16), 3.0)
    level = Level(values, ahead, np.full((2, 16), 2.0), np.ones((2, 16)), np.empty((1, 8)))
    for expected in 1, 0:
        descend(0, 2, level, np.zeros((2, 16)), (0, 2, 0, 16), Inertia(0.5, 1.0, 1.0))
        assert (values == expected).all()


def test_a_formula_is_applied_to_every_row_and_a_helpers_failure_is_raised():
    a, b = noise((2, 37, 30), 1)

    def fail_below(top, bottom):
        if top:
            raise ValueError("in a helper")

    with team(3):
        np.testing.assert_array_equal(pixelwise(np.hypot, a, b), np.hypot(a, b))
        with pytest.raises(ValueError, match="in a helper"):
            share_rows(fail_below, a.shape)
