"""A throw from the pixels is right or refused."""

import math
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from scenes import chopped, noise, star_field, stars
from scipy import ndimage

from benchmarks.accuracy import throw_scenes as rough
from benchmarks.accuracy import throws as trials
from chopnod_dask import InputError, inspect
from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.frames.throws.detection import Arrangement, Candidate, Detection, LikelihoodRatio, agrees
from chopnod_dask.frames.throws.octaves import octaves
from chopnod_dask.frames.throws.search import BeamSearch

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


def three_beams(throw=(20, 8), sigma=0.02):
    return chopped(star_field(SHAPE, 8, border=30), throw) + noise(SHAPE, sigma)


def verdicts(scene, count, **details):
    return [trials.verdict(scene(np.random.default_rng(5000 + seed), **details)) for seed in range(count)]


@pytest.mark.parametrize("scene", [rough.blank, rough.beamless, rough.strays])
def test_rough_frames_without_beams_are_refused(scene):
    assert set(verdicts(scene, 30)) == {"refused"}


@pytest.mark.parametrize(
    ("scene", "details", "least"),
    [
        (rough.stars, {"peak": 30}, 9),
        (rough.stars, {"peak": 7, "number": 8}, 7),
        (rough.stars, {"peak": 30, "beams": 4}, 9),
        (rough.one_beam_off, {"number": 3}, 9),
        (rough.parallelogram, {}, 5),
        (rough.nebula, {}, 7),
        (rough.crowded, {}, 9),
        (rough.filled, {}, 5),
    ],
)
def test_beams_on_rough_frames_are_mostly_found_and_never_mistaken(scene, details, least):
    found = verdicts(scene, 10, **details)
    assert "wrong" not in found
    assert found.count("right") >= least


@pytest.mark.parametrize("scene", [rough.crowded, rough.filled])
def test_the_true_throw_of_a_full_field_draws_no_warning(scene):
    for seed in range(10):
        pixels, truth, _ = scene(np.random.default_rng(6000 + seed))
        assert not inspect(pixels, throw=truth.chop)[0]["warnings"]


def test_a_beam_off_the_frame_is_reported():
    frame = chopped(stars(SHAPE, [(30, 60, 50), (45, 120, 30)]), (90, 10)) + noise(SHAPE, 0.02)
    (report,) = inspect(frame)
    assert (report["beams"], report["throw"]) == (3, pytest.approx([90, 10], abs=0.1))
    assert "off the frame" in report["warnings"][0]


def test_a_frame_of_the_wrong_sign_is_recognised():
    assert not BeamSearch(three_beams()).find().inverted
    with pytest.raises(InputError, match="wrong sign"):
        inspect(-three_beams())
    (report,) = inspect(-three_beams(), sign="reversed")
    assert report["throw"] == pytest.approx([20, 8], abs=0.2)


@pytest.mark.parametrize("seed", [100_001, 100_031])
def test_two_beams_and_a_peak_of_noise_are_not_three_of_the_wrong_sign(seed):
    assert trials.verdict(rough.stars(np.random.default_rng(seed), peak=30, beams=2)) != "wrong"


def test_a_given_nod_settles_which_of_four_beams_is_the_source():
    frame = chopped(stars(SHAPE, [(80, 70, 50)]), (30, 12), (-12, 30)) + noise(SHAPE, 0.02)
    (report,) = inspect(frame, nod=(12, -30))
    assert (report["throw"], report["warnings"]) == (pytest.approx([-30, -12], abs=0.1), [])
    with pytest.raises(InputError, match="give the throw too"):
        inspect(frame, nod="none")


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: 1e-40 * frame,
        lambda frame: 1e40 * frame + 1e45,
        lambda frame: np.pad(frame, 150),
        lambda frame: np.pad(frame, 150, constant_values=np.nan),
        lambda frame: np.where(noise(SHAPE, 1, 7) > 3, 1e30, frame),
        lambda frame: np.where(noise(SHAPE, 1, 7) > 2, np.nan, frame),
        lambda frame: frame + noise((1, 200), 1) + np.arange(200)[:, None],
        lambda frame: three_beams(sigma=0),
    ],
    ids=["faint unit", "high level", "zeros", "NaN", "hot pixels", "dead pixels", "stripes", "no noise"],
)
def test_the_throw_survives(change):
    assert BeamSearch(change(three_beams())).find().pattern.chop == pytest.approx((20, 8), abs=0.25)


