"""What a survey advises must work, lose nothing, and leave nothing stale that looks current."""

import csv
import json
import os
import re
import shlex
import shutil
from pathlib import Path

import pytest
from astropy.io import fits
from astropy.table import Table
from scenes import chopped, noise, stars, write_frame

from chopnod_dask import InputError
from chopnod_dask.surveys import task
from chopnod_dask.surveys.advice import _ADVISED_CELLS, lines_for
from chopnod_dask.surveys.field import Options, SurveyField
from chopnod_dask.surveys.folder import SurveyFolder
from chopnod_dask.surveys.manifest import COLUMNS
from chopnod_dask.surveys.reporting import findings
from chopnod_dask.surveys.user_tables import with_field_options

SURVEY = ["survey", "night", "-o", "out", "--method", "lavrentiev", "--iterations", 30]
SHAPE, THROWS = (56, 56), Path("out/missing-throws.csv")


def star(name, flux=100, throw=(9, 4), stated=(9, 4)):
    frame = chopped(stars(SHAPE, [(24, 24, flux)]), throw) + noise(SHAPE, 0.01)
    return write_frame(Path(f"night/{name}.fits"), frame, stated)


def star_with_a_false_throw(name):
    """Without negative beams, the star can only be explained by copies of itself."""
    write_frame(Path(f"night/{name}.fits"), stars(SHAPE, [(24, 24, 100)]) + noise(SHAPE, 0.01))
    # Such a throw would be refused if it came from the header.
    Path("out").mkdir()
    Path("out/field-options.csv").write_text(f"field,dx,dy\n{name},10,0\n")


def empty(name):
    write_frame(Path(f"night/{name}.fits"), noise(SHAPE, 1, len(name)))


