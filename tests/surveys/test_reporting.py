"""What a survey tells of itself: the log, the report, the manifest of missing throws, and older releases."""

import base64
import csv
import io
import json
import logging
import re
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image
from scenes import chopped, noise, stars, write_frame

from chopnod_dask import __version__
from chopnod_dask.core import limits
from chopnod_dask.surveys import run, task
from chopnod_dask.version import is_older

SURVEY = ["survey", "night", "-o", "out", "--method", "lavrentiev", "--iterations", 5, "--tau", 0.125]
SHAPE = 56, 56


@pytest.fixture(autouse=True)
def night(tmp_path, monkeypatch):
    """Two fields with a throw, and two of noise alone without one, which the method needs."""
    monkeypatch.chdir(tmp_path)
    Path("night").mkdir()
    for name in "ab":
        frame = chopped(stars(SHAPE, [(20, 14, 100)]), (9, 4)) + noise(SHAPE, 0.01)
        write_frame(Path(f"night/{name}.fits"), frame, (9, 4))
    for seed, name in enumerate(["empty, 1", "empty2"]):
        write_frame(Path(f"night/{name}.fits"), noise(SHAPE, 1, seed))


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def stamps():
    return {path.name[:-9]: path.stat().st_mtime_ns for path in Path("out").glob("*_sky.fits")}


def fill_in(dx, dy):
    path = Path("out/missing-throws.csv")
    path.write_text(path.read_text().replace(",,,", f",{dx},{dy},"))
    return path.read_text()


def test_the_report_opens_with_counts_and_causes_and_shows_every_fields_data(chopnod):
    Path("night/text.fits").write_text("not FITS")
    assert "The throw is not known: 2 failed" in chopnod(*SURVEY)[1]
    opening, rows = Path("out/report.html").read_text().split('<table id="fields"')
    total, *parts = map(int, re.findall(r'data-kind="\w*"><b>(\d+)</b>', opening))
    assert (total, parts[0], sum(parts)) == (5, 3, 5)
    assert opening.count("Fill in dx and dy") == 1
    assert (
        '<a href="missing-throws.csv">missing-throws.csv</a>, and run the survey again. Write none under dx'
        in opening
    )
    assert (rows.count('alt="data"'), rows.count('alt="sky"')) == (4, 2)
    assert rows.count("9,4 px <small>from CHOPDX and CHOPDY") == 2
    jpeg = re.findall(r'alt="data" src="data:image/jpeg;base64,([^"]*)', rows)[-1]
    picture = np.asarray(Image.open(io.BytesIO(base64.b64decode(jpeg))))[::-1]
    assert picture[14, 20] > 230, "the star is bright, with the first row at the bottom"
    assert max(picture[18, 29], picture[10, 11]) < 40, "its negative beams are dark"
    done = table("out/summary.csv")[-1]
    assert (done["throw"], done["throw_from"], done["version"]) == (
        "9,4 px",
        "CHOPDX and CHOPDY",
        __version__,
    )


def test_causes_and_verdicts_owe_nothing_to_the_words_of_a_path(chopnod):
    folder = Path("night").rename("truncated_disc probably wrong")
    for name in "empty, 1", "empty2":
        write_frame(folder / f"{name}.fits", np.full(SHAPE, np.nan), (9, 4))
    write_frame(folder / "b.fits", noise(SHAPE, 1), (9, 4))
    said = chopnod("survey", folder, *SURVEY[2:])[1]
    assert ("A frame has no data: 2 failed" in said, "damaged" in said) == (True, False)
    status = json.loads(chopnod("status", "out", "--json")[1])
    assert [(each["code"], each["gravity"]) for each in status["problems"]["empty2"]] == [
        ("no-data", "error")
    ]
    assert (status["verdicts"]["b"], status["verdicts"]["empty2"]) == ("doubtful", "failed")


@pytest.mark.parametrize("again", [SURVEY, ["survey", "out/missing-throws.csv", "-o", "out"]])
def test_missing_throws_are_filled_in_and_run(chopnod, again):
    assert chopnod(*SURVEY)[0] == 1
    assert [row["field"] for row in table("out/missing-throws.csv")] == ["empty, 1", "empty2"]
    first, filled = stamps(), fill_in(-7.5, 3)
    status, said, _ = chopnod(*again)
    assert (status, len(table("out/summary.csv"))) == (0, 4)
    assert "4 done, 0 failed, 0 pending" in said
    inputs = fits.getdata("out/empty2_sky.fits", "INPUTS")
    assert {-7.5, 3} <= {value for value in inputs[0] if np.isscalar(value)}
    second = stamps()
    assert second.items() > first.items()
    Path("out/missing-throws.csv").unlink()
    assert chopnod(*SURVEY)[0] == 0
    assert stamps() == second, "the manifest held the command's options"
    assert Path("out/missing-throws.csv").read_text() == filled


