"""`reconstruct --unchopped`, with maps that are made by Astropy's WCS and SciPy's filters."""

import json
import os
import signal

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from scenes import chopped, clouds, error, noise, off, sky_wcs, stars
from scipy import ndimage

import chopnod_dask
from chopnod_dask import ChopNodWarning, InputError, reconstruct, reconstruct_files
from chopnod_dask.core.box import Box
from chopnod_dask.core.signals import Terminated, signals_raised
from chopnod_dask.frames.observation import observe_arrays
from chopnod_dask.frames.unchopped import load_unchopped
from chopnod_dask.io.images import array_image
from chopnod_dask.kernels.pyramid import analyse, synthesise
from chopnod_dask.methods.base import Patch
from chopnod_dask.methods.joint.fit.objective import Bounds
from chopnod_dask.methods.joint.unchopped.model import MapBeam
from chopnod_dask.methods.joint.unchopped.term import MapTerm
from chopnod_dask.model.scales import LEVELS
from chopnod_dask.model.tuning import TUNING
from chopnod_dask.options.reading import ReadOptions
from chopnod_dask.options.settings import Settings

SHAPE, THROW, INNER, GAIN, ZERO = (176, 176), (11, 6), np.s_[32:-32, 32:-32], 3.0, 7.0
STAR = 70, 100, 100.0
CLOUD = np.exp(ndimage.gaussian_filter(noise(SHAPE, 25, 3), 9)) + clouds(SHAPE)
SKY = CLOUD + stars(SHAPE, [STAR])
HASTY = "cuts short|not converged|is poor"
WIDTHS = 7.0, 5.5
"""Of the map's beam, north-south and east-west."""


def frame_of(sky, box=INNER, throw=THROW):
    cards = sky_wcs(sky.shape)[box].to_header()
    cards.update(CHOPDX=throw[0], CHOPDY=throw[1], BUNIT="Jy/pixel")
    pixels = chopped(sky, throw)[box]
    return fits.PrimaryHDU((pixels + noise(pixels.shape, 0.02)).astype("f4"), cards)


def map_of(sky, moved=0.0, **cards):
    """Turned, with pixels of 3 arcseconds and a hole."""
    wcs = sky_wcs((84, 84), arcsec=3, angle=30)
    x, y = sky_wcs(sky.shape).world_to_pixel(wcs.pixel_to_world(*np.indices((84, 84))[::-1]))
    blurred = ndimage.gaussian_filter(sky, np.hypot(WIDTHS, 3 / 12**0.5))
    pixels = (
        GAIN * ndimage.map_coordinates(blurred, [y, x - moved], cval=np.nan) + ZERO + noise(x.shape, 0.01, 2)
    )
    pixels[50:53, 30:33] = np.nan
    header = wcs.to_header()
    header.update({"BMAJ": 2.355 * WIDTHS[0] / 3600, "BMIN": 2.355 * WIDTHS[1] / 3600, "BPA": 0.0} | cards)
    return fits.PrimaryHDU(pixels, header)


def fluxes(result, places, radius):
    table = chopnod_dask.photometry(result, places, radius=radius, annulus=(radius + 2, radius + 7))
    return np.array(table["flux"]), np.array(table["flux_error"])


@pytest.fixture(scope="module")
def alone():
    return reconstruct(frame_of(SKY))


@pytest.fixture(scope="module")
def both():
    return reconstruct(frame_of(SKY), unchopped=map_of(SKY))


@pytest.fixture
def files(tmp_path):
    frame_of(SKY).writeto(tmp_path / "frame.fits")
    map_of(SKY).writeto(tmp_path / "map.fits")
    return tmp_path / "frame.fits", tmp_path / "map.fits"


def test_the_beam_is_a_turned_gaussian_with_its_adjoint():
    beam, sky = MapBeam(2, (60.0, 30.0, 20.0)), np.zeros((128, 128))
    sky[62:66, 62:66] = 1
    seen, (y, x) = beam.apply(sky), 4 * np.indices((32, 32)) + 1.5 - 63.5
    assert seen.sum() == pytest.approx(1)
    moments = [np.sum(seen * each) for each in (x * x, y * y, x * y)]
    assert moments == pytest.approx([60 + 1.25, 30 + 1.25, 20], rel=0.03)
    sky, cells = noise((128, 128), 1), noise((32, 32), 1, 2)
    assert np.vdot(beam.apply(sky), cells) == pytest.approx(np.vdot(sky, beam.adjoint(cells)))