@pytest.fixture(autouse=True)
def night(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("night").mkdir()
    star("a")


def summary(column):
    return {
        row["field"]: row[column] for row in csv.DictReader(Path("out/summary.csv").read_text().splitlines())
    }


def report():
    return Path("out/report.html").read_text()


def test_no_failure_advises_a_flag_that_would_hold_for_every_field(chopnod):
    empty("e")
    said = [*chopnod(*SURVEY)[1:], chopnod("status", "out")[1], report(), summary("reason")["e"]]
    assert all("needs a throw of its own" in text for text in said[1:])
    assert not any("--throw" in text for text in said)


def test_advice_for_one_field_works_for_that_field_alone_and_lasts(chopnod):
    frame = chopped(stars(SHAPE, [(24, 24, 100)]), (9, 4)) + noise(SHAPE, 0.01)
    write_frame(Path("night/b, 2.fits"), -frame, (9, 4))
    assert chopnod(*SURVEY)[0] == 1
    assert summary("problems")["b, 2"] == "wrong-sign"
    name, *lines = re.search(
        r"give (\S+) the columns `(.*)` and the row `(.*)`", summary("reason")["b, 2"]
    ).groups()
    Path("out", name).write_text("\n".join(lines))
    made = Path("out/a_sky.fits").stat().st_mtime_ns
    assert chopnod(*SURVEY)[0] == 0
    assert Path("out/a_sky.fits").stat().st_mtime_ns == made
    assert fits.getdata("out/b, 2_sky.fits") == pytest.approx(fits.getdata("out/a_sky.fits"))
    assert "0 of 2 fields to do" in chopnod(*SURVEY, "--dry-run")[1]


def test_a_fields_own_options_beat_the_command_line_and_mistakes_are_named(chopnod):
    star("b")
    Path("out").mkdir()
    Path("out/field-options.csv").write_text("field;dx;dy;iterations\nb;9,5;4;7\nnobody;;;1\n")
    assert "line 3: this run has no field 'nobody'" in chopnod(*SURVEY, "--throw=9,4")[2]
    assert (summary("iterations"), summary("throw")["b"]) == ({"a": "30", "b": "7"}, "9.5,4 px")
    assert summary("throw_from") == {"a": "'--throw", "b": "field-options.csv"}
    Path("out/field-options.csv").write_text("field,background\nb,0\n")
    status, _, complaint = chopnod(*SURVEY)
    assert (status, "field-options.csv, line 2" in complaint) == (2, True)


def test_a_flag_that_overrides_the_fields_own_throws_is_warned_of_and_counted(chopnod):
    star("measured", stated=None)
    empty("e")
    assert (
        "replaces the throw that 1 of them have of their own (a)"
        in chopnod(*SURVEY, "--throw=0,9", "--dry-run")[2]
    )
    chopnod(*SURVEY)
    assert "replaces" not in chopnod(*SURVEY, "--throw=-9,-4", "--dry-run")[2]
    _, said, complaints = chopnod(*SURVEY, "--throw=0,9")
    assert "2 of them have of their own (a, measured)" in complaints.splitlines()[0]
    assert said.splitlines()[-1].startswith("3 done, 0 failed, 0 pending; 3 with warnings.")


def test_a_wrong_sky_comes_first_and_the_report_says_why(chopnod):
    star_with_a_false_throw("z")
    chopnod(*SURVEY, "--method", "cg")
    assert next(iter(summary("verdict").items())) == ("z", "probably wrong")
    assert summary("verdict")["a"] != "probably wrong"
    assert "it repeats itself one throw away" in report()


@pytest.mark.parametrize("stored_in", ["the sky", "the record alone, as by release 0.4"])
def test_the_fluxes_of_a_wrong_sky_are_flagged(chopnod, monkeypatch, stored_in):
    star_with_a_false_throw("z")
    if stored_in != "the sky":
        monkeypatch.setattr(findings, "_add_to_output", lambda *_: None)
    chopnod(*SURVEY, "--method", "cg")
    Path("star.csv").write_text("x,y\n24,24")
    for source in ["out", "out/z_sky.fits"] if stored_in == "the sky" else ["out"]:
        flags = "--positions", "star.csv", "--radius", 4, "-o", "fluxes.ecsv", "--overwrite"
        assert chopnod("photometry", source, *flags)[2].count("repeats itself") == 1
        *others, wrong = Table.read("fluxes.ecsv")
        assert wrong["flag"] & 64 and "sky-repeats" in wrong["doubts"]
        assert not any(row["flag"] & 64 for row in others)
    fits.open("out/z_sky.fits").verify("exception")
    assert "0 of 2 fields to do" in chopnod(*SURVEY, "--method", "cg", "--dry-run")[1]
    assert "sky-edited" not in summary("problems")["z"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_list_gains_rows_and_keeps_every_edit_even_if_it_is_removed(chopnod, encoding):
    empty("e")
    chopnod(*SURVEY)
    typed = "file;field;dx;dy;remark\r\n# from the log\r\n../night/e.fits;e;-7,5;3;é".encode(encoding)
    THROWS.write_bytes(typed)
    empty("later")
    assert "Fill in dx and dy" in chopnod(*SURVEY)[1]
    extended = THROWS.read_bytes()
    assert extended.startswith(typed)
    assert extended.decode(encoding).endswith("é\r\n../night/later.fits;later;;;\r\n")
    made = Path("out/e_sky.fits").stat().st_mtime_ns
    THROWS.unlink()
    assert "is put back" in chopnod(*SURVEY)[2]
    assert (THROWS.read_bytes(), Path("out/e_sky.fits").stat().st_mtime_ns) == (extended, made)
    assert (summary("throw")["e"], summary("throw_from")["e"]) == ("'-7.5,3 px", THROWS.name)


def test_the_list_is_advised_only_if_it_has_the_fields_row(chopnod):
    empty("e")
    chopnod(*SURVEY)
    THROWS.unlink()
    assert "Run the survey again. It then lists them" in chopnod("status", "out")[1]
    assert "Fill in dx and dy" in chopnod(*SURVEY)[1]


def test_a_stopped_run_says_so_and_shows_a_command_that_finishes_it(chopnod, monkeypatch):
    empty("e")
    empty("later")

    def interrupted(job, *more):
        if job.fallbacks == () and job.inputs[0].endswith("later.fits") and seen.count(job.inputs):
            raise KeyboardInterrupt
        seen.append(job.inputs)
        return run_job(job, *more)

    seen, run_job = [], task.run_job
    with monkeypatch.context() as patch:
        patch.setattr(task, "run_job", interrupted)
        status, said, _ = chopnod(*SURVEY, "--threads", 1)
    assert (status, said.splitlines()[-1][:36]) == (130, "Stopped: 1 done, 1 failed, 1 pending")
    assert "This run was stopped:</b> it was interrupted" in report()
    assert "it was interrupted" in chopnod("status", "out")[1]
    THROWS.write_text(THROWS.read_text().replace(",e,,", ",e,5,5"))
    _, folder, _, _, *words = shlex.split(re.search("To run the survey again: (.*)", said)[1])
    first = Path("out/a_sky.fits").stat().st_mtime_ns
    assert folder == str(Path.cwd())
    assert "2 done, 1 failed, 0 pending" in chopnod(*words)[1]
    assert Path("out/a_sky.fits").stat().st_mtime_ns == first
    assert "This run" not in report()


def test_a_catalogue_stays_only_while_it_is_that_of_the_skies(chopnod):
    chopnod(*SURVEY, "--catalogue", "--radius", 4)
    catalogue = Path("out/survey-catalogue.ecsv")
    written = catalogue.read_bytes()
    chopnod(*SURVEY)
    assert f'href="{catalogue.name}"' in report()
    star("a", flux=5000)
    assert "The catalogue is not of these skies" in chopnod(*SURVEY)[1]
    assert (catalogue.exists(), catalogue.name in report()) == (False, False)
    assert Path("out/outdated-catalogue.ecsv").read_bytes() == written
    assert "not of these skies" not in chopnod(*SURVEY, "--catalogue", "--radius", 4)[1]


@pytest.mark.parametrize(
    ("code", "values", "lines"),
    [
        ("bad-throw", {"options": {"throw": "none", "halved": "no"}}, ["field,throw,halved", "M1,none,no"]),
        ("scale-unknown", {}, ["field,halved", "M1,YES_OR_NO"]),
        ("throw-contradicted", {}, ["field,dx,dy", "M1,DX,DY"]),
        ("no-data", {}, []),
    ],
)
def test_the_advised_row_holds_all_of_one_remedy_whatever_its_words(code, values, lines):
    assert lines_for(InputError("is odd", "give --tile 9", code=code, **values).problem, "M1") == lines


@pytest.mark.parametrize("code", _ADVISED_CELLS)
def test_every_advised_row_is_accepted_once_its_capitals_are_filled_in(code):
    header, row = lines_for(InputError("is odd", code=code).problem, "a")
    for capitals, value in {"YES_OR_NO": "no", "VALUE": "64", "DX": "9", "DY": "4"}.items():
        row = row.replace(capitals, value)
    Path("field-options.csv").write_text(f"{header}\n{row}\n")
    field = SurveyField("a", ("a.fits",), Options())
    with_field_options([field], SurveyFolder(Path.cwd()))
    assert set(header.split(",")) <= COLUMNS.keys()


def test_a_latin_1_name_keeps_its_catalogue_and_can_be_given_a_throw(chopnod):
    name = os.fsdecode(b"M\xe4rz")
    star(name)
    empty(f"{name}-empty")
    words = *SURVEY, "--catalogue", "--radius", 4
    assert "Fill in dx and dy" in chopnod(*words)[1]
    assert Path("out/survey-catalogue.ecsv").exists()
    THROWS.write_text(THROWS.read_text().replace("empty,,", "empty,5,5"))
    assert chopnod(*words)[0] == 0


def test_inputs_that_swap_names_are_noticed_and_a_copied_survey_is_not_redone(chopnod, monkeypatch):
    paths = star("a"), star("b", flux=300)
    for path in paths:
        os.utime(path, ns=(10**18, 10**18))
    chopnod(*SURVEY)
    before = fits.getdata("out/b_sky.fits").sum()
    for name in "night", "out":
        shutil.copytree(name, f"copy/{name}")
    paths[0].rename("spare")
    paths[1].rename(paths[0])
    Path("spare").rename(paths[1])
    assert "2 of 2 fields to do" in chopnod(*SURVEY, "--dry-run")[1]
    chopnod(*SURVEY)
    assert fits.getdata("out/a_sky.fits").sum() == before
    assert len(list(Path("out/.chopnod/pictures").iterdir())) == 2
    monkeypatch.chdir("copy")
    assert "0 of 2 fields to do" in chopnod(*SURVEY, "--dry-run")[1]
    assert json.loads(chopnod("status", "out", "--json")[1])["done"] == 2
