"""Repeats in which the star flickers, drifts or is lost, against the star and the noise that went in."""

import json

import nights
import numpy as np
import pytest
import scipy.ndimage
from astropy.io import fits
from nights import CHOP, SHAPE, SIGMA, STAR, Night, averaged, blank, changing, flux_at, peak_of, steady, trecs
from scenes import chopped, clouds, noise, shifted, stars

from chopnod_dask import InputError, inspect, reconstruct
from chopnod_dask.frames.observation import observe_arrays
from chopnod_dask.options.reading import ReadOptions

INSTRUMENTS = [nights.trecs, nights.canaricam, nights.michelle, nights.forcast, nights.visir]
NOISE = 2 * SIGMA / 3
"""Of the mean of nine repeats of four exposures."""


def flux_for(signal_to_noise):
    """As a matched filter finds it in the positive beam of the averaged frame."""
    return signal_to_noise * NOISE * np.sqrt(np.pi) * nights.WIDTH


def assert_white_noise(image, variance, sigma=NOISE):
    sky = blank(image)
    assert np.nanstd(sky) == pytest.approx(sigma, rel=0.05)
    for neighbours in sky[1:] * sky[:-1], sky[:, 1:] * sky[:, :-1]:
        assert abs(np.nanmean(neighbours)) < 0.06 * sigma**2
    assert np.nanmean(blank(variance)) == pytest.approx(sigma**2, rel=0.1)
    assert np.nanmax(variance[nights.distance() < 12]) < 1.7 * sigma**2


@pytest.mark.parametrize("instrument", INSTRUMENTS)
@pytest.mark.parametrize("decade", range(5))
def test_flux_and_noise_are_right_on_any_night(tmp_path, instrument, decade):
    seed = 10 * INSTRUMENTS.index(instrument) + decade
    draws = np.random.default_rng(seed)
    wander, transparency, seeing = draws.uniform(0, [1, 0.05, 0.15])
    star = changing(
        flux_for(10 ** (decade + 1)), wander, transparency, seeing, draws.uniform(-0.7, 0.7, 2), seed
    )
    night = Night(star, seed=seed, roughness=draws.uniform(0, 2) * SIGMA)
    image, variance, repeats, _ = averaged(instrument(tmp_path, night))
    dx, dy, flux, _ = night.truth().mean(axis=0)
    error = max(0.03 * flux, 4 * NOISE * np.sqrt(np.pi) * 11)
    for k, weight in (-1, -1), (0, 2), (1, -1):
        assert flux_at(image, STAR + k * CHOP) == pytest.approx(weight * flux, abs=error)
    assert_white_noise(image, variance, NOISE * np.sqrt(9 / repeats["used"]))
    assert repeats["used"] >= 8
    if decade >= 2 and repeats["used"] == 9:
        light = np.where(nights.distance() < 9, image, 0)
        centroid = (light * np.indices(SHAPE)[::-1]).sum(axis=(1, 2)) / light.sum()
        assert centroid - STAR == pytest.approx([dx, dy], abs=0.15)


@pytest.mark.parametrize(("instrument", "signal_to_noise"), [(trecs, 1e5), (nights.visir, 300)])
def test_a_flickering_star_keeps_its_flux_through_the_default_method(tmp_path, instrument, signal_to_noise):
    night = Night(changing(flux_for(signal_to_noise), seed=3))
    sky = reconstruct(instrument(tmp_path, night)).sky
    background = np.median(sky[np.abs(nights.distance() - 15) < 3])
    assert flux_at(sky - background) == pytest.approx(night.truth()[:, 2].mean(), rel=0.03)


