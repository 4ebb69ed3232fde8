"""`python -m benchmarks.soak` kills a survey's workers and driver at random moments.

It fails on a hang, on a failed field, on pixels that differ from an undisturbed run's, or on a finished field
that is made again. The seed fixes the victims and the delays; what a kill interrupts is up to the machine.
"""

from __future__ import annotations

import argparse
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
from astropy.io import fits
from scipy import ndimage

import chopnod_dask

_THROW = 9, 4
_SIDES = [200] * 16 + [400]
"""The last field is tiled."""
_OPTIONS = ["--iterations", "300", "--tile", "220", "--checkpoint-every", "0.5"]
_VICTIMS = "one worker", "all workers", "the driver"
_LONGEST_DELAY = 1.0
_EARLY_SHARE = 0.2
"""Of kills that do not wait for the run to recover from the last one, and so hit start-ups."""
_SECONDS_TO_HANG = 300


class Soak:
    def __init__(self, folder: Path, method: str) -> None:
        self._folder, self._output, self._options = folder, folder / "out", [*_OPTIONS, "--method", method]
        self._finished: dict[str, int] = {}
        self.surveys = 0
        _write_fields(folder / "night")
        if self._launch("undisturbed", "--threads=1").wait():
            raise SystemExit((folder / "terminal").read_text())
        self._start()

    def kill(self, victim: str, draws: random.Random) -> None:
        delay, rank, gently = draws.uniform(0, _LONGEST_DELAY), draws.random(), draws.random() < 0.5
        time.sleep(delay)
        if victim == "the driver":
            self._await(lambda: True)
            self._driver.send_signal(signal.SIGTERM if gently else signal.SIGKILL)
            self._driver.wait(_SECONDS_TO_HANG)
            self._start()
            return
        workers = self._await(self._workers)
        for worker in workers if victim == "all workers" else [workers[int(rank * len(workers))]]:
            with suppress(psutil.NoSuchProcess):
                worker.kill()

    def await_progress(self) -> None:
        """Else the next kill of the driver would hide a hang."""
        # What was finished before the kill may still be on its way to the log.
        time.sleep(0.2)
        before = self._progress()
        self._await(lambda: self._progress() != before)

    def finish(self) -> None:
        before = self.surveys
        self._await(lambda: self.surveys > before)

    def stop(self) -> None:
        self._driver.kill()
        self._driver.wait()

    def _await(self, condition: Callable[[], list[psutil.Process] | bool]) -> list[psutil.Process]:
        """Meanwhile, check each survey that ends and begin another."""
        deadline = time.monotonic() + _SECONDS_TO_HANG
        while True:
            self._check_not_redone()
            if self._driver.poll() is not None:
                self._check_ended()
                self._start()
            if value := condition():
                return value if isinstance(value, list) else []
            if time.monotonic() > deadline:
                self._fail("it hangs")
            time.sleep(0.05)

    def _check_not_redone(self) -> None:
        for path in self._output.glob("*_sky.fits"):
            if self._finished.setdefault(path.name, path.stat().st_mtime_ns) != path.stat().st_mtime_ns:
                self._fail(f"{path.name} was made again")

    def _check_ended(self) -> None:
        if self._driver.returncode:
            self._fail(f"the survey ended with {self._driver.returncode}")
        self._check_not_redone()
        for path in (self._folder / "undisturbed").glob("*_sky.fits"):
            if not np.array_equal(fits.getdata(path), fits.getdata(self._output / path.name)):
                self._fail(f"{path.name} has other pixels")
        shutil.rmtree(self._output)
        self._finished.clear()
        self.surveys += 1

    def _progress(self) -> tuple[int, int]:
        log = self._output / "chopnod.log"
        text = log.read_text() if log.exists() else ""
        return self.surveys, len(re.findall(r"(?m) done$|checkpoint at", text))

    def _workers(self) -> list[psutil.Process]:
        """They are the children of the driver's fork server."""
        with suppress(psutil.NoSuchProcess):
            return [
                worker for child in psutil.Process(self._driver.pid).children() for worker in child.children()
            ]
        return []

    def _start(self) -> None:
        self._driver = self._launch("out", "--workers=2", "--dashboard-address=0", "--verbose")

    def _launch(self, output: str, *flags: str) -> subprocess.Popen[bytes]:
        words = [
            sys.executable,
            "-m",
            "chopnod_dask",
            "survey",
            "night",
            "-o",
            output,
            *self._options,
            *flags,
        ]
        with (self._folder / "terminal").open("w") as terminal:
            return subprocess.Popen(words, cwd=self._folder, stdout=terminal, stderr=terminal)

    def _fail(self, fault: str) -> None:
        raise SystemExit(f"{(self._folder / 'terminal').read_text()[-6000:]}\nFAILED: {fault}")


def _write_fields(folder: Path) -> None:
    folder.mkdir()
    for seed, side in enumerate(_SIDES):
        sky = np.maximum(
            ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((side, side)), 4), 0
        )
        (frame,) = chopnod_dask.simulate(sky, _THROW, sigma1=0.002, seed=seed).frames
        fits.writeto(folder / f"f{seed}.fits", frame, fits.Header({"CHOPDX": _THROW[0], "CHOPDY": _THROW[1]}))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--method", choices=("joint", "cg"), default="joint", help="each has its own kind of graph"
    )
    arguments = parser.parse_args()
    draws, kills = random.Random(arguments.seed), Counter[str]()
    with TemporaryDirectory() as folder:
        soak = Soak(Path(folder), arguments.method)
        try:
            for number in range(1, arguments.kills + 1):
                victim = draws.choice(_VICTIMS)
                soak.kill(victim, draws)
                kills[victim] += 1
                print(f"kill {number}: {victim}", flush=True)
                if draws.random() > _EARLY_SHARE:
                    soak.await_progress()
            soak.finish()
        finally:
            soak.stop()
    counts = ", ".join(f"{kills[victim]} of {victim}" for victim in _VICTIMS)
    print(
        f"{kills.total()} kills ({counts}) in {soak.surveys} surveys: no hang, the same pixels, none redone"
    )


if __name__ == "__main__":
    main()
