"""The paper's methods against dense matrices and SciPy."""

import numpy as np
import pytest
from scenes import THROWS, chopped, clouds, frames_of, matrix, noise, off, sky_of
from scipy import ndimage
from scipy.sparse.linalg import cg

from chopnod_dask import InputError, reconstruct

SHAPE = (17, 22)


def dense_solution(method, frames, throws, iterations, median, cg_steps, nod="parallel"):
    operators, sky = [matrix(SHAPE, throw, nod) for throw in throws], np.zeros(SHAPE)

    def step(a, f, u):
        if method == "cg":
            return cg(a, f, u, rtol=1e-14, maxiter=cg_steps)[0]
        return u + 0.1 * (a.T @ (f - a @ u) if method == "landweber" else f - a @ u)

    for left in reversed(range(iterations)):
        steps = [step(a, f.ravel(), sky.ravel()) for a, f in zip(operators, frames, strict=True)]
        sky = np.median(np.maximum(steps, 0), axis=0).reshape(SHAPE)
        sky = ndimage.median_filter(sky, 2 * (median if left else min(median, 1)) + 1, mode="nearest")
    return sky


@pytest.mark.parametrize("method", ["landweber", "lavrentiev", "cg"])
@pytest.mark.parametrize(
    ("throws", "median"), [([(5, 3)], 0), ([(-4.5, 2.3)], 2), ([(3, 0), (0, 4), (2.5, -2), (30, 1)], 0)]
)
def test_iterations_match_dense_matrices(method, throws, median):
    frames = frames_of(clouds(SHAPE, scale=2), throws)
    expected = dense_solution(method, frames, throws, 8, median, min(len(throws), 2))
    options = {"method": method, "iterations": 8, "median": median}
    assert off(sky_of(frames, throws, dtype="float64", **options), expected) < 1e-9
    assert off(sky_of(frames, throws, **options), expected) < 1e-4


def test_more_cg_steps():
    frames = frames_of(clouds(SHAPE, scale=2), [(3, 2)])
    found = sky_of(frames, (3, 2), method="cg", cg_steps=4, iterations=3, median=0, dtype="float64")
    assert off(found, dense_solution("cg", frames, [(3, 2)], 3, 0, 4)) < 1e-7


@pytest.mark.parametrize("nod", [(-2, 5), None])
def test_landweber_takes_any_pattern_and_the_others_say_why_not(nod):
    frame, options = chopped(clouds(SHAPE, scale=2), (5, 2), nod), {"nod": nod or "none", "median": 0}
    found = sky_of(frame, (5, 2), method="landweber", iterations=9, **options)
    assert off(found, dense_solution("landweber", [frame], [(5, 2)], 9, 0, 0, nod)) < 1e-5
    for method in "lavrentiev", "cg", "fourier", "framelet":
        with pytest.raises(InputError, match="symmetric operator"):
            sky_of(frame, (5, 2), method=method, **options)


def test_fourier_inverts_a_periodic_sky():
    sky, throws = noise((31, 37), 1), [(3, 1), (-1, 4)]
    frames = [
        2 * sky - np.roll(sky, (dy, dx), (0, 1)) - np.roll(sky, (-dy, -dx), (0, 1)) for dx, dy in throws
    ]
    found = sky_of(frames, throws, method="fourier", epsilon=1e-6, dtype="float64")
    assert off(found, sky - sky.mean()) < 1e-8


def test_fourier_refuses_tiles():
    with pytest.raises(InputError, match="cannot take `tile`"):
        sky_of(noise((40, 40), 1), (3, 1), method="fourier", tile=16)


def test_framelet_without_a_threshold_is_landweber():
    frames = frames_of(clouds((40, 44)), [(6, 2.5)])
    expected = sky_of(frames, (6, 2.5), method="landweber", tau=1 / 16, iterations=15, median=0)
    assert off(sky_of(frames, (6, 2.5), method="framelet", threshold=0, iterations=15), expected) < 1e-5


def test_framelet_threshold_removes_noise():
    sky = clouds((64, 64))
    frames = frames_of(sky, [(14, 9)], sigma=0.2)
    plain, denoised = (sky_of(frames, (14, 9), method="framelet", threshold=t) for t in (0, None))
    assert np.std(denoised - sky) < 0.7 * np.std(plain - sky)


def test_combining_at_the_end_is_the_median_of_separate_runs():
    frames, options = frames_of(clouds((40, 44)), THROWS[:3]), {"method": "cg", "iterations": 6, "median": 0}
    alone = [sky_of(frame, throw, **options) for frame, throw in zip(frames, THROWS, strict=False)]
    assert off(sky_of(frames, THROWS[:3], combine_at="end", **options), np.median(alone, axis=0)) < 1e-6


def test_stopping_returns_the_first_minimum_of_the_residual():
    frames, options = frames_of(clouds((40, 44)), [(5, 3)], sigma=0.3), {"method": "cg", "median": 0}
    history = reconstruct(frames, (5, 3), iterations=80, **options).history
    first = next(n for n in range(1, 80) if history[n + 1] >= history[n])
    stopped = reconstruct(frames, (5, 3), stop="residual", **options)
    assert stopped.choices["iterations"] == first
    np.testing.assert_array_equal(stopped.sky, sky_of(frames, (5, 3), iterations=first, **options))
    assert stopped.history[-1] == pytest.approx(
        np.linalg.norm(frames[0] - chopped(stopped.sky, (5, 3))), 1e-4
    )


@pytest.mark.parametrize("method", ["joint", "landweber", "lavrentiev", "cg", "fourier", "framelet"])
def test_an_empty_frame_gives_an_empty_sky(method):
    assert not sky_of(np.zeros((20, 24)), (4, 2), method=method).any()


@pytest.mark.parametrize("unit", [1e-20, 1e9])
def test_cg_survives_extreme_units(unit):
    frames = np.array(frames_of(clouds((30, 30)), THROWS[:2]))
    scaled, plain = (sky_of(frames * factor, THROWS[:2], method="cg", iterations=5) for factor in (unit, 1))
    assert off(scaled / unit, plain) < 1e-5


def test_a_nan_border_is_outside_the_frame_and_a_dead_pixel_is_filled():
    frame, options = chopped(clouds((40, 44)), (5, 3)), {"method": "cg", "iterations": 6, "median": 0}
    expected = sky_of(frame, (5, 3), **options)
    bordered = np.pad(frame, 7, constant_values=np.nan)
    assert off(sky_of(bordered, (5, 3), **options), np.pad(expected, 7, constant_values=np.nan)) < 1e-5
    frame[20, 20] = np.nan
    assert off(sky_of(frame, (5, 3), **options), expected) < 0.1


@pytest.mark.parametrize(("method", "tau"), [("landweber", 0.125), ("lavrentiev", 0.5)])
def test_a_diverging_step_is_refused(method, tau):
    with pytest.raises(InputError, match="diverges"):
        sky_of(noise((20, 20), 1), (4, 2), method=method, tau=tau)
