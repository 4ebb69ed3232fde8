"""The command as a process of its own."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path


def command(*arguments):
    return [sys.executable, "-m", "chopnod_dask", *map(str, arguments)]


def run(*arguments, **details):
    return subprocess.run(command(*arguments), capture_output=True, text=True, timeout=240, **details)


def customised(code):
    """An environment in which each Python first runs `code`, which is kept in the present folder."""
    Path("sitecustomize.py").write_text(code)
    folders = filter(None, [str(Path.cwd()), os.environ.get("PYTHONPATH")])
    return os.environ | {"PYTHONPATH": os.pathsep.join(folders)}


@contextmanager
def running(words, **details):
    """A process whose whole group is killed when the block ends."""
    details = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **details}
    with subprocess.Popen(words, text=True, start_new_session=True, **details) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def until(condition, seconds=90):
    """The first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value
