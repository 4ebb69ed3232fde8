import warnings
from unittest import mock

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.wcs import WCS
from scenes import sky_wcs, stars
from scipy import ndimage

from chopnod_dask import ChopNodWarning, InputError, plan, reconstruct, simulate
from chopnod_dask.options.planning import PlanOptions

SHAPE, PLACE = (81, 81), (83.8, -5.4)
NORTH_UP = sky_wcs(SHAPE)
Y, X = np.indices(SHAPE) - 40
STAR = stars(SHAPE, [(40, 40, 100)], 1.0)
FILAMENT = 1 + STAR + 2 * np.exp(-(((X - 4) / 3) ** 2))
"""It runs from north to south, so a throw along it cannot see it."""


def sky(pixels, wcs=NORTH_UP):
    return CCDData(pixels, wcs=wcs, unit="MJy/sr")


def scored(pixels, throw, **options):
    return plan(sky(pixels), PLACE, throw_arcsec=throw, **{"radius_arcsec": 4, "noise": 0.02, **options})


@pytest.fixture(scope="module")
def ranking():
    """The map ends 18″ west of the target, and the annulus 10″."""
    fewer_trials = mock.patch("chopnod_dask.planning.search.ANGLES", range(0, 180, 60))
    with fewer_trials, pytest.warns(ChopNodWarning, match="put a beam off the map"):
        return scored(FILAMENT[:, :59], (6, 0), max_throw_arcsec=12, field_arcsec=30)


def test_the_best_throw_crosses_a_filament(ranking):
    (along,) = ranking[ranking["named"]]
    assert 30 <= ranking["position_angle"][0] <= 150
    assert ranking["error"][0] < along["error"] / 3
    assert list(ranking["rank"]) == list(range(1, len(ranking) + 1))
    assert (np.diff(ranking["error"].compressed()) >= 0).all()


def test_a_beam_off_the_map_is_unknown_and_ranks_last(ranking):
    unknown, west = ranking["error"].mask, np.abs(ranking["dx"])
    assert unknown[west > 10].all()
    assert not unknown[west < 8].any()
    assert unknown[-1]
    assert (
        list(unknown) == sorted(unknown) == list(ranking["flux_kept"].mask) == list(ranking["on_map"] < 0.98)
    )


def test_a_hole_in_a_beam_is_unknown_but_a_dead_pixel_is_not():
    holed = STAR.copy()
    holed[55, 40] = np.nan
    assert scored(holed, (15, 0))["flux_kept"][0] == pytest.approx(1, abs=0.01)
    holed[53:58, 38:43] = np.nan
    with pytest.raises(InputError, match="beams on the map"):
        scored(holed, (15, 0))


def test_the_forecast_is_the_error_of_a_reconstruction():
    """The plan is tried out as a user would, and the result is placed by its WCS."""
    throws = [(12, 0), (9, 80)]
    table = scored(FILAMENT, throws, field_arcsec=57, noise=0.05)
    frames = simulate(sky(FILAMENT), throw_arcsec=throws, sigma1=0.025).to_ccddata()
    # The forecast takes the noise as white and known.
    result = reconstruct(frames, background=0, noise=0.05)
    left, top = np.rint(40 - np.array(result.wcs.world_to_pixel(SkyCoord(*PLACE, unit="deg")))).astype(int)
    frame = slice(top, 81 - top), slice(left, 81 - left)
    wrong = ndimage.gaussian_filter(result.sky - FILAMENT[frame], 0.8)[np.hypot(X, Y)[frame] < 10]
    assert 0.5 < table["error"][0] / wrong.std() < 2
    assert table["error"].unit == result.to_ccddata().unit == "MJy/sr"
    assert list(table["rank"]) == [1, 1]


def test_the_error_grows_with_the_noise_and_is_in_any_unit():
    quiet, noisy, tiny = (
        scored(factor * (STAR + 1), (12, 30), noise=factor * noise)["error"][0] / factor
        for factor, noise in ((1, 0.02), (1, 0.2), (1e-25, 0.2))
    )
    assert noisy > 2 * quiet
    assert tiny == pytest.approx(noisy, rel=0.05)


def galactic():
    wcs, place = WCS(naxis=2), SkyCoord(*PLACE, unit="deg").galactic
    wcs.wcs.ctype, wcs.wcs.crval = ["GLON-TAN", "GLAT-TAN"], (place.l.deg, place.b.deg)
    wcs.wcs.crpix, wcs.wcs.cdelt = (43.3, 39.8), (0.9 / 3600, 1.1 / 3600)
    return wcs


@pytest.mark.parametrize(
    "wcs", [sky_wcs(SHAPE, angle=35), galactic()], ids=["turned", "galactic and mirrored"]
)
def test_angles_are_east_of_north_on_any_map(wcs):
    """A neighbour of 0.6 times the flux takes 0.3 of it, where a beam falls on it."""
    target = SkyCoord(*PLACE, unit="deg")
    own, other = (
        np.array(wcs.world_to_pixel(each))
        for each in (target, target.directional_offset_by(60 * u.deg, 17 * u.arcsec))
    )
    pixels = 3 + stars(SHAPE, [(*own, 100), (*other, 60)], 1.2)
    table = plan(sky(pixels, wcs), target, radius_arcsec=5, throw_arcsec=[(17, 60), (17, 120)])
    assert list(table["flux_kept"]) == pytest.approx([0.7, 1], abs=0.005)
    assert list(table["dx", "dy"][0]) == pytest.approx(other - own, abs=0.01)


