import numpy as np
import pytest
from scenes import chopped, clouds, noise, sky_of

from chopnod_dask import reconstruct


def error_over_scatter(border, **options):
    clean = chopped(np.pad(3 * clouds((36, 36), scale=2), border), (11, 6))
    frames = [clean + noise(clean.shape, 0.05, seed) for seed in range(25)]
    scatter = np.std([sky_of(frame, (11, 6), **options) for frame in frames], axis=0, ddof=1)
    result = reconstruct(frames[0], (11, 6), errors=24, **options)
    bright = result.sky > 1
    return np.median(result.error[bright] / scatter[bright])


@pytest.mark.parametrize(
    "options", [{"method": "lavrentiev", "iterations": 20, "median": 0}, {"method": "fourier"}]
)
def test_errors_match_the_true_scatter(options):
    assert error_over_scatter(10, **options) == pytest.approx(1, abs=0.2)


def test_the_default_methods_errors_match_it_where_empty_sky_shows_the_noise():
    assert error_over_scatter(30) == pytest.approx(1, abs=0.2)


def test_they_err_on_the_safe_side_in_a_small_frame_that_bright_sky_fills():
    assert 1 < error_over_scatter(10) < 2


def test_errors_follow_the_seed_and_leave_the_sky_alone():
    frame, options = noise((30, 30), 1), {"method": "cg", "iterations": 3}
    first, again, other = (reconstruct(frame, (5, 2), errors=3, seed=s, **options) for s in (1, 1, 2))
    np.testing.assert_array_equal(first.error, again.error)
    assert not np.array_equal(first.error, other.error)
    np.testing.assert_array_equal(first.sky, sky_of(frame, (5, 2), **options))