def test_the_command_line_overrules_a_filled_throw_and_an_unneeded_list_goes(chopnod):
    chopnod(*SURVEY)
    blank = Path("out/missing-throws.csv").read_text()
    fill_in(-7.5, 3)
    assert chopnod(*SURVEY, "--throw", "9,4")[0] == 0
    assert {row["throw"] for row in table("out/summary.csv")} == {"9,4 px"}
    Path("out/missing-throws.csv").write_text(blank)
    chopnod(*SURVEY, "--throw", "9,4")
    assert not Path("out/missing-throws.csv").exists()


def test_the_log_keeps_the_traceback_of_an_unexpected_failure(chopnod, monkeypatch):
    def stumble(*_):
        return 1 / 0

    monkeypatch.setattr(task, "run_job", stumble)
    status, _, complaints = chopnod(*SURVEY)
    assert (status, "Traceback" in complaints) == (1, False)
    assert Path("out/chopnod.log").read_text().count("in stumble") == 4
    monkeypatch.setattr(run, "connect", lambda *_, **__: stumble())
    with pytest.raises(ZeroDivisionError):
        chopnod(*SURVEY)
    assert Path("out/chopnod.log").read_text().count("in stumble") == 5
    assert not logging.getLogger("chopnod_dask").handlers


def test_a_run_on_threads_whose_permit_is_removed_ends_with_a_message(chopnod, monkeypatch):
    def tidying(*arguments):
        for permit in Path("out/.chopnod/work").glob("*.permit"):
            permit.unlink()
        return run_job(*arguments)

    run_job = task.run_job
    monkeypatch.setattr(task, "run_job", tidying)
    status, _, complaints = chopnod(*SURVEY, "--threads", 1)
    assert (status, "leave the folder .chopnod alone" in complaints, stamps()) == (1, True, {})


def test_verbose_tells_each_step(chopnod):
    assert not re.search(r"\d\d:\d\d:\d\d", chopnod(*SURVEY)[2])
    assert re.search(r"(?m)^\d\d:\d\d:\d\d a done$", chopnod(*SURVEY, "--iterations", 6, "--verbose")[2])


def test_an_older_releases_fields_are_named_kept_and_redone_on_request(chopnod):
    words = [*SURVEY, "--throw", "9,4"]
    chopnod(*words)
    path = Path("out/.chopnod/records/a.json")
    record = json.loads(path.read_text()) | {"version": "0.1.0"}
    path.write_text(json.dumps({k: v for k, v in record.items() if not k.startswith(("throw", "data_"))}))
    Path("out/a_sky.fits").touch()
    first = stamps()
    assert "1 done by an older release (0.1.0): a" in chopnod(*words)[1]
    assert stamps() == first
    assert json.loads(chopnod("status", "out", "--json")[1])["older"] == {"a": "0.1.0"}
    assert "by release 0.1.0" in Path("out/report.html").read_text()
    assert chopnod(*words, "--redo-older")[0] == 0
    assert {name for name, stamp in stamps().items() if stamp != first[name]} == {"a"}
    assert "older" not in chopnod("status", "out")[1]
    assert (is_older(__version__), is_older("0.100.0")) == (False, __version__ >= "1")


def test_a_dry_run_keeps_the_limits(chopnod, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FRAMES", 1)
    write_frame(Path("wide.fits"), np.zeros((2, limits.MAX_SIDE + 1)))
    rows = "many,night/a.fits,,", "many,night/b.fits,,", "wide,wide.fits,,", "far,night/a.fits,3000,0"
    Path("list.csv").write_text("\n".join(["field,file,dx,dy", *rows, "fine,night/a.fits,,"]))
    status, said, _ = chopnod("survey", "list.csv", "-o", "out", "--dry-run")
    assert (status, said.count("past the limit")) == (1, 3)
    assert said.endswith("fine: 1 frame\n4 of 4 fields to do; 3 would fail\n")
    assert not Path("out").exists()