@pytest.mark.parametrize("order", ["ABABAB", "ABBAAB"])
def test_each_nod_of_a_moving_target_is_moved_to_the_mean_position(tmp_path, order):
    files = trecs(tmp_path, Night(changing(1e5, 0, 0, 0, drift=(2, -1)), order))
    image, _, repeats, _ = averaged(files)
    truth = stars(SHAPE, [(*STAR + k * CHOP, w * 1e5) for k, w in ((-1, -1), (0, 2), (1, -1))], nights.WIDTH)
    assert np.nanmax(np.abs(image - truth)) < 0.02 * truth.max()
    first = repeats["shifts"][0]
    assert (first["nods"], first["cycles"]) == ("HDU 1 and 2", [1])
    assert np.array(first["shift"]) == pytest.approx(np.array([[5, -2.5], [3, -1.5]]), abs=0.05)
    image, variance, repeats, _ = averaged(files, register=False)
    assert image.max() < 0.5 * truth.max()
    assert not repeats["shifts"]
    assert_white_noise(image, variance)


def test_a_rough_radiative_offset_still_cancels(tmp_path):
    """It is as bright as the star, and must neither hold the repeats in place nor be moved apart."""
    night = Night(changing(4000, 0, 0, 0, drift=(1, 0)), roughness=peak_of(4000))
    image, variance, repeats, _ = averaged(trecs(tmp_path, night))
    assert np.array(repeats["shifts"][0]["shift"]) == pytest.approx(np.array([[2, 0]]), abs=0.2)
    assert np.nanmax(image) > 0.9 * 2 * peak_of(4000)
    assert_white_noise(image, variance)


def test_four_beams_are_not_pulled_together(tmp_path):
    nod = np.array([18.0, -24.0])
    image = averaged(trecs(tmp_path, Night(changing(1e5, 1, 0, 0), nod=nod)))[0]
    for place, sign in (0, 1), (CHOP, -1), (nod, -1):
        assert np.max(sign * image[nights.distance(STAR + place) < 3]) > 0.92 * peak_of(1e5)


@pytest.mark.parametrize("star", [steady(0), steady(flux_for(6)), steady(flux_for(40)), steady(1e7)])
def test_noise_and_steady_stars_are_averaged_as_they_are(tmp_path, star):
    files = trecs(tmp_path, Night(star))
    image, _, repeats, warnings = averaged(files)
    assert (repeats["shifts"], repeats["used"], warnings) == ([], 9, ())
    assert np.array_equal(image, averaged(files, register=False)[0])


def test_a_nebula_that_overlaps_its_own_beams_is_not_moved(tmp_path):
    assert not averaged(trecs(tmp_path, Night(lambda nod, cycle: (0, 0, 1e8, 13))))[2]["shifts"]


def test_a_field_full_of_flickering_emission_keeps_the_variance_of_its_noise(tmp_path):
    sky = 3000 * clouds(SHAPE, scale=5) ** 2

    def emission(nod, cycle, sides):
        gain = 1 + 0.03 * np.random.default_rng([nod, cycle]).standard_normal()
        sides += [gain * shifted(sky, *CHOP * (side - ("ABBAAB"[nod] == "B")), order=0) for side in (0, 1)]

    variance = averaged(trecs(tmp_path, Night(steady(0), spoil=emission)))[1]
    assert np.nanmedian(variance) == pytest.approx(NOISE**2, rel=0.1)


def test_noisy_columns_have_their_own_variance(tmp_path):
    def noisy(nod, cycle, sides):
        sides[:, :, :20] += noise((2, SHAPE[0], 20), SIGMA, [nod, cycle, 1])

    variance = averaged(trecs(tmp_path, Night(steady(1e5), spoil=noisy)))[1]
    assert [variance[:, :14].mean(), variance[:, 26:].mean()] == pytest.approx(
        [2 * NOISE**2, NOISE**2], rel=0.1
    )


def once(spoilt, usual=(0, 0, 1e5, 1.7)):
    return lambda nod, cycle: spoilt if nod == 3 else usual


def overcast(nod, cycle, sides):
    sides += (nod == 3) * noise(sides.shape, 6 * SIGMA, cycle)


