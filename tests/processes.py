"""The command as a process of its own."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

PATIENCE = 600
"""The seconds that tests wait. Only a hang should take so long, however busy the machine is."""

_HOLD = """
import os, re, sys, time

def wait(event, details):
    if event == "open" and re.search({pattern!r}, str(details[0])):
        if "distributed" in sys.modules and sys.modules["distributed"].Worker._instances:
            os.close(os.open({folder!r} + f"/held-{{os.getpid()}}", os.O_CREAT))
            while os.path.exists({folder!r} + "/hold"):
                time.sleep(0.05)

sys.addaudithook(wait)
"""


def command(*arguments):
    return [sys.executable, "-m", "chopnod_dask", *map(str, arguments)]


def run(*arguments, **details):
    return subprocess.run(command(*arguments), capture_output=True, text=True, timeout=PATIENCE, **details)


def customised(code):
    """Return an environment in which each Python first runs `code`, which is kept in the present folder."""
    Path("sitecustomize.py").write_text(code)
    folders = filter(None, [str(Path.cwd()), os.environ.get("PYTHONPATH")])
    return os.environ | {"PYTHONPATH": os.pathsep.join(folders)}


class Hold:
    """Workers in its `environment` wait before they open a file that matches, until `release`.

    So a test can act in the middle of a run, whatever the machine's speed.
    """

    def __init__(self, pattern):
        self._folder = Path.cwd()
        (self._folder / "hold").touch()
        self.environment = customised(_HOLD.format(pattern=pattern, folder=str(self._folder)))

    def await_workers(self, count):
        until(lambda: len(list(self._folder.glob("held-*"))) >= count)

    def release(self):
        (self._folder / "hold").unlink()


@contextmanager
def running(words, **details):
    """Yield a process whose whole group is killed when the block ends."""
    details = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **details}
    with subprocess.Popen(words, text=True, start_new_session=True, **details) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def until(condition, seconds=PATIENCE):
    """Return the first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while True:
        value = condition()
        if value:
            return value
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
