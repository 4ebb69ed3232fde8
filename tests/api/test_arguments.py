"""The library checks what it is given as the command does, and takes Astropy's objects."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance
from scenes import clouds, frames_of, off, sky_of, sky_wcs, write_frame, write_frames

import chopnod_dask
from chopnod_dask import ChopNodWarning, InputError, inspect, reconstruct, reconstruct_files, simulate
from chopnod_dask.api.keywords import in_keywords

FRAME = frames_of(clouds((40, 50)), [(9, 4)])[0].astype("f4")
CARDS = {"CHOPDX": 9, "CHOPDY": 4}
QUICK = {"method": "cg", "iterations": 3}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"halved": "no"}, "`halved` must be True or False, not 'no'"),
        ({"aligned": 2}, "`aligned` must be True or False"),
        ({"iterations": True}, "`iterations` must be a number"),
        ({"iterations": "3"}, "`iterations` must be a number"),
        ({"cg_steps": 9}, "`cg_steps` must be at most 4"),
        ({"noise": np.nan}, "`noise` must be a finite number"),
        ({"noise": 2 * u.mJy}, "`noise` can be a Quantity only where"),
        ({"iterations": 3 * u.s}, "`iterations` must be a plain number"),
        ({"combine": ["mean"]}, "`combine` must be a string"),
        ({"grid": 3}, "`grid` must be the name of a file"),
        ({"scratch": "s3://bucket/work"}, "s3://bucket/work: is an address"),
        ({"nod": (1, 2, 3)}, "`nod` must be pairs"),
        ({"nod": (3, 4) * u.arcsec}, "`nod` must be in pix.*use `nod_arcsec`"),
        ({"tau": 0.1}, '`tau` does not apply to `method="cg"`'),
        ({"progress": True}, "`progress` must be a function"),
        ({"client": "tcp://127.0.0.1:8786"}, "`client` must be a distributed.Client"),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_a_wrong_value_is_refused_by_its_keyword(options, message):
    with pytest.raises(InputError, match=message):
        reconstruct(FRAME, (9, 4), **QUICK | options)


def test_no_word_overwrites_a_file(tmp_path):
    first, second = write_frames(tmp_path)
    with pytest.raises(InputError, match="`overwrite` must be True or False"):
        reconstruct_files(first, second, overwrite="no")
    with pytest.raises(InputError, match="pass `overwrite=True`"):
        reconstruct_files(first, second)
    with pytest.raises(InputError, match="`frames` must be the name of a file"):
        reconstruct_files(FRAME, tmp_path / "sky.fits")


def test_only_flags_become_keywords():
    message = "a--tile.fits, --tile.fits: give --throw DX,DY or --nod none, --no-halved or --workers"
    expected = 'a--tile.fits, --tile.fits: give `throw=(dx, dy)` or `nod="none"`, `halved=False` or --workers'
    assert in_keywords(message) == expected


def test_numpys_numbers_and_switches_count_as_pythons():
    given = {"halved": np.True_, "iterations": np.int8(3), "errors": False, "dtype": np.dtype("f4")}
    assert off(sky_of(FRAME, np.array([9, 4]), method="cg", **given), 2 * sky_of(FRAME, (9, 4), **QUICK)) == 0


def test_quantities_are_converted():
    ccd = CCDData(FRAME, wcs=sky_wcs(FRAME.shape, arcsec=0.5), unit="Jy/pix", meta=CARDS)
    assert inspect(ccd, throw_arcsec=(0.1 * u.arcmin, np.pi / 2 * u.rad))[0]["throw"] == [-12, 0]
    assert [each["throw"] for each in inspect([ccd, ccd], throw=[[9, 4], [3, 2]] * u.pix)] == [[9, 4], [3, 2]]
    plain, converted = (reconstruct(ccd, (9, 4), noise=noise, **QUICK) for noise in (0.02, 20 * u.mJy))
    assert converted.chi2 == pytest.approx(plain.chi2)
    with pytest.raises(InputError, match="`noise` must be in a unit like the image's"):
        reconstruct(ccd, (9, 4), noise=2 * u.K, **QUICK)
    frame = simulate(np.zeros((90, 90)) * u.Jy, (9, 4), sigma1=500 * u.mJy).frames[0]
    assert frame.std() == pytest.approx(1, rel=0.03)


def test_an_uncertainty_keeps_its_own_unit_and_a_weight_of_zero_is_no_data():
    weights = np.full(FRAME.shape, 1 / 20**2)
    weights[:9, :9] = 0
    ccd = CCDData(FRAME, InverseVariance(weights, unit="1/mJy2"), unit="Jy", meta=CARDS)
    result = reconstruct(ccd, **QUICK)
    expected = reconstruct(np.where(weights, FRAME, np.nan), (9, 4), noise=0.02, **QUICK)
    assert off(result.sky, expected.sky) == 0
    assert result.chi2 == pytest.approx(expected.chi2)


@pytest.mark.parametrize("opening", [{}, {"do_not_scale_image_data": True}])
@pytest.mark.parametrize("scaling", [{"BSCALE": 0.001, "BZERO": 2.0}, {"BSCALE": 1, "BZERO": 32768}])
def test_hdus_give_what_their_file_gives(tmp_path, scaling, opening):
    counts = (1000 * FRAME).astype("i2")
    counts[:9, :9] = -32768
    image, mask = fits.ImageHDU(counts, name="SCI"), fits.ImageHDU(np.tri(40, 50, -25, "u1"), name="DQ")
    image.header.update(scaling | CARDS | {"BLANK": -32768})
    fits.HDUList([fits.PrimaryHDU(), image, mask]).writeto(path := tmp_path / "a.fits")
    physical = np.where(counts == -32768, np.nan, counts * float(scaling["BSCALE"]) + scaling["BZERO"])
    with fits.open(path, **opening) as hdus:
        assert off(sky_of(hdus[1], **QUICK), sky_of(physical, (9, 4), **QUICK)) < 1e-5
        assert off(sky_of(hdus, hdu=("SCI", 1), **QUICK), sky_of(path, **QUICK)) < 1e-5
        with pytest.raises(InputError, match="frame 1: holds no image"):
            inspect(hdus[0])


def test_the_hdu_of_a_closed_file_is_refused(tmp_path):
    with fits.open(write_frame(tmp_path / "a.fits", FRAME, (9, 4))) as hdus:
        hdu = hdus[0]
    with pytest.raises(InputError, match="is its file closed"):
        inspect(hdu)


def test_inspect_takes_frames_of_different_fields(tmp_path, chopnod):
    images = {"Jy": FRAME, "K": FRAME[:30]}
    files = [
        write_frame(tmp_path / f"{unit}.fits", image, (9, 4), BUNIT=unit) for unit, image in images.items()
    ]
    from_files, from_arrays = inspect(files), inspect([CCDData.read(file) for file in files])
    assert [report["name"] for report in from_arrays] == ["frame 1", "frame 2"]
    for reports in from_files, from_arrays:
        assert [(report["unit"], report["shape"]) for report in reports] == [
            ("Jy", [40, 50]),
            ("K", [30, 50]),
        ]


def test_a_survey_reports_its_failures_and_resumes(tmp_path):
    (night := tmp_path / "night").mkdir()
    frames, news = write_frames(night), []
    write_frame(night / "blank.fits", np.zeros((30, 30)))
    with pytest.warns(ChopNodWarning, match=r"blank failed: .*needs a throw of its own") as issued:
        status = chopnod_dask.survey(night, tmp_path / "skies", progress=news.append, **QUICK)
    assert issued.pop(ChopNodWarning).message.problem.code == status["problems"]["blank"][0]["code"]
    assert (status["done"], list(status["failures"])) == (2, ["blank"])
    assert news[-1] == {"done": 2, "failed": 1, "pending": 0}
    assert off(fits.getdata(tmp_path / "skies" / "f1_sky.fits"), sky_of(frames[1], **QUICK)) == 0
    news.clear()
    chopnod_dask.survey(night, tmp_path / "skies", progress=news.append, **QUICK)
    assert news[0] == {"done": 2, "failed": 0, "pending": 1}


def test_a_survey_runs_on_the_callers_client(client, tmp_path):
    write_frames(tmp_path)
    before = client.cluster.scheduler.n_tasks
    status = chopnod_dask.survey(tmp_path, tmp_path / "skies", group_by="NAXIS1", client=client, **QUICK)
    assert (status["done"], client.cluster.scheduler.n_tasks > before) == (1, True)
    assert fits.getval(tmp_path / "skies" / "70_sky.fits", "CNFRAMES") == 2
