"""Frames that do not belong in one sky are refused, and those that do come out right."""

import gzip

import nights
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, Cutout2D
from scenes import THROWS, chopped, clouds, frames_of, noise, photometry, sky_wcs, stars, write_frame

from chopnod_dask import InputError, inspect, reconstruct
from chopnod_dask.frames.observation import load_observation, observe_arrays
from chopnod_dask.io.bands import band_groups, band_of
from chopnod_dask.io.headers import Keywords
from chopnod_dask.options.reading import ReadOptions

SHAPE, THROW = (110, 120), (13.0, 24.0)
QUICK = {"method": "cg", "iterations": 2}


def frame(seed, flux=1000, y=55, throw=THROW, **cards):
    pixels = chopped(stars(SHAPE, [(60, y, flux)]), throw) + noise(SHAPE, 1, seed)
    return CCDData(
        pixels, unit=cards.pop("unit", "adu"), meta={"CHOPDX": throw[0], "CHOPDY": throw[1], **cards}
    )


def refusal(frames, **options):
    """The code with which the frames are refused; None if they are read."""
    try:
        observe_arrays(frames, ReadOptions(**options))
    except InputError as error:
        return error.problem.code
    return None


@pytest.mark.parametrize(
    ("first", "second", "differ"),
    [
        ({"FILTER": "31.5um"}, {"FILTER": "37.1um"}, True),
        ({"WAVELNTH": 19.7}, {"WAVELNTH": "25.3"}, True),
        ({"ESO INS FILT1 NAME": "PAH1"}, {"ESO INS FILT1 NAME": "SIC"}, True),
        *(({key: 10.0}, {key: 20.0}, True) for key in ("WVLNGTH", "LAMREF", "WAVECENT", "LAMBDA")),
        ({"WAVELNTH": 10.0}, {"FILTER": "20um"}, True),
        ({"FILTER": "I112B21", "WAVELENG": 112000}, {"FILTER": "I116B9", "WAVELENG": 112000}, True),
        ({"FILTER": 3}, {"FILTER": 4}, True),
        ({"FILTER": "N"}, {"FILTNAME": "Q"}, True),
        ({"FILTER": "N"}, {"WAVELNTH": 20.0}, True),
        ({"FILTER": "N"}, {"WAVELNTH": 10.5, "FILTNAME": "N"}, False),
        ({"WAVELNTH": 19.7, "FILTER": "n"}, {"WAVELNTH": 19.712, "FILTER": "N "}, False),
        ({"INSTRUME": "FORCAST", "FILTER": "37.144"}, {"FILTER": "37.1um"}, False),
        ({"FILTER": "N"}, {}, False),
        ({"DETCHAN": "LW", "SPECTEL1": "FOR_F111"}, {"DETCHAN": "LW", "SPECTEL1": "FOR_F197"}, False),
    ],
)
def test_different_bands_are_refused(first, second, differ):
    assert len(band_groups([Keywords(first), Keywords(second)])) == 1 + differ
    frames = [frame(1, **first), frame(2, **second)]
    assert (refusal(frames) == "mixed-bands") == differ
    assert refusal(frames, mix_bands=True) is None


def test_a_frame_of_unknown_band_joins_none_of_several():
    headers = [Keywords(cards) for cards in ({}, {"WAVELNTH": 10}, {"WAVELNTH": 20}, {"FILTER": "10um"})]
    assert band_groups(headers) == [[0], [1, 3], [2]]


@pytest.mark.parametrize(
    ("cards", "name", "microns"),
    [
        ({"WAVELENG": (1.12, "mm")}, "", 1120),
        ({"WAVELNTH": (850, "[nm] of the filter")}, "", 0.85),
        ({"LAMBDA": (21.3, "Wavelength in micrometres")}, "", 21.3),
        ({"WAVELEN": 1.3, "WAVEUNIT": "mm"}, "", 1300),
        ({"INSTRUME": "FORCAST", "FILTER": "37.144"}, "37.144", 37.144),
        ({"FILTER": "3"}, "3", np.nan),
        ({"WAVELEN": (10.5, "central wavelength, 5 mm stop")}, "", 10.5),
        ({"INSTRUME": "HAWC_PLUS", "FILTER": "-1,-1,-1,-1", "SPECTEL1": "HAW_D"}, "HAW_D", 154),
    ],
)
def test_a_wavelength_is_read_with_its_unit_and_kept_in_the_output(cards, name, microns):
    header = fits.Header()
    header.update(cards | {"CHOPDX": THROW[0], "CHOPDY": THROW[1]})
    output = observe_arrays([fits.PrimaryHDU(frame(1).data, header)], ReadOptions()).header
    for each in header, output:
        assert band_of(Keywords.of(each))[:2] == (name, pytest.approx(microns, nan_ok=True))


def test_counts_of_different_times_are_divided_on_request():
    frames = [frame(time, 100 * time, EXPTIME=time) for time in (10, 14)]
    assert refusal(frames) == "exposures-differ"
    observation = observe_arrays(frames, ReadOptions(per_second=True))
    assert observation.header["BUNIT"] == "adu/s"
    for each in observation.frames:
        assert photometry(each.read(each.box), 60, 55)[0] == pytest.approx(200, rel=0.02)
    assert refusal([frame(time, EXPTIME=time, unit="adu/s") for time in (10, 14)]) is None


