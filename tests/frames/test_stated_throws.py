"""Frames without negative beams, throws that the pixels cannot confirm, and a survey's fallbacks."""

import json
import pickle

import numpy as np
import pytest
from astropy.io import fits
from nights import FORCAST
from scenes import chopped, clouds, noise, sky_wcs, stars, write_frame

from chopnod_dask import InputError, inspect, reconstruct
from chopnod_dask.core.beams import NO_THROW, Beam, BeamPattern
from chopnod_dask.core.limits import pattern_fault
from chopnod_dask.execution.runner import Runner
from chopnod_dask.frames.observation import load_observation
from chopnod_dask.frames.pattern import Fallback
from chopnod_dask.frames.throws.search import BeamSearch, Verdict
from chopnod_dask.options.reading import ReadOptions
from chopnod_dask.options.settings import Settings
from chopnod_dask.pipeline.job import Job, run_job
from chopnod_dask.surveys.manifest import cell_value

SHAPE, THROW = (150, 160), (33.0, -21.0)
LENT, NONE = Fallback(BeamPattern.parallel(THROW), "b.fits"), Fallback(NO_THROW, "the survey")


def sky(flux):
    return stars(SHAPE, [(80, 70, flux)], 2)


def test_one_beam_is_a_pattern_like_any_other():
    assert NO_THROW.beams == (Beam(0, 0, 1),)
    assert NO_THROW.reach == (0, 0)
    assert not NO_THROW.has_throw and not NO_THROW.symmetric


def test_one_beam_is_told_from_a_throw_of_zero_on_another_process_too():
    one, zero, usual = pickle.loads(pickle.dumps([NO_THROW, BeamPattern((0.0, 0.0), None), LENT.pattern]))
    assert pattern_fault(one) is None
    assert "the throw is zero" in pattern_fault(zero)
    assert usual == LENT.pattern


@pytest.mark.parametrize(
    ("cards", "options"),
    [
        ({}, {"throw": "none"}),
        ({"CHOPDX": 9, "CHOPDY": 0}, {"throw": ["none"], "halved": True}),
        ({"CHOPDX": "none"}, {}),
        ({"INSTRUME": "FORCAST", "PRODTYPE": "merged", "SKYMODE": "C2NC2", "CHPAMP1": 200}, {}),
        ({"INSTRUME": "VISIR", "HIERARCH ESO PRO CATG": "IMG_OBS_COMBINED_DJ"}, {}),
    ],
)
def test_a_frame_without_beams_keeps_its_flux_scale(tmp_path, cards, options):
    path = write_frame(tmp_path / "a.fits", sky(3000) + noise(SHAPE, 1), **cards)
    (report,) = inspect(path, **options)
    assert (report["throw"], report["beams"], report["warnings"]) == (None, 1, [])
    (frame,) = load_observation([str(path)], ReadOptions(**options), tmp_path).frames
    assert frame.pattern == NO_THROW
    assert np.array_equal(frame.read(frame.box), fits.getdata(path))


@pytest.mark.parametrize(
    ("cards", "options", "scale"),
    [
        (FORCAST | {"PRODTYPE": "stacked"}, {}, 0.5),
        (FORCAST | {"PRODTYPE": "calibrated"}, {}, 1),
        ({"INSTRUME": "VISIR", "HIERARCH ESO PRO CATG": "IMG_OBS_COMBINED_CNJ"}, {}, 2),
        ({}, {"halved": False}, 0.5),
        ({}, {"halved": False, "nod": "none"}, 1),
    ],
)
def test_a_beam_that_holds_both_nods_is_scaled_to_the_sky(tmp_path, cards, options, scale):
    path = write_frame(tmp_path / "a.fits", sky(3000) + noise(SHAPE, 1), **cards)
    (report,) = inspect(path, throw="none", **options)
    assert (report["scale"], report["warnings"]) == (scale, [])


def test_none_as_a_flag_and_in_a_manifest(tmp_path, chopnod):
    path = write_frame(tmp_path / "a.fits", sky(3000) + noise(SHAPE, 1))
    status, _, errors = chopnod("inspect", path)
    assert status == 2 and "--throw none" in errors
    assert "throw none" in chopnod("inspect", path, "--throw", "none")[1]
    assert cell_value("throw", "None", None, tmp_path) == "none"
    with pytest.raises(InputError, match="throw is zero"):
        inspect(path, throw=(0, 0), nod="none")
    with pytest.raises(InputError, match='use `method="joint"`'):
        reconstruct(path, "none", method="cg")


