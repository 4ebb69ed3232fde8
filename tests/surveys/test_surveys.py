import csv
import json
import re
import signal
from pathlib import Path

import pytest
from astropy.io import fits
from processes import command, customised, running, until
from scenes import clouds, frames_of, off, sky_of, write_frame

QUICK = ["--method", "lavrentiev", "--iterations", 5]


def frame(seed, shape=(40, 40)):
    return frames_of(clouds(shape, seed), [(9, 4)])[0]


@pytest.fixture(autouse=True)
def night(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("night").mkdir()
    for k in range(4):
        write_frame(Path(f"night/f{k}.fits"), frame(k), (9, 4), OBJECT=f"M{k // 2}")


@pytest.fixture
def status(chopnod):
    return lambda: json.loads(chopnod("status", "out", "--json")[1] or "{}")


def stamps():
    return {path.name: path.stat().st_mtime_ns for path in Path("out").glob("*_sky.fits")}


def test_a_second_run_redoes_only_what_failed_is_missing_or_changed(chopnod, status):
    Path("night/bad.fits").write_bytes(b"not FITS")
    code, _, complaints = chopnod("survey", "night", "-o", "out", *QUICK)
    assert code == 1
    assert "bad.fits: is not a FITS file" in complaints
    assert status().items() >= {"done": 4, "failed": 1, "pending": 0}.items()
    assert (
        off(fits.getdata("out/f2_sky.fits"), sky_of(frame(2), (9, 4), method="lavrentiev", iterations=5)) == 0
    )
    first = stamps()
    Path("out/f0_sky.fits").unlink()
    for name in "f1", "bad":
        write_frame(Path(f"night/{name}.fits"), frame(9), (9, 4))
    assert chopnod("survey", "night", "-o", "out", *QUICK)[0] == 0
    second = stamps()
    assert {name[:-9] for name in second if second[name] != first.get(name)} == {"f0", "f1", "bad"}
    assert "5 of 5 fields to do" in chopnod("survey", "night", "-o", "out", "--dry-run", "--method", "cg")[1]


def test_grouping_by_keywords(chopnod):
    assert chopnod("survey", "night", "-o", "out", "--group-by", "object", *QUICK)[0] == 0
    assert {name: fits.getval(f"out/{name}", "CNFRAMES") for name in stamps()} == {
        "M0_sky.fits": 2,
        "M1_sky.fits": 2,
    }


def test_a_field_of_two_filters_is_refused_before_the_work_and_after(chopnod, status):
    for k, name in enumerate(["N", "Q"]):
        write_frame(Path(f"night/f{k}.fits"), frame(k), (9, 4), OBJECT="M0", FILTER=name)
    Path("list.csv").write_text("field,file\nM0,night/f0.fits\nM0,night/f1.fits\n")
    code, said, _ = chopnod("survey", "list.csv", "-o", "out", *QUICK, "--dry-run")
    assert (code, bool(re.search("M0: .* in FILTER.*`field,mix_bands` and the row `M0,yes`", said))) == (
        1,
        True,
    )
    chopnod("survey", "list.csv", "-o", "out", *QUICK)
    assert status()["problems"]["M0"][0]["code"] == "mixed-bands"
    grouped = "survey", "night", "-o", "new", "--group-by", "OBJECT", "--dry-run"
    assert chopnod(*grouped)[1].startswith("M0_N: 1 frame\nM0_Q: 1 frame\nM1: 2 frames\n")
    assert chopnod(*grouped, "--mix-bands")[1].startswith("M0: 2 frames\n")


def test_a_file_that_is_not_the_surveys_is_not_replaced(chopnod):
    Path("out").mkdir()
    Path("out/f0_sky.fits").write_text("precious")
    assert "not from this survey" in chopnod("survey", "night", "-o", "out", *QUICK)[2]
    assert Path("out/f0_sky.fits").read_text() == "precious"


def test_names_stay_text_and_the_worst_come_first(chopnod):
    rows = [
        ("field", "file"),
        ("=1+1", "night/f0.fits"),
        ("../<script>x", "night/f1.fits"),
        ("lost", "no.fits"),
    ]
    with Path("list.csv").open("w") as file:
        csv.writer(file).writerows(rows)
    chopnod("survey", "list.csv", "-o", "out", *QUICK)
    table, page = (
        list(csv.DictReader(Path("out/summary.csv").read_text().splitlines())),
        Path("out/report.html").read_text(),
    )
    assert [row["state"] for row in table] == ["failed", "done", "done"]
    assert float(table[1]["chi2"]) > float(table[2]["chi2"])
    assert "'=1+1" in [row["field"] for row in table]
    assert "<script>x" not in page
    assert page.count('<img alt="sky"') == len(stamps()) == 2


def test_an_address_is_no_output_folder(chopnod):
    assert chopnod("survey", "night", "-o", "s3://bucket/out", *QUICK)[0] == 2
    assert not Path("s3:").exists()


def test_a_folder_of_a_newer_format_is_refused(chopnod):
    chopnod("survey", "night", "-o", "out", *QUICK)
    plan = Path("out/.chopnod/survey.json")
    plan.write_text(plan.read_text().replace('"format": 2', '"format": 3'))
    assert "needs a newer chopnod" in chopnod("status", "out")[2]


def test_a_second_run_is_kept_out_and_a_killed_one_blocks_nothing(chopnod, status):
    words = ["survey", "night", "-o", "out", "--method", "lavrentiev", "--iterations", 4000, "--threads", 1]
    with running(command(*words)) as process:
        until(stamps)
        process.send_signal(signal.SIGSTOP)
        assert status()["active"]
        assert "another run is writing it" in chopnod(*words)[2]
    finished = stamps()
    assert status().items() >= {"active": False, "done": len(finished), "pending": 4 - len(finished)}.items()
    assert chopnod(*words)[0] == 0
    assert stamps().items() > finished.items()


def test_large_fields_are_tiled_on_the_cluster_of_the_small_ones(chopnod, client):
    write_frame(Path("night/large.fits"), frame(5, (130, 130)), (9, 4))
    assert (
        chopnod(
            "survey", "night", "-o", "out", "--scheduler", client.scheduler.address, "--tile", 64, *QUICK
        )[0]
        == 0
    )
    expected = sky_of(frame(5, (130, 130)), (9, 4), method="lavrentiev", iterations=5)
    assert off(fits.getdata("out/large_sky.fits"), expected) < 1e-6
    spans = client.cluster.scheduler.extensions["spans"].spans_search_by_name
    assert {group.prefix.name for span in spans["large",] for group in span.groups} >= {"read", "step"}
    assert {group.prefix.name for span in spans["f1",] for group in span.groups} == {"field"}
    news = [message for _, message in client.get_events("chopnod")]
    done = {each["field"] for each in news if each["run"] == news[-1]["run"] and each.get("state") == "done"}
    assert done == {"f0", "f1", "f2", "f3", "large"}
    assert [each["counts"]["done"] for each in news if "counts" in each][-2:] == [5, 5]


KILLER = """
import os, sys

def die_in_workers(event, details):
    if event == "open" and str(details[0]).endswith("f2.fits"):
        if "distributed" in sys.modules and sys.modules["distributed"].Worker._instances:
            os._exit(9)

sys.addaudithook(die_in_workers)
"""


def test_a_field_that_kills_its_workers_fails_alone(status):
    environment = customised(KILLER) | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "1"}
    words = command("survey", "night", "-o", "out", "--workers", 2, "--dashboard-address", 0, *QUICK)
    with running(words, env=environment) as process:
        assert process.wait(120) == 1
    assert status()["done"] == 3
    assert "keeps killing its worker" in status()["failures"]["f2"]