def test_counts_of_different_coadds_are_refused():
    frames = [frame(count, 100 * count, EXPTIME=1, COADDS=count) for count in (10, 14)]
    assert [refusal(frames, per_second=each) for each in (None, True, False)] == ["exposures-differ"] * 2 + [
        None
    ]


def test_the_same_data_are_refused_in_another_unit():
    first = frame(1, unit="Jy")
    assert refusal([first, CCDData(1000 * first.data, unit="mJy", meta=first.meta)]) == "duplicate-frame"


def test_a_cutout_that_has_lost_its_unit_must_say_its_scale():
    cutout = Cutout2D(frame(1, unit="Jy"), (60, 55), 100, sky_wcs(SHAPE))
    with pytest.raises(InputError, match="lost its header"):
        inspect(cutout)
    assert inspect(cutout, halved=True)[0]["scale"] == 2


def test_frames_of_different_flux_scales_are_refused():
    with pytest.raises(InputError, match="times as bright"):
        reconstruct([frame(1, 1000), frame(2, 2000)])


@pytest.mark.parametrize(
    ("first", "second", "code"),
    [
        ({}, {"y": 75}, "pointings-differ"),
        ({}, {"y": 75, "throw": (-20.0, 9.0)}, "pointings-differ"),
        ({}, {"flux": 0}, "pointings-differ"),
        ({"OBJECT": "Vega"}, {"OBJECT": "Sirius"}, "pointings-differ"),
        ({"RA": "18:36:56.3", "DEC": "+38:47:01"}, {"RA": 101.28, "DEC": -16.7}, "pointings-differ"),
        ({"flux": 5, "RA": 10, "DEC": 10}, {"flux": 5, "RA": 10, "DEC": 10.003}, "pointings-differ"),
        ({"flux": 5, "ESO OBS NODPOS": 0}, {"flux": 5, "ESO OBS NODPOS": 1}, "pointings-differ"),
        ({"RA": 10, "DEC": 10}, {"RA": 10, "DEC": 10.003}, None),
        ({"OBJECT": "HD 1"}, {"OBJECT": "hd_1", "y": 63, "throw": (-20.0, 9.0)}, None),
        ({"flux": 5, "RA": -999, "DEC": -999}, {"flux": 5, "RA": 10, "DEC": 10}, None),
    ],
)
def test_other_pointings_are_not_stacked(first, second, code):
    frames = [frame(1, **first), frame(2, **second)]
    assert refusal(frames) == code
    assert refusal(frames, aligned=True) is None


@pytest.mark.parametrize("seed", range(3))
def test_one_cloudy_sky_under_different_throws_is_one_pointing(seed):
    observation = observe_arrays(frames_of(30 * clouds(SHAPE, seed, 2), THROWS), ReadOptions(throw=THROWS))
    assert not any(each.displacement for each in observation.frames)


@pytest.mark.parametrize("nod", ["parallel", None, (24, -13)])
def test_a_cosmic_ray_is_no_source_without_beams(nod):
    frames = [chopped(stars(SHAPE, [(45, 40, 150)]), THROW, nod) + noise(SHAPE, 1, k) for k in (1, 2)]
    frames[0][60:62, 70:73] += 800
    frames[1][30:32, 80:82] += 900
    observation = observe_arrays(frames, ReadOptions(throw=THROW, nod=[nod or "none"]))
    assert not [problem for problem in observation.problems if problem.gravity != "note"]


def test_either_positive_one_of_four_beams_may_be_alone_on_the_frame():
    pixels = stars(SHAPE, [(100, 25, 3000)]) + noise(SHAPE, 1)
    cards = {"CHOPDX": 59, "CHOPDY": 18, "NODDX": 18, "NODDY": -59}
    assert refusal([CCDData(pixels, unit="adu", meta=cards)]) is None


@pytest.mark.parametrize("dither", [18, 40])
def test_a_dither_of_a_filled_field_is_refused(dither):
    wide = chopped(300 * clouds((110, 170), 1, 2), THROW)
    frames = [wide[:, start : start + 120] + noise(SHAPE, 1, start) for start in (0, dither)]
    assert refusal(frames, throw=THROW) == "pointings-differ"


@pytest.mark.parametrize("nod", [None, (24, -13)])
def test_two_or_four_reversed_beams_are_refused(nod):
    pixels = chopped(stars(SHAPE, [(45, 40, 1000)]), THROW, nod) + noise(SHAPE, 1)
    options = {"throw": THROW, "nod": [nod or "none"]}
    assert [refusal([sign * pixels], **options) for sign in (1, -1)] == [None, "wrong-sign"]


def test_a_reversed_frame_of_a_filled_field_is_refused_beside_another():
    pixels = chopped(300 * clouds(SHAPE, 1, 2), THROW)
    frames = [pixels + noise(SHAPE, 1, 1), noise(SHAPE, 1, 2) - pixels]
    assert refusal(frames, throw=THROW, sign="usual") == "wrong-sign"


