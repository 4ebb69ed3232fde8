"""Parts of outputs, other methods' outputs, frames and other observatories' maps, given to photometry."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, Cutout2D
from scenes import chopped, noise, sky_wcs, stars, write_frame
from scipy import ndimage

from chopnod_dask import ChopNodWarning, InputError, photometry, plan, reconstruct
from chopnod_dask.catalogue.fluxes.flags import Flag
from chopnod_dask.catalogue.fluxes.photometer import Photometer
from chopnod_dask.catalogue.images.maps import open_maps, plain_maps
from chopnod_dask.catalogue.images.noise_map import NoiseMap
from chopnod_dask.catalogue.images.refit import stored_frames
from chopnod_dask.catalogue.targets.circles import Ellipse, Masks, box_around
from chopnod_dask.core.box import Box
from chopnod_dask.core.problems import doubtful, wrong
from chopnod_dask.frames.defects.screening import screen
from chopnod_dask.frames.throws.search import BeamSearch
from chopnod_dask.io.images import array_image
from chopnod_dask.io.stored import output_of, read_output, stored_problems

SHAPE, THROW, PLACES = (72, 80), (13, 17), [(38, 34), (20, 50)]
FRAME = chopped(stars(SHAPE, [(*PLACES[0], 100), (*PLACES[1], 60)]), THROW) + noise(SHAPE, 1)
RELEASES = Path(__file__).parents[1] / "promises"


def fluxes(image):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ChopNodWarning)
        table = photometry(image, PLACES, radius=5)
    return np.array([table["flux"], table["flux_error"]])


def refusal(image):
    with pytest.raises(InputError) as caught:
        photometry(image, PLACES, radius=5)
    return caught.value.problem.code


def measured(maps, x, y):
    box, circle = box_around(x, y, 10), Ellipse()
    inside, ring = circle.cover(box, x, y, 4), circle.ring(box, x, y, 6, 10)
    masks = Masks.of(box, [inside], [inside.sum()], ring, ring.sum())
    return Photometer(maps).measure([masks], box).view(np.recarray)[0, 0]


@pytest.fixture(scope="module")
def result():
    return reconstruct(FRAME, THROW)


@pytest.fixture(scope="module")
def output(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("output") / "sky.fits"
    result.write(path)
    return path


def test_every_whole_form_of_an_output_gives_the_same_fluxes(result, output):
    with fits.open(output) as hdus:
        for form in result.to_ccddata(), result.to_ccddata("restored"), hdus, f"{output}[SKY]":
            assert fluxes(form) == pytest.approx(fluxes(result))
    assert np.array_equal(result.to_ccddata().uncertainty.array, result.noise)


def test_a_sky_without_the_rest_of_its_output_is_refused(result, output, tmp_path):
    doubled = result.to_ccddata()
    doubled.data *= 2
    with fits.open(output) as hdus:
        for name, lost in ("bare.fits", {"INPUTS"}), ("stripped.fits", {"RESTORED"}):
            fits.HDUList([hdu for hdu in hdus if hdu.name not in lost]).writeto(tmp_path / name)
        parts = hdus["SKY"], CCDData.read(output, unit="adu"), result.to_ccddata()[:60], doubled
        for part in *parts, f"{output}[MARGIN]", tmp_path / "bare.fits", tmp_path / "stripped.fits":
            assert refusal(part) == "incomplete-output"


def test_a_sky_without_a_header_gets_no_error(result):
    lone = reconstruct(chopped(stars((90, 90), [(40, 40, 300)]), THROW) + noise((90, 90), 1), THROW).sky
    for bare in result.sky, Cutout2D(result.sky, (32, 32), 65), lone, lone[:66, :66]:
        assert np.isnan(fluxes(bare)[1]).all()


def test_the_restored_image_alone_has_true_errors(output):
    # Three beams leave a sixth of the variance. The annulus has four times the aperture's area.
    expected = np.sqrt(25 * np.pi * (1 + np.pi / 2 / 4) / 6)
    with fits.open(output) as hdus:
        assert fluxes(hdus["RESTORED"])[1] == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("method", ["lavrentiev", "cg", "fourier"])
def test_an_outputs_frames_are_recovered_with_their_holes(method):
    frames = [FRAME.copy(), chopped(stars(SHAPE, [(*PLACES[0], 100)]), (7.5, -3.25))]
    frames[0][28:40, 30:45] = frames[1][35:50, 36:50] = np.nan
    made = reconstruct(frames, [THROW, (7.5, -3.25)], method=method)
    for rebuilt, frame in zip(stored_frames(output_of("", made._output())), frames, strict=True):
        found, true = rebuilt.pixels[3:60, 10:], frame[3:60, 10:]
        known = np.isfinite(found)
        assert found[known] == pytest.approx(true[known], abs=1e-3)
        assert np.sum(np.isfinite(true) & ~known) <= (130 if method == "fourier" else 0)


def test_faint_stars_after_the_papers_method_have_the_default_methods_fluxes(result):
    assert fluxes(reconstruct(FRAME, THROW, method="lavrentiev")) == pytest.approx(fluxes(result), rel=0.01)


@pytest.mark.parametrize(
    "path", sorted(RELEASES.glob("0.*/sky.*")), ids=lambda path: "-".join(path.parts[-2:])
)
def test_every_releases_output_is_read(path):
    stored = read_output(path)
    assert stored.inputs[0].pattern.chop == (7, 2)
    assert stored.parameters["version"] == path.parent.name
    if not stored.inputs[0].model and path.parent.name != "0.2.0":
        frame = fits.getdata(path.parent / "night" / "a.fits")
        assert stored_frames(stored)[0].pixels[:, :] == pytest.approx(frame, abs=0.02 * float(frame.max()))


def test_old_warnings_become_problems():
    (problem,) = stored_problems({"warnings": ["a.fits: the fit is poor (reduced χ² 9)"]})
    assert problem.code == "poor-fit"


def test_only_warnings_that_bear_on_a_flux_flag_it(output, tmp_path):
    local = doubtful("own-stack", "", file="b.fits")
    problems = [doubtful("empty-sky", ""), doubtful("from-a-later-release", ""), local]
    maps = replace(open_maps(output, tmp_path), problems=problems, extents={local: Box(0, 30, 0, 80)})
    assert measured(maps, 38, 34).doubts == "from-a-later-release own-stack"
    assert measured(maps, 20, 50).doubts == "from-a-later-release"
    assert measured(replace(maps, problems=problems[:1]), 38, 34).flag == 0
    assert measured(replace(maps, problems=[wrong("sign-reversed", "")]), 38, 34).flag == Flag.DOUBTFUL


def test_a_stored_warning_reaches_the_flags(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ChopNodWarning)
        reconstruct(FRAME, THROW, iterations=3).write(tmp_path / "sky.zarr")
    assert "too-few-iterations" in measured(open_maps(tmp_path / "sky.zarr", tmp_path), 38, 34).doubts


def test_an_unknown_throw_flags_only_where_a_beam_could_hide():
    shape, bright, far, near = (120, 160), (50, 60, 3000), (125, 60, 300), (50, 95, 300)
    image = array_image(stars(shape, [bright, far, near]) + noise(shape, 1), "")
    maps = replace(plain_maps(image), throw_missing=1.0)
    # The twin of a beam on the far star is off the frame. That of one on the near star is seen to be absent.
    assert [measured(maps, x, y).flag for x, y, _ in (bright, near)] == [0, 0]
    alone = replace(
        plain_maps(array_image(stars(shape, [bright, far]) + noise(shape, 1), "")), throw_missing=1.0
    )
    assert measured(alone, *far[:2]).flag == Flag.NO_THROW
    assert measured(replace(alone, throw_missing=0.0), *far[:2]).flag == 0


def test_a_frame_is_measured_only_if_it_has_no_negative_beams(tmp_path):
    one_beam = stars(SHAPE, [(*PLACES[0], 2000)]) + noise(SHAPE, 1)
    three_beams = chopped(stars(SHAPE, [(*PLACES[0], 2000)]), THROW) + noise(SHAPE, 1)
    assert refusal(write_frame(tmp_path / "a.fits", FRAME, THROW)) == "chopped-frame"
    assert refusal(write_frame(tmp_path / "b.fits", three_beams, INSTRUME="FORCAST")) == "chopped-frame"
    planes = np.array([one_beam, np.ones(SHAPE), np.ones(SHAPE)])
    old = write_frame(tmp_path / "c.fits", planes, INSTRUME="FORCAST", PRODTYPE="merged", SKYMODE="C2NC2")
    for path in old, write_frame(tmp_path / "d.fits", one_beam, CHOPDX="NONE"):
        assert fluxes(path)[0, 0] == pytest.approx(fluxes(one_beam)[0, 0], rel=1e-4)


def test_a_lone_dip_does_not_make_a_frame_chopped(tmp_path):
    """The dip is no beam of the star, which would have its twin on the other side."""
    pixels = stars(SHAPE, [(*PLACES[0], 2000)]) - stars(SHAPE, [(60, 20, 500)]) + noise(SHAPE, 1)
    assert BeamSearch(pixels).negative_source()
    path = write_frame(tmp_path / "a.fits", pixels, INSTRUME="FORCAST")
    assert fluxes(path)[0, 0] == pytest.approx(fluxes(pixels)[0, 0], rel=1e-4)
    assert open_maps(path, tmp_path).throw_missing == 1


def test_the_truth_of_a_simulated_frame_is_no_frame(chopnod, tmp_path):
    sky = write_frame(tmp_path / "sky.fits", stars((80, 90), [(42, 37, 100)]))
    chopnod("simulate", sky, "--throw", "4,3", "-o", tmp_path)
    assert fluxes(f"{tmp_path}/frame_1.fits[TRUTH]")[0, 0] == pytest.approx(95, abs=5)


@pytest.fixture(scope="module")
def scan_map():
    """One star, a rim that is up to twelve times noisier than the middle, and zeros around."""
    shape = 180, 180
    radius = np.hypot(*(np.indices(shape) - 90.0))
    sigma = 1 + 11 * (radius / 80) ** 8
    pixels = stars(shape, [(90, 90, 500)]) + sigma * noise(shape, 1)
    return np.where(radius < 80, pixels, 0), np.where(radius < 80, sigma, 0)


@pytest.mark.parametrize("with_errors", [False, True])
def test_a_noisy_rim_has_no_sources_and_large_errors(scan_map, with_errors):
    pixels, sigma = scan_map
    hdus = fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(pixels, name="image")])
    if with_errors:
        hdus.append(fits.ImageHDU(sigma, name="stDev"))
    (star,) = photometry(hdus, radius=4)
    assert ("error plane" in star["error_method"]) == with_errors
    angles = np.arange(0, 6.2, 0.14)
    rim = photometry(hdus, 90 + 72 * np.column_stack([np.sin(angles), np.cos(angles)]), radius=3)
    assert 0.7 < np.std(rim["flux"] / rim["flux_error"]) < 1.4
    assert photometry(hdus, [(12, 12)], radius=3)["flag"][0] == Flag.OUTSIDE


def test_the_gaps_between_a_bright_stars_spikes_are_not_noise():
    y, x = np.indices((128, 128)) - 64.0
    spikes = 1e5 / (1 + np.hypot(x, y)) ** 3 * (1.5 + np.cos(12 * np.arctan2(y, x))) * (np.hypot(x, y) < 14)
    assert NoiseMap(spikes + noise(x.shape, 1), None)[50:78, 50:78].max() < 1.3


def test_zeros_around_a_smooth_map_are_missing_but_those_of_counts_are_not(scan_map):
    smooth = np.where(scan_map[1] > 0, ndimage.gaussian_filter(noise((180, 180), 1), 5), 0)
    assert np.array_equal(np.isnan(screen(array_image(smooth, "")).image.pixels[:, :]), smooth == 0)
    counts = screen(array_image(np.random.default_rng(0).poisson(0.3, (180, 180)) * 0.7, ""))
    assert not counts.clipped
    assert np.isfinite(counts.image.pixels[:, :]).all()


def test_only_a_box_is_screened(scan_map):
    box, pixels = Box(5, 120, 100, 175), scan_map[0]
    missing = np.isnan(screen(array_image(pixels, ""), box).image.pixels[:, :])
    assert np.array_equal(missing[box.slices], pixels[box.slices] == 0)
    assert missing.sum() == missing[box.slices].sum()


def test_a_plan_takes_zeros_outside_a_map_as_unknown(scan_map):
    wcs = sky_wcs((180, 180), arcsec=1)
    sky, throw = CCDData(scan_map[0], wcs=wcs, unit="Jy"), (105, 45)
    with pytest.raises(InputError, match="too few of the throws"):
        plan(sky, wcs.pixel_to_world(90, 90), radius_arcsec=3, throw_arcsec=throw, field_arcsec=30)


def test_a_chopped_frame_is_known_by_its_pixels_alone():
    frame = chopped(stars((100, 100), [(50, 50, 1000)]), (13, 24)) + noise((100, 100), 1)
    with pytest.raises(InputError, match="CHOPDX = 'NONE'"):
        photometry(frame, [(50, 50)], radius=6)
    stated = CCDData(frame, unit="adu", meta={"CHOPDX": "NONE"})
    assert photometry(stated, [(50, 50)], radius=6)["flux"].value[0] == pytest.approx(2000, rel=0.03)


def test_a_small_refit_holds_no_temporary_folder(tmp_path, monkeypatch):
    """A worker ends without running finalisers, and would leave the folder behind."""
    frame = chopped(stars((48, 48), [(24, 24, 2000)]), (9, 4)) + noise((48, 48), 1)
    reconstruct(frame, (9, 4), method="cg", iterations=3).write(tmp_path / "sky.fits")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    maps = open_maps(tmp_path / "sky.fits", tmp_path)
    assert maps.residuals
    assert [each.name for each in tmp_path.iterdir()] == ["sky.fits"]