def test_a_frame_without_beams_can_be_turned_onto_a_mosaic(tmp_path):
    paths = [
        str(
            write_frame(
                tmp_path / f"{angle}.fits", noise(SHAPE, 1), **sky_wcs(SHAPE, angle=angle).to_header()
            )
        )
        for angle in (0, 30)
    ]
    frames = load_observation(paths, ReadOptions(throw=[THROW, "none"]), tmp_path).frames
    assert [frame.pattern.has_throw for frame in frames] == [True, False]


@pytest.mark.parametrize(
    ("frame", "confirmed", "warned"),
    [(chopped(sky(3000), THROW), True, False), (0, False, False), (sky(3000), False, True)],
)
def test_a_stated_throw_is_checked(tmp_path, chopnod, frame, confirmed, warned):
    path = write_frame(tmp_path / "a.fits", frame + noise(SHAPE, 1))
    (report,) = inspect(path, throw=THROW)
    assert report["confirmed"] == confirmed != any("unconfirmed" in note for note in report["notes"])
    assert ["unconfirmed" in warning for warning in report["warnings"]] == [True] * warned
    assert ("unconfirmed" in chopnod("inspect", path, "--throw=33,-21")[1]) != confirmed


@pytest.mark.parametrize("frame", [sky(3000), chopped(sky(3000), (21, 33))])
def test_a_headers_throw_that_the_pixels_rule_out_is_refused(tmp_path, frame):
    with pytest.raises(InputError) as refusal:
        inspect(write_frame(tmp_path / "a.fits", frame + noise(SHAPE, 1), THROW))
    assert refusal.value.problem.code == "throw-contradicted"


@pytest.mark.parametrize(
    ("cards", "scale"), [({"BUNIT": "adu"}, 0.5), ({"INSTRUME": "FORCAST", "BUNIT": "Jy/pix"}, 1)]
)
def test_a_frame_whose_throw_is_not_found_keeps_its_scale_when_repeated(tmp_path, cards, scale):
    path = str(write_frame(tmp_path / "a.fits", noise(SHAPE, 1), **cards))
    first = load_observation([path], ReadOptions(), tmp_path, (NONE,))
    again = load_observation([path], first.options, tmp_path)
    assert first.frames[0].scale == again.frames[0].scale == scale


def objection(pixels, pattern):
    frame = BeamSearch(pixels)
    return frame.judge(pattern) is Verdict.CONTRADICTED if pattern.has_throw else frame.negative_source()


def test_objections():
    beams, alone, blank = (part + noise(SHAPE, 1) for part in (chopped(sky(3000), THROW), sky(3000), 0))
    assert [bool(objection(frame, LENT.pattern)) for frame in (beams, alone, blank)] == [False, True, False]
    assert [bool(objection(frame, NO_THROW)) for frame in (beams, alone, blank)] == [True, False, False]
    assert objection(beams, BeamPattern.parallel((21, 33)))
    cloudy = 100 * clouds(SHAPE, scale=15)
    assert objection(chopped(cloudy, THROW) + noise(SHAPE, 1), NO_THROW)
    assert not objection(cloudy + noise(SHAPE, 1), NO_THROW)
    assert not objection(alone, BeamPattern.parallel((200, 0))), "those beams would lie off the frame"


def test_a_frame_takes_the_first_fallback_that_fits(tmp_path):
    def report(pixels):
        path = write_frame(tmp_path / "a.fits", pixels + noise(SHAPE, 1))
        return load_observation([str(path)], ReadOptions(), tmp_path, (LENT, NONE)).reports[0].as_json()

    keys = "throw", "throw_from", "throw_borrowed", "throw_missing"
    assert [*map(report(0).get, keys)] == [list(THROW), "b.fits", True, False]
    assert [*map(report(sky(3000)).get, keys)] == [None, "the survey", False, True]
    assert report(chopped(sky(3000), (0, 40)))["throw_from"] == "the pixels"
    with pytest.raises(InputError, match="negative source near x, y = 30, 100"):
        report(sky(3000) - stars(SHAPE, [(30, 100, 700)], 2))


def test_the_output_names_a_borrowed_throw_and_can_be_repeated(tmp_path):
    path, output = write_frame(tmp_path / "a.fits", noise(SHAPE, 1)), tmp_path / "sky.fits"
    run_job(
        Job((str(path),), output, settings=Settings(method="cg", iterations=1), fallbacks=(LENT,)), Runner()
    )
    assert json.loads(fits.getdata(output, "INPUTS")["REPORT"][0])["throw_from"] == "b.fits"
    assert "--throw=33.0,-21.0" in dict(fits.getdata(output, "PARAMETERS").tolist())["command"]
