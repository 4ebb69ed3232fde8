"""A survey keeps other nights' skies and the user's files, and shows no one more than its skies do."""

import csv
import json
import shutil
import stat
from pathlib import Path

import pytest
from astropy.io import fits
from scenes import chopped, noise, sky_wcs, stars, write_frame

from chopnod_dask.surveys import task

SHAPE = 40, 40


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def survey(chopnod):
    quick = "--method", "lavrentiev", "--iterations", 5
    return lambda source, *more: chopnod("survey", source, "-o", "out", *quick, *more)


def observe(name, flux, date=None, **cards):
    path = Path(f"{name}.fits")
    path.parent.mkdir(exist_ok=True)
    frame = chopped(stars(SHAPE, [(20, 20, flux)]), (9, 4)) + noise(SHAPE, 0.01)
    write_frame(path, frame, (9, 4), FLUX=flux, **cards, **({"DATE-OBS": date} if date else {}))


def listed():
    rows = csv.DictReader(Path("out/summary.csv").read_text().splitlines())
    return {row["field"]: fits.getval(f"out/{row['output']}", "FLUX") for row in rows}


def contents():
    return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


@pytest.mark.parametrize("first_night", ["kept", "archived"])
def test_a_second_night_with_the_same_names_is_refused_and_the_remedies_work(survey, first_night):
    observe("first/a", 100)
    observe("second/a", 300)
    survey("first")
    if first_night == "archived":
        shutil.rmtree("first")
    before = contents()
    status, _, complaint = survey("second")
    assert (status, "a_sky.fits: is the sky of other frames" in complaint, contents()) == (2, True, before)
    Path("second.csv").write_text("field,file\nlater,second/a.fits\n")
    survey("second.csv")
    assert listed() == {"a": 100, "later": 300}
    survey("second", "--overwrite")
    assert listed() == {"a": 300}


def test_nights_with_other_names_add_up_and_each_can_be_run_again(survey):
    for name, flux in ("first/a", 100), ("first/bad", 150), ("second/b", 300):
        observe(name, flux)
    survey("first")
    survey("second")
    assert listed() == {"a": 100, "bad": 150, "b": 300}
    Path("first/bad.fits").unlink()
    observe("first/a", 120)
    survey("first")
    assert listed() == {"a": 120, "b": 300}


def test_a_folder_that_is_filled_anew_each_night_is_told_by_its_dates(survey):
    observe("incoming/a", 100, "2020-01-01T03:00:00")
    survey("incoming")
    observe("incoming/a", 110, "2020-01-01T03:00:00")
    assert survey("incoming")[0] == 0
    observe("incoming/a", 300, "2020-01-02T03:00:00")
    assert survey("incoming")[0] == 2
    Path("incoming/a.fits").rename("incoming/b.fits")
    survey("incoming")
    assert listed() == {"a": 110, "b": 300}


def pointed(ra):
    return dict(sky_wcs(SHAPE, centre=(ra, -5.4)).to_header())


@pytest.mark.parametrize(
    ("first", "corrected", "second"),
    [
        ({"OBJECT": "HH 288"}, {"OBJECT": "hh288"}, {"OBJECT": "M17"}),
        ({"WAVELNTH": 19.7}, {"WAVELNTH": 19.71}, {"WAVELNTH": 37.1}),
        (pointed(83.8), pointed(83.8005), pointed(83.81)),
    ],
    ids=["object", "band", "pointing"],
)
@pytest.mark.parametrize("date", [None, "2020-01-01"])
def test_another_target_under_an_old_file_name_replaces_no_sky(survey, first, corrected, second, date):
    observe("incoming/a", 100, date, **first)
    survey("incoming")
    observe("incoming/a", 110, date, **corrected)
    assert survey("incoming")[0] == 0
    observe("incoming/a", 300, date, **second)
    assert (survey("incoming")[0], listed()) == (2, {"a": 110})
    survey("incoming", "--overwrite")
    assert listed() == {"a": 300}