@pytest.mark.parametrize(
    "frame", [np.zeros(SHAPE), np.ones(SHAPE), np.full(SHAPE, np.nan), np.eye(50), noise((2, 900), 1)]
)
def test_degenerate_frames_show_nothing(frame):
    assert BeamSearch(frame).find() is None


def test_a_huge_frame_is_sampled_in_bounded_windows():
    class Huge:
        shape = (100_000, 200)

        def __getitem__(self, section):
            rows = section[0]
            assert rows.stop - rows.start <= 1024
            window = noise((rows.stop - rows.start, 200), 0.02)
            window[:200] += three_beams(sigma=0) * (rows.start == 0)
            return window

    assert BeamSearch(Huge()).find().pattern.chop == pytest.approx((20, 8), abs=0.2)


def test_the_noise_follows_a_narrow_edge_and_a_patch():
    sigma = np.pad(np.ones((280, 280)), 10, constant_values=3)
    sigma[100:160, 100:160] = 2
    band = next(octaves(sigma * noise(sigma.shape, 1)))
    quiet = np.median(band.noise[200:260, 40:260])
    assert np.median(band.noise[4:8, 20:-20]) / quiet == pytest.approx(3, rel=0.25)
    assert np.median(band.noise[115:145, 115:145]) / quiet == pytest.approx(2, rel=0.25)


def test_a_star_has_no_negative_ring():
    band = next(octaves(1 + stars((64, 64), [(32, 32, 100)])))
    assert band.detail.min() > -0.01 * band.detail.max()


def test_without_beams_scores_obey_the_bound_that_sets_the_threshold():
    ratio = LikelihoodRatio(next(octaves(noise((300, 300), 1))))
    offsets = np.random.default_rng(0).integers(10, 150, (5000, 2))
    for layout in Arrangement.THREE, Arrangement.TWO:
        assert 0 < np.mean(ratio.score(Candidate(layout, offsets)) > math.log(10)) < 1 / 10


@pytest.mark.parametrize(
    ("stated", "complete", "expected"),
    [
        (BeamPattern.parallel((-101, 0)), True, True),
        (BeamPattern.parallel((102, 0)), True, False),
        (BeamPattern((0, 60), (-100, 0)), False, True),
        (BeamPattern((0, 60), None), False, False),
    ],
)
def test_agreement_with_three_beams_in_the_pixels(stated, complete, expected):
    assert agrees(stated, Detection(BeamPattern.parallel((100, 0)), 20, complete, False, 3)) == expected


def test_three_beams_are_not_a_complete_pair():
    assert not agrees(
        BeamPattern.parallel((100, 0)), Detection(BeamPattern((100, 0), None), 20, True, False, 3)
    )


def test_the_search_needs_no_slow_imports():
    code = """
import sys, numpy
from chopnod_dask.frames.throws.search import BeamSearch
BeamSearch(numpy.random.default_rng(0).normal(size=(64, 64))).find()
sys.exit(bool({"scipy.ndimage", "scipy.signal", "scipy.fft", "scipy.special", "astropy"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("held_out", [False, True])
def test_real_frames(shared_data, held_out):
    groups = trials.real_cases(shared_data, 0, held_out=held_out)
    assert set(map(trials.verdict, groups["real frames with beams, turned four ways"])) == {"right"}
    assert set(map(trials.verdict, groups["real images without beams, turned and cut"])) == {"refused"}


@pytest.mark.filterwarnings("ignore:non-ASCII")
def test_the_four_real_beams_of_a_standard_star(shared_data):
    planes = fits.getdata(shared_data / "raw" / "gamma_Dra_cleaned.fits")
    detection = BeamSearch(planes[0] - planes[1] - planes[2] + planes[3]).find()
    assert len(detection.pattern.beams) == 4
    assert agrees(BeamPattern((32.5, 21), (18.4, -34.5)), detection)
