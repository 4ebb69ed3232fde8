import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import chopped, noise, star_field, stars
from scipy import ndimage

from chopnod_dask import InputError, inspect

SHAPE = (200, 200)


@given(st.floats(12, 50), st.floats(0, 360), st.integers(0, 99))
def test_the_throw_is_found_from_stars(length, angle, seed):
    throw = length * np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    frame = chopped(star_field(SHAPE, 8, seed, border=30), throw, order=3) + noise(SHAPE, 0.03)
    (report,) = inspect(frame)
    assert report["beams"] == 3
    assert min(np.hypot(*(sign * throw - report["throw"])) for sign in (1, -1)) < 0.3


@pytest.mark.parametrize(("nod", "beams"), [((-12, 30), 4), (None, 2)])
def test_other_patterns_are_found(nod, beams):
    frame = chopped(stars(SHAPE, [(80, 70, 50), (110, 95, 20)]), (30, 12), nod) + noise(SHAPE, 0.02)
    (report,) = inspect(frame)
    assert report["beams"] == beams
    found = sorted(np.abs(offset).round().tolist() for offset in (report["throw"], report["nod"]) if offset)
    assert found == [[12, 30], [30, 12]][-beams // 2 :]


@pytest.mark.parametrize("seed", range(3))
def test_noise_and_smooth_skies_give_no_throw_and_no_false_alarm(seed):
    smooth = chopped(ndimage.gaussian_filter(noise((260, 260), 300, seed), 9), (5, 3))[30:-30, 30:-30]
    for frame in noise(SHAPE, 1, seed), smooth + noise(SHAPE, 0.02):
        with pytest.raises(InputError, match="no significant"):
            inspect(frame)
        assert not inspect(frame, throw=(5, 3))[0]["warnings"]


def test_pixels_that_contradict_the_given_throw_raise_a_warning():
    frame = chopped(star_field(SHAPE, 8, border=30), (20, 8)) + noise(SHAPE, 0.02)
    (report,) = inspect(frame, throw=(-20, 8))
    assert report["throw"] == [-20, 8]
    assert "disagrees with the pixels" in report["warnings"][0]
