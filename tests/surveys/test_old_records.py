"""Records of releases up to 0.4, which kept their problems only in words."""

import hashlib
import json
import os

import numpy as np
import pytest
from scenes import write_frame

from chopnod_dask.surveys import task
from chopnod_dask.surveys.advice import cause_of, worded_for_field
from chopnod_dask.surveys.folder import SurveyFolder

PATHS = (
    "/data/a.fits",
    "/truncated_disc/x: cannot write; using the former/give the throw.fits[SCI]",
    "/a b/raw",
)
FAILURES = {
    "has no data: every pixel is NaN, blank or masked": "A frame has no data",
    "is truncated, or a header lacks its END card": "A file is missing or damaged",
    "cannot read: No such file or directory": "A file is missing or damaged",
    "its shape (9 × 9) differs from that of /corrupt x/damaged.fits (8 × 8)": "The frames differ in size",
    "the header gives no throw and the pixels show no significant one; give --throw DX,DY": (
        "The throw is not known"
    ),
    "unexpected OSError: the file is damaged": "An unexpected error",
    "the field keeps killing its worker, most likely for lack of memory": "There is too little memory",
}


@pytest.fixture
def stored(tmp_path):
    def read(**entries):
        folder = SurveyFolder(tmp_path)
        folder.record("a").parent.mkdir(parents=True, exist_ok=True)
        common = {
            "format": 1,
            "version": "0.2.0",
            "field": "a",
            "signature": "0",
            "reason": "",
            "warnings": [],
        }
        folder.record("a").write_text(json.dumps(common | entries))
        return folder.read("a")

    return read


@pytest.mark.parametrize("path", PATHS)
def test_a_failure_keeps_its_cause_whatever_its_path(stored, path):
    for words, title in FAILURES.items():
        failure = stored(state="failed", reason=f"{path}: {words}").failure
        assert (cause_of(failure.code).title, str(failure)) == (title, f"{path}: {words}")
        assert "--throw" not in worded_for_field(failure, "a")


@pytest.mark.parametrize("path", PATHS)
def test_a_sky_keeps_its_verdict_whatever_its_path(stored, path):
    def verdict(*warnings):
        return stored(state="done", warnings=[f"{path}: {words}" for words in warnings]).verdict

    poor = "the fit is poor (reduced χ² 9); check the throw"
    assert (verdict(), verdict(poor), verdict("words that we do not know")) == (
        "clean",
        "doubtful",
        "doubtful",
    )
    assert (
        verdict(poor, "the throw 3,0 px from --throw disagrees with the pixels; using the former") == "wrong"
    )


def test_throws_and_places_become_numbers(stored):
    assert stored(state="done", throw="7,2 px; -2.5,6 px").throws == ((7, 2), (-2.5, 6))
    reason = (
        "/a.fits: the header gives no throw, though it shows a negative source near x, y = 30, 20.5; give it"
    )
    assert stored(state="failed", reason=reason).failure.values == {"place": [30, 20.5]}


def test_an_old_checkpoint_is_taken_up(chopnod, tmp_path, monkeypatch):
    def look(job, *_):
        seen.append((job.checkpoint / "state").read_text())
        raise KeyboardInterrupt

    (tmp_path / "night").mkdir()
    write_frame(tmp_path / "night" / "a.fits", np.eye(40), (9, 4))
    os.utime(tmp_path / "night" / "a.fits", ns=(0, 10**18))
    # Release 0.4 named the folder by this hash, and then by one of the contents.
    described = [[["../night/a.fits", None, [(tmp_path / "night" / "a.fits").stat().st_size, 10**18]]], {}]
    name = hashlib.sha256(json.dumps(described).encode()).hexdigest()[:20] + "-" + "0" * 20
    checkpoint, seen = tmp_path / "out/.chopnod/work/a.work" / name / "checkpoint", []
    checkpoint.mkdir(parents=True)
    (checkpoint / "state").write_text("half done")
    monkeypatch.setattr(task, "run_job", look)
    chopnod("survey", tmp_path / "night", "-o", tmp_path / "out")
    assert seen == ["half done"]