def test_an_instrument_gives_the_frame_and_its_form():
    with pytest.warns(ChopNodWarning, match="runs west of north"):
        table = scored(STAR, (0.2 * u.arcmin, 30), instrument="visir", noise=2e4 * u.Jy / u.sr)
    assert list(table["form_throw", "form_angle"][0]) == [12, 330]
    assert table["form_angle"].description == "TEL.CHOP.POSANG"
    assert [table.meta[key] for key in ("PIXEL", "FIELD_EW", "NOISE")] == [0.0453, 38.958, 0.02]
    assert "visir_params.py" in table.meta["SOURCES"]


@pytest.mark.parametrize(
    ("pixels", "options", "doubt"),
    [
        (1 - STAR, {}, "no flux at the target"),
        (np.where(np.hypot(X, Y) < 1.5, np.nan, STAR + 1), {}, "18% of the target is missing"),
        (np.where(np.hypot(X, Y) > 6, 0, STAR), {}, "zeros in the best beams"),
        (STAR + 1, {"field_arcsec": 80}, "errors are those of a smaller frame"),
        (STAR + 1, {"radius_arcsec": 1.2}, "hardly resolve"),
    ],
)
def test_doubts_are_told(pixels, options, doubt):
    with pytest.warns(ChopNodWarning, match=doubt):
        scored(pixels, (15, 0), **{"field_arcsec": 30, **options})


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("map.fits", STAR + 1, NORTH_UP.to_header())
    fits.writeto("flat.fits", np.ones(SHAPE), NORTH_UP.to_header())
    fits.writeto("bare.fits", STAR)
    return tmp_path


def command(name="map.fits", target="83.8,-5.4", radius="4", output="plan.ecsv"):
    return "plan", name, "--target", target, "--radius-arcsec", radius, "-o", output


def test_the_command_writes_what_the_function_returns(chopnod, files):
    named = "--throw-arcsec", "15,210"
    status, out, errors = chopnod(*command(target="05:35:12,-05:24:00"), *named)
    assert (status, errors) == (0, "")
    assert "named: 15″ at 210°" in out
    written = Table.read("plan.ecsv")
    with warnings.catch_warnings(action="error", category=ChopNodWarning):
        returned = plan("map.fits", PLACE, radius_arcsec=4, throw_arcsec=(15, 210))
    assert written.meta == returned.meta
    assert written.meta["CNFORMAT"] == 1
    assert list(written[0]) == pytest.approx(list(returned[0]), rel=0.02)
    assert "the output exists" in chopnod(*command(), *named)[2]


@pytest.mark.parametrize(
    ("changes", "flags", "cause"),
    [
        ({"name": "bare.fits"}, "--max-throw-arcsec 9", "bare.fits: has no celestial WCS"),
        ({"name": "flat.fits"}, "--max-throw-arcsec 9", "flat.fits: is flat"),
        ({"target": "263.8,5.4"}, "--max-throw-arcsec 9", "is off the map"),
        ({"target": "5.587,-5.4"}, "--max-throw-arcsec 9", "whose middle is at 83.80000,-5.40000"),
        ({"target": "M42,0"}, "--max-throw-arcsec 9", "--target"),
        ({"radius": "0.3"}, "--max-throw-arcsec 9", "too coarse for a radius"),
        ({"radius": "-1"}, "--max-throw-arcsec 9", "must be positive"),
        ({"radius": "12"}, "--instrument trecs", "the field is only 21.6″"),
        ({"output": "plan.csv"}, "--max-throw-arcsec 9", "must end in .ecsv"),
        ({}, "--max-throw-arcsec 9 --plot map.fits", "must end in .png"),
        ({}, "--max-throw-arcsec 3000 --field-arcsec 900", "past the limit"),
        ({}, "--throw-arcsec 45,0", "too few of the throws have their beams on the map"),
        ({}, "--max-throw-arcsec 900 --field-arcsec 9", "too small to plan for"),
        ({}, "--throw-arcsec 0,0", "a length above 0"),
        ({}, "--throw-arcsec 9,0 --throws 2", "sets of one size"),
        ({}, "", "give --max-throw-arcsec"),
        ({}, "--instrument CanariCam", "no source for CanariCam's longest throw"),
        ({}, "--instrument T-ReCS --max-throw-arcsec 20", "can throw only 15"),
        ({}, "--instrument MIRI", "must be one of FORCAST"),
    ],
)
def test_bad_input_is_refused(chopnod, files, changes, flags, cause):
    status, _, errors = chopnod(*command(**changes), *flags.split())
    assert status == 2
    assert cause in errors
    assert len(list(files.iterdir())) == 3


def test_forcasts_throws_stay_sharp_unless_the_user_asks_for_more():
    assert PlanOptions(radius_arcsec=5, instrument="FORCAST").longest == 90
    assert PlanOptions(radius_arcsec=5, instrument="FORCAST", max_throw_arcsec=300).longest == 300
    wide = sky_wcs(SHAPE)
    wide.wcs.cdelt = 8 * wide.wcs.cdelt
    options = {"radius_arcsec": 32, "noise": 0.02, "instrument": "FORCAST", "pixel_arcsec": 8}
    one_trial = mock.patch("chopnod_dask.planning.run.trial_lengths", return_value=[])
    with one_trial, pytest.warns(ChopNodWarning) as caught:
        plan(sky(STAR, wide), PLACE, throw_arcsec=(120, 0), **options)
    assert [str(each.message)[:20] for each in caught] == ["coma blurs FORCAST's"]
