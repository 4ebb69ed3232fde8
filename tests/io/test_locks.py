"""Locks keep runs apart between threads, processes and machines, even where the file system's own do not."""

import errno
import fcntl
import json
import os
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
from scenes import write_frames

from chopnod_dask import InputError, reconstruct_files
from chopnod_dask.io import lock
from chopnod_dask.io.lock import exclusive, is_locked

QUICK = {"method": "cg", "iterations": 2}
TRY_TO_LOCK = "import fcntl; fcntl.lockf(open('lock', 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB)"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_refused(path=Path("lock")):
    with pytest.raises(InputError, match="another run"), exclusive(path, "sky"):
        pass
    assert is_locked(path)


@contextmanager
def idle_process():
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
        yield [lock.socket.gethostname(), process.pid, psutil.Process(process.pid).create_time()]


def test_other_threads_neither_get_the_lock_nor_release_it():
    with exclusive(Path("lock"), "sky"):
        assert_refused(Path("lock").absolute())
        other = subprocess.run([sys.executable, "-S", "-c", TRY_TO_LOCK], capture_output=True)
        assert b"BlockingIOError" in other.stderr
    assert not is_locked(Path("lock"))
    assert not Path("lock").exists()


def test_a_record_lock_of_another_process_is_respected():
    code = "import fcntl; f = open('lock', 'w'); fcntl.lockf(f, fcntl.LOCK_EX); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-S", "-c", code], **pipes) as holder:
        holder.stdout.readline()
        assert_refused()
        holder.kill()
    with exclusive(Path("lock"), "sky") as alone:
        assert alone


@pytest.mark.parametrize("has_locks", [True, False])
def test_a_free_lock_is_not_taken_while_its_owner_runs(monkeypatch, has_locks):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "no locks")

    if not has_locks:
        monkeypatch.setattr(fcntl, "lockf", unsupported)
    with idle_process() as owner:
        Path("lock").write_text(json.dumps(owner))
        assert_refused()
    assert not is_locked(Path("lock"))
    with exclusive(Path("lock"), "sky") as alone:
        assert alone == has_locks


def test_an_owner_on_another_machine_counts_for_as_long_as_it_touches_the_file(monkeypatch):
    monkeypatch.setattr(lock, "_SECONDS_BETWEEN_TOUCHES", 0.01)
    Path("lock").write_text(json.dumps(["another-node", 1, 0.0]))
    with Path("lock").open() as file, lock._touching(file.fileno()):
        assert_refused()
    monkeypatch.setattr(lock, "_SECONDS_OF_SILENCE", 0.1)
    with exclusive(Path("lock"), "sky"):
        pass


def test_an_owner_on_another_machine_that_fell_silent_long_ago_is_not_waited_for(monkeypatch):
    monkeypatch.setattr(lock.time, "sleep", None)
    Path("lock").write_text(json.dumps(["another-node", 1, 0.0]))
    os.utime("lock", (0, 0))
    assert not is_locked(Path("lock"))
    with exclusive(Path("lock"), "sky"):
        assert "chopnod-lock" in [thread.name for thread in threading.enumerate()]


def test_scratch_is_removed_only_once_its_own_run_has_gone():
    frames, names = write_frames(Path()), []
    reconstruct_files(frames, "sky.fits", progress=lambda _: names.extend(Path().glob(".*.scratch")), **QUICK)
    scratch = names[0]
    scratch.mkdir()
    (scratch / "pixels").touch()
    with idle_process() as owner:
        (scratch / "lock").write_text(json.dumps(owner))
        with pytest.raises(InputError, match=r"sky\.fits: another run"):
            reconstruct_files(frames, "sky.fits", overwrite=True, **QUICK)
        assert (scratch / "pixels").exists()
    reconstruct_files(frames, "sky.fits", overwrite=True, **QUICK)
    assert not list(Path().glob(".*"))