def test_the_terms_gradient_is_that_of_its_value_and_its_bounds_hold():
    weights = np.exp(noise((16, 16), 1, 4)).repeat(4, 0).repeat(4, 1)
    patch, kept = Patch(0, Box(32, 96, 32, 96), np.array([noise((64, 64), 1), weights])), np.zeros((128, 128))
    term = MapTerm(patch, MapBeam(2, (30.0, 30.0, 0.0)), kept, Box.of(kept.shape), 0.0)
    term.reweigh(TUNING.last_error)
    sky, step = noise(kept.shape, 1, 5), noise(kept.shape, 1, 6)

    def value(at):
        term.move_to((at, np.zeros((64, 64))))
        return term.value()

    def gradient(at):
        value(at)
        total = np.zeros_like(kept)
        term.add_gradient(total, Box.of(kept.shape))
        return total

    assert np.vdot(gradient(sky), step) == pytest.approx((value(sky + step) - value(sky - step)) / 2)

    term.add_bounds(bounds := Bounds.blank(kept))
    levels = [np.ones_like(each) for each in bounds.curvatures]
    for _ in range(10):
        product = gradient(synthesise(levels)) - gradient(np.zeros_like(kept))
        levels = [h / (d + 1e-30) for h, d in zip(analyse(product, LEVELS), bounds.curvatures, strict=True)]
        largest = max(each.max() for each in levels)
        levels = [each / largest for each in levels]
    assert 0.9 < largest < 1.001


@pytest.mark.filterwarnings("ignore::chopnod_dask.ChopNodWarning")
@pytest.mark.parametrize("given", [None, 0.01])
def test_the_output_warns_of_a_map_whose_error_plane_is_of_no_use(tmp_path, given):
    image = map_of(SKY, BUNIT="Jy/pixel")
    errors = fits.ImageHDU(np.ones(image.data.shape), fits.Header({"BUNIT": "K"}), "ERR")
    fits.HDUList([image, errors]).writeto(tmp_path / "map.fits")
    result = reconstruct(frame_of(SKY), unchopped=tmp_path / "map.fits", unchopped_noise=given, iterations=4)
    named = [each.file[-8:] for each in result.problems if each.code == "errors-ignored"]
    assert named == ([] if given else ["map.fits"])


def test_a_map_restores_what_the_throw_cannot_see_and_its_scale_is_found(alone, both):
    assert error(both.sky, SKY[INNER]) < error(alone.sky, SKY[INNER]) / 2
    header = both.header
    assert abs(header["CNMSCALE"] - 1 / GAIN) < 3 * header["CNMSCERR"] < 0.1 / GAIN
    assert ZERO < header["CNMZERO"] < ZERO + GAIN * np.quantile(SKY, 0.2)
    assert any("scale 0.3" in note and "±" in note for note in both.notes)
    assert not both.warnings
    np.testing.assert_array_equal(both.coverage, alone.coverage)


def test_errors_of_wide_apertures_shrink_and_hold_and_a_star_keeps_its_flux(alone, both):
    places = [(x, y) for x in (28, 56, 84) for y in (28, 56, 84)]
    truth = fluxes(SKY[INNER], places, 14)[0]
    (_, before), (flux, after) = (fluxes(each, places, 14) for each in (alone, both))
    assert np.median(after / before) < 0.8
    assert np.abs((flux - truth) / after).max() < 3
    star = [(STAR[0] - 32, STAR[1] - 32)]
    (truth, _), (first, spread), (second, _) = (fluxes(each, star, 5) for each in (SKY[INNER], alone, both))
    assert abs(second - truth) < abs(first - truth) + spread


def test_a_source_that_only_the_map_has_stays_out_with_a_warning(both):
    cold = stars(SHAPE, [(105, 70, 1.0)], 4)
    cold *= 20 / cold.max()
    with pytest.warns(ChopNodWarning, match="the map: matches the frames poorly"):
        result = reconstruct(frame_of(SKY), unchopped=map_of(SKY + cold))
    assert abs(np.sum((result.sky - both.sky)[cold[INNER] > 0.2])) < 0.05 * cold.sum()
    assert abs(result.header["CNMSCALE"] - 1 / GAIN) < 3 * result.header["CNMSCERR"]


def test_an_unrelated_map_is_not_used(alone):
    with pytest.warns(ChopNodWarning, match="the map: was not used, since its scale cannot be found"):
        result = reconstruct(frame_of(SKY), unchopped=map_of(CLOUD[::-1]))
    np.testing.assert_array_equal(result.sky, alone.sky)


