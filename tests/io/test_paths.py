"""Nothing of the user's is lost, and a path that cannot be used gets one message."""

import errno
import os
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest
from scenes import clouds, write_frame, write_frames

from chopnod_dask import ChopNodError, InputError, reconstruct, reconstruct_files, survey
from chopnod_dask.execution.checkpoint import Checkpoint, SavedState
from chopnod_dask.io import files

QUICK = {"method": "cg", "iterations": 3}
NOBODY = 65534


@pytest.fixture
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_frames(tmp_path, throws=[(10, 3)])[0].name


@pytest.mark.parametrize(
    "arguments",
    [
        "reconstruct f0.fits -o store://bucket/sky.zarr",
        "reconstruct f0.fits -o user@host:/data/sky.fits",
        "reconstruct f0.fits -o sky.fits --checkpoint store://bucket/saved",
        "reconstruct f0.fits -o sky.fits --plot store://bucket/sky.png",
        "reconstruct store://bucket/f0.fits -o sky.fits",
        "simulate f0.fits --throw 3,1 -o store://bucket",
        "survey . -o store://bucket",
    ],
)
def test_addresses_are_refused(chopnod, frame, arguments):
    status, _, complaint = chopnod(*arguments.split())
    assert (status, "is an address" in complaint) == (2, True)
    assert [path.name for path in Path().iterdir()] == [frame]


def test_a_colon_in_a_name_is_no_address(frame):
    reconstruct_files(frame, "2024-03-01T03:15/sky:1.fits", **QUICK)
    assert Path("2024-03-01T03:15/sky:1.fits").is_file()


def test_a_failure_that_only_an_early_sync_sees_keeps_the_old_output(frame, monkeypatch):
    def fail_in_the_background(descriptor):
        if threading.current_thread().name.startswith("chopnod-sync"):
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    Path("sky.fits").write_text("old")
    monkeypatch.setattr(files, "_WORTH_SYNCING", 1)
    monkeypatch.setattr(os, "fsync", fail_in_the_background)
    with pytest.raises(ChopNodError, match=r"sky\.fits.*Input/output error"):
        reconstruct_files(frame, "sky.fits", overwrite=True, **QUICK)
    assert Path("sky.fits").read_text() == "old"
    assert not list(Path().glob(".*.part"))


def test_a_checkpoint_removes_only_what_it_wrote(tmp_path):
    checkpoint = Checkpoint(folder := tmp_path / "saved", {}, 0)
    checkpoint.commit("sky", {}, SavedState(checkpoint.create((1, 4, 4), (4, 4), "f4"), 1, [1.0]))
    (folder / "state-of-the-art").mkdir()
    (folder / "download.part").touch()
    checkpoint.commit("sky", {}, SavedState(checkpoint.create((1, 4, 4), (4, 4), "f4"), 2, [1.0, 0.5]))
    assert len(list(folder.iterdir())) == 4
    checkpoint.remove()
    assert sorted(path.name for path in folder.iterdir()) == ["download.part", "state-of-the-art"]
    (folder / "state-of-the-art").rmdir()
    with pytest.raises(InputError, match="saved: is not a checkpoint"):
        Checkpoint(folder, {}, 0)


@pytest.mark.parametrize("made_by_the_user", [True, False])
def test_a_checkpoints_folder_stays_only_if_the_user_made_it(frame, made_by_the_user):
    if made_by_the_user:
        Path("saved").mkdir()
    reconstruct_files(frame, "sky.fits", checkpoint="saved", checkpoint_every=0, **QUICK)
    assert [path.name for path in Path().glob("saved/*")] == []
    assert Path("saved").exists() == made_by_the_user


@pytest.mark.parametrize("call", [reconstruct, lambda *a, **k: reconstruct_files(*a, "sky.fits", **k)])
def test_an_input_that_is_rewritten_during_a_run_is_noticed(frame, call):
    def rewrite(progress):
        write_frame("new.fits", clouds((60, 70), 5), (10, 3))
        Path("new.fits").replace(frame)

    os.utime(frame, (0, 0))
    with pytest.raises(InputError, match=r"f0\.fits: was changed or moved while it was in use"):
        call(frame, progress=rewrite, **QUICK)
    assert [path.name for path in Path().iterdir()] == [frame]


@contextmanager
def bound_by_permissions():
    """Root is not, so it becomes another user for the while."""
    root = os.geteuid() == 0
    if root:
        os.setresuid(NOBODY, NOBODY, 0)
    try:
        yield
    finally:
        if root:
            os.setresuid(0, 0, 0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: reconstruct("shut/a.fits"),
        lambda: reconstruct("f0.fits", grid="shut/grid.hdr"),
        lambda: reconstruct_files("f0.fits", "shut/sky.fits"),
        lambda: reconstruct_files("f0.fits", "shut/deeper/sky.fits"),
        lambda: Checkpoint(Path("shut/saved"), {}, 0),
        lambda: survey("shut/night", "skies"),
        lambda: survey("shut", "skies"),
    ],
    ids=range(7),
)
def test_a_folder_without_permission(frame, call, monkeypatch, tmp_path):
    # Python must have imported all it needs while it may still read everything.
    with pytest.raises(InputError):
        survey("missing", "skies")
    Path("shut").mkdir(mode=0)
    tmp_path.chmod(0o777)
    with (
        bound_by_permissions(),
        pytest.raises(InputError, match=r"(shut|f0).*(Permission denied|cannot write)"),
    ):
        call()
    Path("shut").chmod(0o700)


@pytest.mark.parametrize("name", ["loop/sky.fits", "x" * 300 + ".fits"], ids=["loop", "long"])
def test_impossible_names(chopnod, frame, name):
    Path("loop").symlink_to("loop")
    for arguments in (frame, "-o", name), (name, "-o", "sky.fits"):
        status, _, complaint = chopnod("reconstruct", *arguments, "--method", "cg")
        assert (status, complaint.count("\n")) == (2, 1)