def test_a_sky_whose_record_names_no_frames_is_told_by_its_own_date(survey):
    observe("incoming/a", 100, "2020-01-01T03:00:00")
    survey("incoming")
    record = Path("out/.chopnod/records/a.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"identity": None}))
    observe("incoming/a", 300, "2020-01-02T03:00:00")
    assert (survey("incoming")[0], listed()) == (2, {"a": 100})


def test_new_objects_under_old_file_names_add_up_but_regrouped_frames_do_not(survey):
    for flux in 100, 300:
        observe("incoming/a", flux)
        survey("incoming", "--group-by", "FLUX")
    assert listed() == {"100": 100, "300": 300}
    survey("incoming")
    assert listed() == {"100": 100, "a": 300}


def test_a_survey_goes_on_with_moved_changed_and_added_inputs(survey):
    observe("night/a", 100)
    observe("night/b", 200)
    survey("night")
    made = Path("out/a_sky.fits").stat().st_mtime_ns
    shutil.copytree("night", "moved", copy_function=shutil.copyfile)
    shutil.rmtree("night")
    observe("moved/b", 220)
    observe("moved/c", 300)
    assert survey("moved")[0] == 0
    assert (listed(), Path("out/a_sky.fits").stat().st_mtime_ns) == ({"a": 100, "b": 220, "c": 300}, made)


def test_a_users_catalogues_stay_where_they_are(survey):
    observe("night/a", 100)
    Path("out").mkdir()
    own = {Path(f"out/{name}-catalogue.ecsv"): name.encode() for name in ("survey", "outdated")}
    for path, text in own.items():
        path.write_bytes(text)
    assert "not of these skies" not in survey("night")[1]
    assert survey("night", "--catalogue", "--radius", 4)[0] == 2
    assert contents().items() >= own.items()
    Path("out/survey-catalogue.ecsv").unlink()
    survey("night", "--catalogue", "--radius", 4)
    observe("night/a", 120)
    assert "outdated-catalogue-2.ecsv" in survey("night")[1]
    assert Path("out/outdated-catalogue.ecsv").read_text() == "outdated"


@pytest.mark.parametrize("name", ["summary.csv", "report.html", "survey-catalogue.ecsv"])
@pytest.mark.parametrize("digests", ["kept", "not kept, as by release 0.4"])
def test_edits_of_the_surveys_files_outlive_later_runs(survey, name, digests):
    observe("night/a", 100)
    survey("night", "--catalogue", "--radius", 4)
    if digests != "kept":
        Path("out/.chopnod/own-files.json").unlink()
    edited = Path("out", name).read_bytes() + b"# my remark\n"
    Path("out", name).write_bytes(edited)
    observe("night/a", 120)
    assert survey("night", "--catalogue", "--radius", 4)[0] == 0
    assert edited in contents().values()
    names = contents().keys()
    survey("night")
    assert contents().keys() == names


def test_files_with_pixels_are_as_private_as_the_sky(survey, monkeypatch):
    def mode(path):
        return stat.S_IMODE(path.stat().st_mode)

    def noting_the_folder(job, *more):
        modes.append(mode(job.output.parent))
        return run_job(job, *more)

    modes, run_job = [], task.run_job
    monkeypatch.setattr(task, "run_job", noting_the_folder)
    observe("night/a", 100)
    survey("night")
    Path("out/a_sky.fits").chmod(0o600)
    for more in (), ("--iterations", 6):
        survey("night", *more)
        record = Path("out/.chopnod/records/a.json")
        sheet = Path("out/.chopnod/pictures", json.loads(record.read_text())["sheet"])
        assert {mode(path) for path in (Path("out/a_sky.fits"), Path("out/report.html"), record, sheet)} == {
            0o600
        }
    assert modes == [0o700, 0o700]