def test_a_wrong_place_and_beam_are_mended():
    beam = {"unchopped_beam": 20 * u.arcsec, "unchopped_beam_minor": 17}
    with pytest.warns(ChopNodWarning, match=HASTY):
        result = reconstruct(frame_of(SKY), unchopped=map_of(SKY, moved=3, BMAJ=0), iterations=2, **beam)
    found = result.choices["unchopped_fit"]
    assert found["shift"] == pytest.approx([3, 0], abs=0.4)
    assert found["beam_fwhm"] == pytest.approx(2.355 * np.prod(WIDTHS) ** 0.5, rel=0.08)


@pytest.mark.parametrize(("unit", "factor"), [("MJy/sr", 42545.2), ("mJy/pixel", 9000), ("K", None)])
def test_units_are_converted_to_equal_surface_brightness(unit, factor, tmp_path):
    observation, image = (
        observe_arrays([frame_of(SKY)], ReadOptions()),
        array_image(map_of(SKY, BUNIT=unit), "m"),
    )
    found = load_unchopped(observation, Settings(unchopped=tmp_path), tmp_path, image).conversion
    assert found == (factor and pytest.approx(1 / factor, rel=1e-4))


def test_zeros_that_pad_a_map_are_holes(tmp_path):
    observation, sampled = observe_arrays([frame_of(SKY)], ReadOptions()), []
    for padding in 0, np.nan:
        made = map_of(SKY)
        made.data[:, :35] = padding
        loaded = load_unchopped(observation, Settings(unchopped=tmp_path), tmp_path, array_image(made, "m"))
        sampled.append(loaded.sample(*np.mgrid[0:112:4, 0:112:4].astype(float), 1.0)[0])
    assert np.isnan(sampled[0]).any()
    np.testing.assert_array_equal(*sampled)


def test_a_given_scale_and_zero_give_the_true_level():
    unit, factor = "Jy/beam", 2 * np.pi * np.prod(WIDTHS)
    made = map_of(SKY + 50, BUNIT=unit)
    made.data *= factor
    given = {"unchopped_scale": 1 / GAIN, "unchopped_zero": ZERO * factor, "unchopped_noise": 0.01 * factor}
    result = reconstruct(frame_of(SKY), unchopped=made, **given)
    assert np.mean(result.sky - SKY[INNER]) == pytest.approx(50, abs=0.05)
    assert result.header["CNMZERO"] == pytest.approx(ZERO * factor)
    rows = [
        chopnod_dask.photometry(each, [(60, 50)], radius=9, annulus="none")[0]
        for each in (result, SKY[INNER] + 50)
    ]
    assert rows[0]["flux"] == pytest.approx(rows[1]["flux"], rel=0.003)


def test_a_source_off_the_frame_is_put_where_it_is(both):
    sky = SKY + stars(SHAPE, [(152, 80, 200.0)], 3)
    result = reconstruct(frame_of(sky), unchopped=map_of(sky))
    top, left = (np.array(result.margin.shape) - SHAPE) // 2 + (68, 145)
    added = (result.margin - both.margin)[top : top + 24, left : left + 20]
    assert added.sum() == pytest.approx(200, rel=0.1)
    assert ndimage.center_of_mass(added) == pytest.approx((12, 7), abs=1)


def test_a_mosaic_in_tiles_and_pieces_gives_the_pixels_of_the_whole(monkeypatch):
    frames = [frame_of(SKY, np.s_[40:136, 24:104]), frame_of(SKY, np.s_[40:136, 72:152], (-7, 9))]
    options = {"unchopped": map_of(SKY), "iterations": 6, "dtype": "float64"}
    with pytest.warns(ChopNodWarning, match=HASTY):
        whole = reconstruct(frames, **options)
        monkeypatch.setattr("chopnod_dask.methods.joint.unchopped.build._PIECE", 192)
        tiled = reconstruct(frames, tile=160, **options)
    assert "CNMSCALE" in whole.header
    assert off(tiled.sky, whole.sky) < 1e-3


