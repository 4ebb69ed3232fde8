"""Outputs replace nothing but their own earlier selves, and working files are closed to other users."""

import os
import stat
from pathlib import Path

import numpy as np
import pytest
import zarr
from scenes import write_frames

from chopnod_dask import InputError, reconstruct, reconstruct_files
from chopnod_dask.cluster.connect import check_report
from chopnod_dask.io.files import replacing, write_text

QUICK = {"method": "cg", "iterations": 2}


@pytest.fixture
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = os.umask(0o022)
    yield write_frames(tmp_path, throws=[(10, 3)])[0].name
    os.umask(before)


def mode(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


def readable_by_others(folder):
    """List the files under a folder that another user could open."""
    for path in Path(folder).iterdir():
        if mode(path) & 0o077:
            yield from readable_by_others(path) if path.is_dir() else [path]


@pytest.mark.parametrize(
    "flags",
    [
        "-o sky.fits --workers 1 --performance-report sky.fits",
        "-o sky.fits --workers 1 --performance-report link/sky.fits",
        "-o sky.zarr --workers 1 --performance-report sky.zarr/report.html",
        "-o sky.fits --workers 1 --performance-report sky.png --plot",
        "-o sky.fits --workers 1 --performance-report sky.fits.checkpoint",
        "-o sky.fits --workers 1 --performance-report f0.fits",
        "-o sky.fits --cluster site.yaml --performance-report site.yaml",
        "-o site.yaml --cluster site.yaml",
        "-o sky.png --plot",
        "-o sky.fits --plot saved/sky.png --checkpoint saved",
        "-o saved/sky.fits --checkpoint saved",
        "-o sky.zarr --scratch sky.zarr",
    ],
)
@pytest.mark.parametrize("command", ["reconstruct", "submit --dry-run reconstruct"])
def test_no_two_files_of_a_run_may_be_one(chopnod, frame, command, flags):
    Path("link").symlink_to(".")
    Path("site.yaml").write_text("system: slurm\njobs: 1\ncores: 1\nmemory: 1GiB\nhost: 127.0.0.1\n")
    status, _, complaint = chopnod(*command.split(), frame, "--overwrite", *flags.split())
    assert (status, complaint.count("\n"), " would " in complaint) == (2, 1, True)
    assert sorted(map(str, Path().iterdir())) == [frame, "link", "site.yaml"]


def test_a_performance_report_among_a_surveys_outputs_replaces_only_its_like(frame):
    write_text(Path("out/report.html"), "<title>Survey</title>")
    write_text(Path("out/dask.html"), "<title>Dask Performance Report</title>")
    for name in "out", "out/report.html", "out/f0_sky.fits":
        with pytest.raises(InputError, match="performance report"):
            check_report(Path(name), [Path("out")], overwrite=True)
    for name in "out/new.html", "out/dask.html":
        check_report(Path(name), [Path("out")], overwrite=True)


@pytest.mark.parametrize("begun_by_us", [True, False])
def test_a_zarr_group_with_the_users_array_is_not_replaced(frame, begun_by_us):
    if begun_by_us:
        reconstruct_files(frame, "sky.zarr", **QUICK)
    zarr.open_group("sky.zarr", mode="a", use_consolidated=False)["mine"] = np.arange(5)
    with pytest.raises(InputError, match=r"sky\.zarr: .*chopnod did not write") as refusal:
        reconstruct_files(frame, "sky.zarr", overwrite=True, **QUICK)
    assert refusal.value.problem.code == "output-not-ours"
    assert zarr.open_array("sky.zarr/mine")[4] == 4


@pytest.mark.parametrize(("name", "usual", "chosen"), [("s.fits", 0o644, 0o600), ("s.zarr", 0o755, 0o750)])
def test_a_replaced_output_keeps_its_permissions(frame, name, usual, chosen):
    reconstruct_files(frame, name, **QUICK)
    assert mode(name) == usual
    group = 4242 if os.geteuid() == 0 else os.getgroups()[-1]
    os.chown(name, -1, group)
    Path(name).chmod(chosen)
    reconstruct_files(frame, name, overwrite=True, **QUICK)
    assert (mode(name), Path(name).stat().st_gid) == (chosen, group)
    assert not list(Path().glob(".*"))


def test_a_draft_is_private(frame):
    with replacing(Path("out/sky.fits")) as draft:
        draft.write_text("pixels")
        assert not list(readable_by_others("out"))


def test_scratch_and_checkpoints_are_private(frame):
    exposed, private = set(), set()

    def look(_):
        exposed.update(readable_by_others("work"))
        private.update(path.name.partition("-")[0] for path in Path("work").rglob("*"))

    places = {"scratch": "work", "progress": look, "method": "cg", "iterations": 12}
    reconstruct(frame, **places)
    assert ".chopnod" in private
    reconstruct_files(frame, "sky.fits", checkpoint="work/saved", checkpoint_every=0, **places)
    assert "state" in private
    assert exposed <= {Path("work/saved/zarr.json"), Path("work/.saved.lock")}
