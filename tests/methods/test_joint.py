import numpy as np
import pytest
from astropy.nddata import CCDData, StdDevUncertainty
from hypothesis import given
from hypothesis import strategies as st
from scenes import THROWS, chopped, clouds, error, noise, off, photometry, shifted, sky_of, star_field, stars
from scipy import ndimage

from chopnod_dask import InputError, reconstruct
from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.box import Box
from chopnod_dask.model.optics import Aberration, BeamOperator, Optics

INNER = (slice(30, -30),) * 2
THROW = (17, 9)
offsets = st.tuples(st.floats(-9, 9), st.floats(1, 9))


def observed(sky, throw=THROW, nod="parallel", sigma=0.01, seed=1):
    frame = chopped(sky, throw, nod, order=5)[INNER]
    return frame + noise(frame.shape, sigma, seed)


@pytest.fixture(scope="module")
def field():
    sky = star_field((160, 160), 30) + 0.3 * clouds((160, 160))
    frame = observed(sky)
    return sky[INNER], frame, reconstruct(frame, THROW)


@given(offsets, st.one_of(st.none(), offsets), st.floats(-0.5, 2))
def test_adjoint_identity(throw, nod, blur):
    pattern = BeamPattern(throw, nod)
    model = BeamOperator(
        Optics(pattern, (Aberration(0.3, -0.2, 0.9, blur, 0.4),) * (len(pattern.beams) - 1)), "float64"
    )
    sky, total = noise((60, 64), 1), np.zeros((60, 64))
    box = Box(3, 50, 20, 64)
    data = noise(box.shape, 1, 2)
    model.add_adjoint(data, box, total)
    assert np.vdot(model.apply(sky, box), data) == pytest.approx(np.vdot(sky, total), abs=1e-9)


def test_fractional_beams_are_far_closer_to_the_truth_than_bilinear_ones():
    model = BeamOperator(Optics.ideal(BeamPattern.parallel((12.5, -7.3))), "float64")
    sky, box = stars((70, 70), [(35, 35, 1)]), Box(12, 58, 17, 53)
    exact = stars((70, 70), [(35, 35, 2), (47.5, 27.7, -1), (22.5, 42.3, -1)])[box.slices]
    assert off(model.apply(sky, box), exact) < off(chopped(sky, (12.5, -7.3))[box.slices], exact) / 10


def test_it_beats_the_papers_best_and_fits_to_the_noise(field):
    truth, frame, result = field
    rivals = [sky_of(frame, THROW, method="cg", iterations=n, median=0) for n in (5, 10, 20, 40)]
    assert error(result.sky, truth) < 0.7 * min(error(sky, truth) for sky in rivals)
    assert result.sky.min() >= 0
    assert result.chi2 < 1.3
    assert result.choices["beam_error"] == 0
    assert not result.warnings


@pytest.mark.parametrize("unit", [2.0**-60, 3e8])
def test_the_result_scales_with_the_unit(field, unit):
    _, frame, result = field
    assert off(sky_of(frame * unit, THROW) / unit, result.sky) < (1e-4 if unit > 1 else 1e-12)


def test_given_choices_repeat_the_run_and_override(field):
    _, frame, result = field
    chosen = {name: result.choices[name] for name in ("iterations", "smoothing", "sparsity")}
    np.testing.assert_array_equal(sky_of(frame, THROW, **chosen), result.sky)
    given = {"iterations": 40, "smoothing": 9.0, "sparsity": 0.0, "beam_error": 0.2}
    other = reconstruct(frame, THROW, background=0.5, beams="ideal", **given)
    assert other.choices.items() >= given.items()
    assert other.choices["backgrounds"] == [0.5]


def test_hot_pixels_and_a_cosmic_ray_do_not_print_through(field):
    _, frame, result = field
    hit = frame.copy()
    hit[[12, 40, 77], [80, 33, 15]] += 30, -20, 500
    hit[60, 50:57] += 40
    assert off(sky_of(hit, THROW), result.sky) < 0.06
    assert off(sky_of(hit, THROW, despike=False, iterations=50), result.sky) > 1


def test_a_source_of_one_pixel_is_kept_because_it_has_beams():
    sky = np.zeros((150, 150))
    sky[70, 80] = 5
    assert sky_of(observed(sky), THROW)[40, 50] == pytest.approx(5, rel=0.03)


def test_variances_and_masks_set_the_weights():
    sky = star_field((160, 160), 30)
    frame, truth = observed(sky), sky[INNER]
    spread, mask = np.full(frame.shape, 0.01), np.zeros(frame.shape, bool)
    spread[40:60, 40:60], mask[10:12, 20:22] = 1.0, True
    noisy = np.where(mask, 99, frame + noise(frame.shape, 1, 5) * (spread == 1))
    weighted = sky_of(CCDData(noisy, StdDevUncertainty(spread), mask, unit="adu"), THROW)
    assert error(weighted, truth) < 0.6 * error(sky_of(np.where(mask, np.nan, noisy), THROW), truth)