@pytest.mark.parametrize(
    ("night", "reason"),
    [
        (Night(once((0, 0, 6e4, 1.7))), "dimmed"),
        (Night(once((0, 0, 0, 1.7))), "dimmed"),
        (Night(once((1, 0, 1e5, 5))), "smeared"),
        (Night(once((14, -9, 1e5, 1.7))), "jump"),
        (Night(steady(1e5), spoil=overcast), "noise"),
    ],
)
def test_a_spoilt_nod_is_left_out_with_its_partner(tmp_path, night, reason):
    files = trecs(tmp_path, night)
    image, variance, repeats, (warning,) = averaged(files)
    assert [flux_at(image), image.max()] == pytest.approx([2e5, 2 * peak_of(1e5)], rel=0.01)
    assert {run["nods"] for run in repeats["left_out"]} == {"HDU 4 and 3"}
    assert repeats["used"] == 6
    assert reason in warning
    assert_white_noise(image, variance, NOISE * np.sqrt(9 / 6))
    assert averaged(files, register=False)[2]["used"] == 9


@pytest.mark.parametrize(
    ("star", "doubt"),
    [
        (lambda nod, cycle: (0, 0, 1e5 * (nod < 2 or (nod, cycle) == (2, 0)), 1.7), "half of the repeats"),
        (lambda nod, cycle: (0, 0, 1e5 if nod < 4 else -1e5, 1.7), "changes its sign"),
        (lambda nod, cycle: (0, 18 * (cycle % 2) - 9 * (nod // 2 % 2), 1e5, 1.7), "somewhere else"),
    ],
)
def test_what_does_not_behave_as_a_source_is_not_followed(tmp_path, star, doubt):
    _, _, repeats, (warning,) = averaged(
        trecs(tmp_path, Night(star, "ABBAABBA"[: 8 if "half" in doubt else 6]))
    )
    assert doubt in warning
    assert not repeats["shifts"] + repeats["left_out"]


@pytest.mark.parametrize("order", ["AB", "ABBA", "ABBAAB"])
def test_a_noisy_patch_is_no_source(tmp_path, order):
    def noisy(nod, cycle, sides):
        sides[:, 30:60, 30:50] += noise((2, 30, 20), 15 * SIGMA, [nod, cycle, 1])

    image, variance, repeats, warnings = averaged(trecs(tmp_path, Night(steady(0), order, spoil=noisy)))
    assert not [*repeats["shifts"], *repeats["left_out"], *warnings]
    assert np.mean(image[36:54, 36:44] ** 2 / variance[36:54, 36:44]) == pytest.approx(1, abs=0.3)


def test_a_star_beside_a_noisy_patch_is_followed(tmp_path):
    def noisy(nod, cycle, sides):
        sides[:, 65:, :30] += noise((2, 31, 30), 30 * SIGMA, [nod, cycle, 1])

    repeats = averaged(trecs(tmp_path, Night(changing(3000, 0, 0, 0, (1, 0)), spoil=noisy)))[2]
    assert repeats["used"] == 9
    assert np.mean(repeats["shifts"][0]["shift"], axis=0) == pytest.approx([2, 0], abs=0.3)


def test_a_blemish_on_the_detector_does_not_undo_the_jitter(tmp_path):
    def blemish(nod, cycle, sides):
        sides[0] += (nod in (0, 3, 4)) * stars(SHAPE, [(25, 70, 1e5)])

    night = Night(steady(1e4), spoil=blemish, jitters=((0, 0), (7, 3), (-5, 6)))
    image, _, _, (warning,) = averaged(nights.visir(tmp_path, night))
    assert "does not move with the jitter" in warning
    assert image[47, 54] == pytest.approx(2 * peak_of(1e4), rel=0.02)


def test_a_simulation_without_noise_is_registered_too(tmp_path, monkeypatch):
    monkeypatch.setattr(nights, "SIGMA", 0)
    image, _, repeats, _ = averaged(trecs(tmp_path, Night(changing(1e5, 1, 0, 0))))
    assert (repeats["used"], np.nanmax(image)) == (9, pytest.approx(2 * peak_of(1e5), rel=0.08))
    assert flux_at(image) == pytest.approx(2e5, rel=0.01)


@pytest.mark.parametrize("shape", [(2, 2), (3, 40), (14, 14)])
@pytest.mark.parametrize("sigma", [0, 1])
def test_tiny_and_flat_exposures_are_simply_averaged(tmp_path, shape, sigma):
    planes = 100 + noise((12, *shape), sigma)
    image = averaged([nights.save(tmp_path / "raw.fits", nights.FORCAST, data=planes)])[0]
    assert image == pytest.approx(np.tensordot([1, -1, -1, 1] * 3, planes, 1) / 3)


def test_a_raw_file_without_data_is_refused(tmp_path):
    with pytest.raises(InputError, match="no complete chop-nod cycle"):
        inspect(nights.save(tmp_path / "raw.fits", nights.FORCAST, data=np.full((8, 30, 30), np.nan)))


@pytest.mark.parametrize("flux", [0, 1e5])
def test_cosmic_rays_are_left_out(tmp_path, flux):
    def rays(nod, cycle, sides):
        if cycle == 0:
            row = 12 + 2 * nod
            sides[nod % 2, row, 60 + 6 * nod : 60 + 6 * nod + 1 + nod // 2] += 300 * 3**nod

    image, variance, repeats, _ = averaged(trecs(tmp_path, Night(changing(flux), spoil=rays)))
    assert np.nanmax(np.abs(blank(image))) < 5 * NOISE
    assert (repeats["cosmic_ray_pixels"], repeats["used"]) == (12, 9)
    assert_white_noise(image, variance)


@pytest.mark.parametrize("width", [0.45, 0.7, 1.0])
def test_an_undersampled_star_is_no_cosmic_ray(tmp_path, width):
    files = trecs(tmp_path, Night(lambda nod, cycle: (0.2 * cycle, 0, 1e5, width)))
    image, _, repeats, _ = averaged(files)
    assert repeats["cosmic_ray_pixels"] == 0
    assert flux_at(image) == pytest.approx(flux_at(averaged(files, register=False)[0]), rel=0.02)


def test_dead_pixels_and_a_blank_saveset_do_no_harm(tmp_path):
    def holes(nod, cycle, sides):
        sides[:, 49, 55] = sides[:, 70:75, 20:24] = np.nan
        sides[:] = np.nan if (nod, cycle) == (2, 1) else sides

    night = Night(changing(1e5, wander=1), spoil=holes)
    image, _, repeats, _ = averaged(trecs(tmp_path, night))
    assert repeats["used"] == 8
    assert flux_at(image) == pytest.approx(2 * night.truth()[:, 2].mean(), rel=0.02)


def test_shifts_and_rejections_are_reported(tmp_path, chopnod):
    (path,) = trecs(tmp_path, Night(lambda nod, cycle: (nod // 2, 0, 1e5 * (nod != 3), 1.7)))
    (report,) = inspect(path)
    assert (report["repeats"]["count"], report["repeats"]["used"]) == (9, 6)
    status, out, _ = chopnod("reconstruct", path, "-o", tmp_path / "sky.fits", "--method", "cg")
    assert status == 0
    assert "6 of 9 used, moved by up to 1.0 px" in out
    assert (
        json.loads(fits.getdata(tmp_path / "sky.fits", "INPUTS")["REPORT"][0])["repeats"] == report["repeats"]
    )
    assert "9 of 9 used, not moved" in chopnod("inspect", path, "--no-register")[1]


@pytest.mark.parametrize(
    ("star", "companion", "rotates"), [((73, 60), (33, 60), False), ((70, 60), (31.8, 71.8), True)]
)
def test_a_dither_of_resampled_frames_is_not_taken_for_a_rotation(star, companion, rotates):
    def frame(star, companion, seed):
        sky = stars((128, 140), [(*star, 3e3), (*companion, 600)], 2)
        return scipy.ndimage.zoom(chopped(sky, (24, 14)) + noise(sky.shape, 1, seed), 3)

    frames = [frame((70, 60), (30, 60), 1), frame(star, companion, 2)]
    observation = observe_arrays(frames, ReadOptions(throw=((72, 42),), register=False))
    assert ("field-rotates" in [problem.code for problem in observation.problems]) == rotates
