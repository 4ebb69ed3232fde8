"""`python -m benchmarks.soak` kills, retires and freezes a survey's workers, and ends its driver, at random.

It fails on a hang, on a failed field, on pixels that differ from an undisturbed run's, on a finished field
that is made again, on a frozen worker that goes unnamed, and on a driver that outlasts SIGTERM by 10 s. The
seed fixes the events and the delays; what an event interrupts is up to the machine.
"""

from __future__ import annotations

import argparse
import os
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
"""The side of each field, in pixels. The last field is tiled."""
_OPTIONS = ["--iterations", "300", "--tile", "220", "--checkpoint-every", "0.5"]
_EVENTS = {
    "kill one worker": 4,
    "kill all workers": 4,
    "end the driver": 4,
    "retire workers one by one": 2,
    "freeze a worker and end the driver": 2,
    "freeze a worker": 1,
}
"""The weight of each kind of event. A frozen worker may stall the survey for two minutes, so it is rare."""
_RETIREMENTS = 8
"""The number of retirements in a row, which is more than the crashes that a fit would bear."""
_SECONDS_TO_KILL = 10.0
"""The seconds that PBS allows after its SIGTERM."""
_RETIRE_ON_SIGHUP = """
import signal

def dask_setup(worker):
    def retire(*_):
        worker.loop.add_callback(worker.close_gracefully, restart=True)

    signal.signal(signal.SIGHUP, retire)
"""
"""A preload that lets a signal end a worker's lifetime. Its nanny then starts a successor."""
_LONGEST_DELAY = 1.0
_EARLY_SHARE = 0.2
"""The share of events that do not wait for the run to recover from the last one, and so hit start-ups."""
_SECONDS_TO_HANG = 300


class Soak:
    def __init__(self, folder: Path, method: str) -> None:
        self._folder = folder
        self._output = folder / "out"
        self._options = [*_OPTIONS, "--method", method]
        self._finished: dict[str, int] = {}
        self.surveys = 0
        _write_fields(folder / "night")
        if self._launch("undisturbed", "--threads=1").wait():
            raise SystemExit((folder / "terminal").read_text())
        self._start()

    def disturb(self, event: str, draws: random.Random) -> None:
        delay = draws.uniform(0, _LONGEST_DELAY)
        rank = draws.random()
        gently = draws.random() < 0.5
        time.sleep(delay)
        if event == "end the driver":
            self._await(lambda: True)
            self._end_driver(signal.SIGTERM if gently else signal.SIGKILL)
            return
        if event == "retire workers one by one":
            for _ in range(_RETIREMENTS):
                self._retire_oldest()
            return
        workers = self._await(self._workers if event.startswith("kill") else self._started_workers)
        victim = workers[int(rank * len(workers))]
        with suppress(psutil.NoSuchProcess):
            if event == "kill one worker":
                victim.kill()
            elif event == "kill all workers":
                for worker in workers:
                    with suppress(psutil.NoSuchProcess):
                        worker.kill()
            else:
                self._freeze(victim, end_driver=event != "freeze a worker")

    def _retire_oldest(self) -> None:
        self.await_progress()
        oldest = min(self._await(self._started_workers), key=lambda worker: worker.pid)
        with suppress(psutil.NoSuchProcess):
            oldest.send_signal(signal.SIGHUP)
        self._await(lambda: oldest not in self._workers())

    def _freeze(self, worker: psutil.Process, *, end_driver: bool) -> None:
        driver = self._driver
        warnings = self._silences()
        worker.suspend()
        try:
            if end_driver:
                time.sleep(_LONGEST_DELAY)
                self._end_driver(signal.SIGTERM)
                return
            # Its nanny ends it, unless the survey can finish without it.
            self._await(lambda: worker not in self._workers())
            if driver is self._driver and driver.poll() is None and self._silences() == warnings:
                with suppress(subprocess.TimeoutExpired):
                    driver.wait(_SECONDS_TO_KILL)
                    return
                self._fail("a frozen worker was not named")
        finally:
            with suppress(psutil.NoSuchProcess):
                worker.kill()

    def _silences(self) -> int:
        return (self._folder / "terminal").read_text().count("has not answered")

    def _end_driver(self, number: signal.Signals) -> None:
        self._driver.send_signal(number)
        try:
            self._driver.wait(_SECONDS_TO_KILL)
        except subprocess.TimeoutExpired:
            self._fail(f"the driver is still there {_SECONDS_TO_KILL:g} s after {number.name}")
        self._start()

    def await_progress(self) -> None:
        """Wait until the survey gets further, since the next kill of the driver would hide a hang."""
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
        """Wait for a condition. Meanwhile, check each survey that ends and begin another."""
        deadline = time.monotonic() + _SECONDS_TO_HANG
        while True:
            self._check_not_redone()
            if self._driver.poll() is not None:
                self._check_ended()
                self._start()
            value = condition()
            if value:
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
        """Return the workers, which are the children of the driver's fork server."""
        with suppress(psutil.NoSuchProcess):
            return [
                worker for child in psutil.Process(self._driver.pid).children() for worker in child.children()
            ]
        return []

    def _started_workers(self) -> list[psutil.Process]:
        """Return the workers that have connected to the scheduler."""
        with suppress(psutil.Error):
            return [
                worker
                for worker in self._workers()
                if sum(link.status == psutil.CONN_ESTABLISHED for link in worker.net_connections()) > 1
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
            preload = {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([_RETIRE_ON_SIGHUP])}
            return subprocess.Popen(
                words, cwd=self._folder, env=os.environ | preload, stdout=terminal, stderr=terminal
            )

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
    parser.add_argument("--kills", type=int, default=100, help="the number of events")
    parser.add_argument("--only", choices=_EVENTS, help="one kind of event")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--method", choices=("joint", "cg"), default="joint", help="each has its own kind of graph"
    )
    arguments = parser.parse_args()
    draws = random.Random(arguments.seed)
    kills = Counter[str]()
    with TemporaryDirectory() as folder:
        soak = Soak(Path(folder), arguments.method)
        try:
            for number in range(1, arguments.kills + 1):
                event = arguments.only or draws.choices(list(_EVENTS), list(_EVENTS.values()))[0]
                soak.disturb(event, draws)
                kills[event] += 1
                print(f"event {number}: {event}", flush=True)
                if draws.random() > _EARLY_SHARE:
                    soak.await_progress()
            soak.finish()
        finally:
            soak.stop()
    counts = ", ".join(f"{count} × {event}" for event, count in kills.items())
    print(
        f"{kills.total()} events ({counts}) in {soak.surveys} surveys: no hang, the same pixels, none redone"
    )


if __name__ == "__main__":
    main()
