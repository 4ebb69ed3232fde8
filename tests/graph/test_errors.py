import numpy as np
import pytest
from scenes import chopped, clouds, noise, sky_of

from chopnod_dask import reconstruct


@pytest.mark.parametrize(
    "options",
    [{"method": "lavrentiev", "iterations": 20, "median": 0}, {"method": "fourier"}, {"iterations": 120}],
)
def test_errors_match_the_true_scatter(options):
    clean = chopped(np.pad(3 * clouds((36, 36), scale=2), 10), (11, 6))
    frames = [clean + noise(clean.shape, 0.05, seed) for seed in range(25)]
    if "method" not in options:
        options = {**options, "smoothing": 1.0, "beams": "ideal"}
    scatter = np.std([sky_of(frame, (11, 6), **options) for frame in frames], axis=0, ddof=1)
    result = reconstruct(frames[0], (11, 6), errors=24, **options)
    bright = result.sky > 1
    assert np.median(result.error[bright] / scatter[bright]) == pytest.approx(1, abs=0.2)


def test_errors_follow_the_seed_and_leave_the_sky_alone():
    frame, options = noise((30, 30), 1), {"method": "cg", "iterations": 3}
    first, again, other = (reconstruct(frame, (5, 2), errors=3, seed=s, **options) for s in (1, 1, 2))
    np.testing.assert_array_equal(first.error, again.error)
    assert not np.array_equal(first.error, other.error)
    np.testing.assert_array_equal(first.sky, sky_of(frame, (5, 2), **options))
