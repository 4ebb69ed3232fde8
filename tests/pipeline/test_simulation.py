import numpy as np
import pytest

from chopnod_dask import InputError, simulate


@pytest.mark.parametrize("hole", [np.nan, np.inf])
def test_a_missing_pixel_of_sky_is_missing_in_each_beam(hole):
    sky = np.full((20, 30), 100.0)
    sky[9, 14] = hole
    (frame,), truth, _ = simulate(sky, (3.5, 2))
    assert np.argwhere(np.isnan(truth)).tolist() == [[7, 10]]
    assert np.argwhere(np.isnan(frame)).tolist() == [[5, 6], [5, 7], [7, 10], [9, 13], [9, 14]]
    assert np.nanmax(np.abs(frame)) == 0


@pytest.mark.parametrize(
    ("sky", "throw", "cause"),
    [
        (np.full((9, 9), np.nan), (2, 0), "has no valid pixel"),
        (np.tile([1, np.nan], (9, 5)), (1, 0), "some beam sees one everywhere"),
        (np.ones((9, 9)), (4, 0), "leave no frame"),
        (np.ones((9, 9)), None, "needs a throw"),
    ],
)
def test_skies_that_give_no_frame(sky, throw, cause):
    with pytest.raises(InputError, match=cause):
        simulate(sky, throw)
