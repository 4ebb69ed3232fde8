import pickle

import dask.array as da
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.nddata import CCDData
from scenes import THROWS, clouds, frames_of, off, sky_of, sky_wcs

import chopnod_dask
from chopnod_dask import ChopNodWarning, InputError, reconstruct, simulate

FRAMES = frames_of(clouds((50, 60)), THROWS[:2])
QUICK = {"method": "cg", "iterations": 4}


def test_every_public_name_exists():
    assert all(getattr(chopnod_dask, name) for name in chopnod_dask.__all__)


def test_arrays_of_any_layout_are_left_unchanged():
    cube = np.asfortranarray(FRAMES).astype(">f8")
    cube.flags.writeable = False
    np.testing.assert_array_equal(sky_of(cube, THROWS[:2], **QUICK), sky_of(FRAMES, THROWS[:2], **QUICK))


def test_dask_arrays_give_dask_arrays_on_the_current_client(client, tmp_path):
    expected, lazy = sky_of(FRAMES, THROWS[:2], **QUICK), da.from_array(np.array(FRAMES), (1, 20, 25))
    assert off(sky_of(lazy, THROWS[:2], **QUICK).compute(scheduler="threads"), expected) == 0
    before = client.cluster.scheduler.n_tasks
    with client.as_current():
        sky = sky_of(lazy, THROWS[:2], tile=32, scratch=tmp_path, **QUICK)
    assert client.cluster.scheduler.n_tasks > before + 16
    assert isinstance(sky, da.Array)
    assert off(client.compute(sky).result(), expected) < 1e-6


def test_ccddata_goes_in_and_comes_out(tmp_path):
    wcs = sky_wcs((50, 60), angle=20)
    ccd = CCDData(FRAMES[0], wcs=wcs, unit="mJy", meta={"CHOPDX": 10, "CHOPDY": 3, "OBJECT": "M17"})
    sky = reconstruct(ccd, errors=2, **QUICK).to_ccddata()
    assert (sky.unit, sky.meta["OBJECT"], sky.uncertainty.array.shape) == (units.mJy, "M17", (50, 60))
    assert sky.wcs.pixel_to_world(3, 40).separation(wcs.pixel_to_world(3, 40)).arcsec < 1e-6
    sky.write(tmp_path / "sky.fits")
    np.testing.assert_array_equal(fits.getdata(tmp_path / "sky.fits"), sky_of(FRAMES[0], (10, 3), **QUICK))


def test_a_warning_carries_its_problem():
    with pytest.warns(ChopNodWarning) as issued:
        result = reconstruct(FRAMES, THROWS[3:], **QUICK)
    ours = [each for each in issued if each.category is ChopNodWarning]
    assert [str(each.message) for each in ours] == result.warnings
    assert {each.filename for each in ours} == {__file__}
    problems = [pickle.loads(pickle.dumps(each.message)).problem for each in ours]
    assert problems == [problem for problem in result.problems if problem.gravity != "note"]


def test_progress_and_warnings_reach_the_caller():
    news = []
    with pytest.warns(ChopNodWarning, match="the fit is poor"):
        reconstruct(FRAMES, THROWS[3:], progress=news.append, **QUICK)
    assert (news[0].done, news[-1].done, news[-1].total) == (0, 4, 4)


def test_simulation_is_seeded():
    first, again, other = (simulate(clouds((40, 40)), THROWS[:2], sigma1=0.1, seed=s) for s in (1, 1, 2))
    assert first.truth.shape == (26, 20)
    assert np.array_equal(first.frames, again.frames)
    assert not np.array_equal(first.frames, other.frames)


@pytest.mark.parametrize(
    ("frames", "options", "kind", "message"),
    [
        ([], {}, InputError, "no frames"),
        (FRAMES[0] * 1j, {}, InputError, "not real numbers"),
        ([FRAMES[0], "a.fits"], {}, InputError, "not some of each"),
        (FRAMES, {"iteration": 3}, TypeError, "no option 'iteration'"),
        (FRAMES, {"iterations": 2.5}, InputError, "whole number"),
        (FRAMES, {"method": "magic"}, InputError, "one of joint"),
    ],
)
def test_mistakes(frames, options, kind, message):
    with pytest.raises(kind, match=message):
        reconstruct(frames, (5, 3), **options)


def test_help_puts_working_files_beside_the_output_only_where_there_is_one():
    assert "beside the output" in " ".join(chopnod_dask.reconstruct_files.__doc__.split())
    assert "beside the output" not in " ".join(reconstruct.__doc__.split())


def test_a_misspelt_keyword_of_photometry_is_answered_with_the_right_one():
    with pytest.raises(TypeError, match=r"no option 'radus'.* radius,"):
        chopnod_dask.photometry(FRAMES[0], radus=3)