def test_real_undersampled_stars_under_different_throws_are_one_pointing(shared_data):
    sky = fits.getdata(shared_data / "skies" / "gc_2mass_j.fits")[200:480, 200:480].astype(float)
    draws = np.random.default_rng(0)
    for throws in draws.uniform(5, 27, (12, 2, 2)) * [[1, 1], [-1, 1]]:
        frames = [chopped(sky, throw)[28:-28, 28:-28] for throw in throws]
        observation = observe_arrays(frames, ReadOptions(throw=throws))
        assert not any(each.displacement for each in observation.frames)


def test_a_method_that_cannot_match_frames_refuses_a_small_dither():
    with pytest.raises(InputError, match="lie 7 px from"):
        reconstruct([frame(1), frame(2, y=62)], **QUICK)


def test_the_same_data_are_refused_under_any_name(tmp_path):
    path = write_frame(tmp_path / "a.fits", frame(1).data, THROW, **sky_wcs(SHAPE).to_header())
    (tmp_path / "b.fits.gz").write_bytes(gzip.compress(path.read_bytes()))
    corrected = write_frame(
        tmp_path / "c.fits", frame(1).data, THROW, **sky_wcs(SHAPE, (83.8, -5.4005)).to_header()
    )
    nods = nights.visir(tmp_path, nights.Night(nights.steady(1e5), "AB"))
    for paths in [path, path], [path, tmp_path / "b.fits.gz"], [path, corrected], [*nods, *nods]:
        with pytest.raises(InputError, match="twice"):
            load_observation(list(map(str, paths)), ReadOptions(), tmp_path)


def test_one_frame_among_several_can_be_turned_over():
    frames = [frame(1), frame(2).multiply(-1, handle_meta="first_found")]
    assert refusal(frames) == "wrong-sign"
    for each in observe_arrays(frames, ReadOptions(sign=[None, "reversed"])).frames:
        assert photometry(each.read(each.box), 60, 55)[0] == pytest.approx(2000, rel=0.02)


@pytest.mark.parametrize("order", ["ABBA", "ABAB", "ABBABAAB"])
@pytest.mark.parametrize("as_cube", [False, True])
def test_nods_alone_may_come_in_any_order(tmp_path, order, as_cube):
    images = [
        3e4 + stars(SHAPE, [(60, 70 if nod == "A" else 35, 3000)]) + noise(SHAPE, 3, k)
        for k, nod in enumerate(order)
    ]
    images = [np.array(images)] if as_cube else images
    paths = [str(write_frame(tmp_path / f"{k}.fits", image)) for k, image in enumerate(images)]
    for each in load_observation(paths, ReadOptions(exposures=True, nod="none"), tmp_path).frames:
        assert each.pattern.chop == pytest.approx((0, -35), abs=0.3)
        assert photometry(each.read(each.box), 60, 70)[0] == pytest.approx(3000, rel=0.05)


def test_exposures_of_different_times_are_not_subtracted():
    exposures = [frame(time, EXPTIME=time) for time in (10, 14)]
    assert refusal(exposures, exposures=True, nod="none") == "exposures-differ"


@pytest.mark.parametrize(
    ("unit", "asked"), [("Jy/pix", True), ("MJy/sr", True), ("W/m2", True), ("electron/s", False)]
)
def test_a_calibrated_frame_must_say_its_scale(unit, asked):
    frames = [CCDData(frame(1).data, unit=unit)]
    assert (refusal(frames) == "scale-unknown") == asked
    assert [inspect(frames, halved=halved)[0]["scale"] for halved in (True, False)] == [2, 1]
    assert inspect(frame(1, unit=unit))[0]["scale"] == 1


@pytest.mark.parametrize(("amplitude", "merged"), [(30, True), (60, False)])
def test_forcast_leaves_a_long_chop_unshifted(amplitude, merged):
    cards = nights.FORCAST | {"PRODTYPE": "merged", "CORMERGE": "HEADER", "CHPAMP1": amplitude, "SKY_ANGL": 0}
    image = CCDData(noise(SHAPE, 1), unit="adu/s", meta=cards)
    assert refusal([image]) == ("merged-product" if merged else None)


def test_a_gemini_stack_of_four_beams_holds_half():
    cards = nights.GEMINI | {"INSTRUME": "TReCS", "MISTACK": "done", "NODTHROW": 3.0, "NODPA": 123.0}
    (report,) = inspect(CCDData(noise(SHAPE, 1), unit="adu", meta=cards))
    assert (report["beams"], report["scale"]) == (4, 2)


def test_small_inputs_that_ask_for_huge_work_are_refused():
    with pytest.raises(InputError, match="far off its 64 × 64"):
        reconstruct(noise((64, 64), 1), (1400, 1400))
    frames = [CCDData(noise((64, 64), 1, k), unit="adu", wcs=sky_wcs((64, 64), arcsec=k)) for k in (1, 150)]
    assert refusal(frames, throw=(9, 4)) == "pixels-differ"