def test_tiles_overlap_enough_for_a_wide_beam():
    sky = np.exp(ndimage.gaussian_filter(noise((72, 900), 30, 3), 12))
    made = fits.PrimaryHDU(ndimage.gaussian_filter(sky, 20), sky_wcs(sky.shape).to_header())
    options = {
        "unchopped": made,
        "unchopped_beam": 47,
        "unchopped_scale": 1,
        "iterations": 4,
        "dtype": "float64",
    }
    frame = frame_of(sky, np.s_[24:-24, 24:-24])
    with pytest.warns(ChopNodWarning, match=HASTY):
        whole, tiled = (reconstruct(frame, tile=tile, **options).sky for tile in (None, 544))
    assert off(tiled, whole) < 1e-9


def test_the_command_writes_a_valid_file_with_errors_that_photometry_reads(chopnod, files, fitsverify, both):
    output = files[0].with_name("sky.fits")
    status, said, _ = chopnod("reconstruct", files[0], "--unchopped", files[1], "--errors", 2, "-o", output)
    assert status == 0 and "map.fits: scale 0.3" in said
    fitsverify(output)
    with fits.open(output) as hdus:
        np.testing.assert_array_equal(hdus["SKY"].data, both.sky)
        assert hdus["MAPRESID"].shape == hdus["MAPNOISE"].shape == hdus["MARGIN"].shape
        assert 0.2 < np.nanstd(hdus["MAPRESID"].data * 4 / hdus["MAPNOISE"].data) < 2
        assert 0 < np.median(hdus["ERROR"].data) < 0.1
        assert f"--unchopped={files[1]}" in json.loads(dict(hdus["PARAMETERS"].data)["command"])
    np.testing.assert_allclose(fluxes(output, [(50, 50)], 14), fluxes(both, [(50, 50)], 14), rtol=1e-4)


def test_a_checkpoint_resumes_only_with_the_same_map(files, both):
    frame, path = files
    output = frame.with_name("sky.fits")

    def stop(progress):
        if progress.done:
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(Terminated), signals_raised():
        reconstruct_files(frame, output, unchopped=path, progress=stop)
    before = path.stat()
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns + 10**10))
    with pytest.raises(InputError, match="checkpoint"):
        reconstruct_files(frame, output, unchopped=path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert reconstruct_files(frame, output, unchopped=path).resumed_at
    np.testing.assert_array_equal(fits.getdata(output), both.sky)


def test_a_manifest_names_a_map_and_a_changed_one_is_noticed(files, both):
    folder = files[0].parent
    (folder / "fields.csv").write_text("file,unchopped\nframe.fits,map.fits\n")
    assert chopnod_dask.survey(folder / "fields.csv", folder / "out")["done"] == 1
    np.testing.assert_array_equal(fits.getdata(folder / "out" / "frame_sky.fits"), both.sky)
    map_of(SKY, BMAJ=0).writeto(files[1], overwrite=True)
    with pytest.warns(ChopNodWarning):
        assert chopnod_dask.survey(folder / "fields.csv", folder / "out", overwrite=True)["failed"] == 1


@pytest.mark.parametrize(
    ("cards", "flags", "message"),
    [
        ({"CRVAL1": 84.8}, [], "map.fits: misses the field"),
        ({"CRVAL1": 263.8, "CRVAL2": 5.4}, [], "map.fits: misses the field"),
        ({"CTYPE1": "", "CTYPE2": ""}, [], "map.fits: has no celestial WCS"),
        ({"BMAJ": 0}, [], "map.fits: its beam is unknown"),
        ({"BMAJ": 16, "BMIN": 13}, [], "map.fits: its beam is wider than the whole field"),
        ({}, ["--method", "cg"], "--unchopped does not apply to --method cg; it is for joint"),
        ({}, ["--unchopped-scale", "0"], "--unchopped-scale must be positive"),
        ({}, ["--unchopped-beam-minor", "3"], "--unchopped-beam-minor needs --unchopped-beam"),
    ],
)
def test_an_unusable_map_is_refused(chopnod, files, cards, flags, message):
    map_of(SKY, **cards).writeto(files[1], overwrite=True)
    output = files[0].with_name("sky.fits")
    status, _, errors = chopnod("reconstruct", files[0], "--unchopped", files[1], *flags, "-o", output)
    assert status == 2 and message in errors and not output.exists()


def test_frames_without_a_wcs_and_an_output_on_the_map_are_refused(files):
    with pytest.raises(InputError, match="frame 1: has no celestial WCS, by which to place the map"):
        reconstruct(frame_of(SKY).data, THROW, unchopped=map_of(SKY))
    with pytest.raises(InputError, match="input"):
        reconstruct_files(*files, unchopped=files[1], overwrite=True)