def test_flawed_beams_and_a_background_are_measured_and_leave_no_ghosts():
    sky = stars((200, 200), [(100, 100, 300), (80, 125, 60)], width=2.2)
    first = 0.85 * ndimage.gaussian_filter(shifted(sky, 40.8, 14.5, 5), 0.9)
    frame = (2 * sky - first - shifted(sky, -40, -15, 5))[INNER] + noise((140, 140), 0.01) + 0.05
    result = reconstruct(frame, (40, 15))
    found, other = result.choices["beam_flaws"][0]
    assert list(found.values()) == pytest.approx([0.8, -0.5, 0.85, 0.81, 0.81], abs=0.12)
    assert list(other.values()) == pytest.approx([0, 0, 1, 0, 0], abs=0.12)
    assert result.choices["backgrounds"][0] == pytest.approx(0.05, rel=0.1)
    assert photometry(result.sky, 70, 70, 10)[0] == pytest.approx(300, rel=0.02)
    assert max(result.sky[75:95, 100:120].sum(), result.sky[45:65, 20:40].sum()) < 3


def test_a_source_outside_the_frame_is_recovered_in_the_margin():
    result = reconstruct(observed(stars((150, 150), [(22, 70, 50), (80, 80, 50)])), (17, 9))
    rows, columns = (np.subtract(result.margin.shape, result.sky.shape) // 2).tolist()
    assert photometry(result.margin, columns - 8, rows + 40) == pytest.approx(
        (50, columns - 8, rows + 40), 0.05
    )
    assert result.sky[30:60, :20].sum() < 3


@pytest.mark.parametrize("nod", [(-9, 17), (-12, -9), None])
def test_other_nod_patterns(nod):
    sources = [(60, 70, 40), (95, 85, 25)]
    sky = sky_of(observed(stars((150, 150), sources), nod=nod), THROW, nod=nod or "none")
    for x, y, flux in sources:
        assert photometry(sky, x - 30, y - 30) == pytest.approx((flux, x - 30, y - 30), rel=0.03)
    assert sky.sum() < 1.5 * 65


@pytest.mark.parametrize("throws", [[(15, 0)], THROWS])
def test_a_disc_twice_as_wide_as_the_throw_keeps_its_flux(throws):
    disc = ndimage.gaussian_filter(1.0 * (np.hypot(*np.indices((170, 170)) - 85) < 15), 1)
    sky = sky_of([observed(disc, h, sigma=0.05, seed=k) for k, h in enumerate(throws)], throws)
    assert photometry(sky, 55, 55, 19)[0] == pytest.approx(disc.sum(), rel=0.05)


def test_chi2_is_near_one_for_several_throws_and_shows_a_wrong_one():
    sky = 0.3 * clouds((140, 140), scale=3)
    frames = [observed(sky, throw, seed=k) for k, throw in enumerate(THROWS[:4])]
    assert reconstruct(frames, THROWS[:4]).chi2 == pytest.approx(0.9, abs=0.15)
    warnings = reconstruct(frames, [*THROWS[:3], (-7, 14)]).warnings
    assert any(warning.startswith("frame 4: the fit is poor") for warning in warnings)


def test_data_without_noise():
    sky = star_field((150, 150), 20)
    assert error(sky_of(observed(sky, sigma=0), THROW), sky[INNER]) < 0.05


@pytest.mark.parametrize("unit", [1, 1e-18])
def test_a_lone_star_without_noise_in_a_large_frame(unit):
    frame = unit * chopped(stars((1300, 500), [(250, 420, 10)]), THROW)
    sky = sky_of(frame, THROW, iterations=100, smoothing=1, beams="ideal")
    assert photometry(sky / unit, 250, 420)[0] == pytest.approx(10, rel=0.02)


def test_fill_values_are_never_taken_for_data_in_silence(field):
    frame = field[1].copy()
    frame[:9, :9] = -3e38
    with pytest.raises(InputError, match="make it NaN"):
        reconstruct(frame, THROW, iterations=9)
    with pytest.raises(InputError, match=r"frame 1: .*set the extreme ones to NaN"):
        sky_of(-frame, THROW, method="landweber")


@pytest.mark.parametrize("shape", [(2, 2), (3, 50), (9, 8)])
def test_tiny_frames(shape):
    assert np.isfinite(sky_of(noise(shape, 1), (4.5, 1))).all()


@pytest.mark.parametrize(("flux", "throw"), [(3e2, (0, 59.3)), (3e3, (43.2, -43.2)), (3e4, (35, 0))])
def test_a_very_bright_star_grows_no_periodic_ghosts(flux, throw):
    sky = stars((220, 220), [(110, 110, flux)])
    found = sky_of(observed(sky, throw), throw)
    assert photometry(found, 80, 80, 10)[0] == pytest.approx(flux, rel=0.02)


def test_errors_that_follow_a_star_do_not_erase_it():
    frame = observed(stars((150, 150), [(75, 75, 500)]), (25, 0))
    spread = np.hypot(0.01, 0.5 * frame)
    sky = sky_of(CCDData(frame, StdDevUncertainty(spread), unit="adu"), (25, 0))
    assert photometry(sky, 45, 45)[0] == pytest.approx(500, rel=0.03)


def test_a_sharp_star_whose_beams_are_off_the_frame_is_kept_among_its_like():
    sky = np.zeros((160, 160))
    sky[tuple(np.random.default_rng(0).integers(55, 105, (2, 25)))] = sky[33, 126] = 3
    assert sky_of(observed(sky, (17, 12)), (17, 12))[3, 96] == pytest.approx(3, rel=0.1)
