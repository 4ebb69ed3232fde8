"""`python -m benchmarks.retirement` times a tiled mosaic whose worker jobs keep retiring, on a real Slurm.

The same mosaic is made with workers that stay, and with jobs of one minute, which is the least that Slurm
allows. It starts a Slurm of its own with deploy/one-node-slurm, and so needs root.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import yaml
from astropy.io import fits

from .harness import ROOT, Figure, cloudy_frames, command, write_frames

_LEAST_GENERATIONS = 3


@contextmanager
def _slurm() -> Iterator[None]:
    script = ROOT / "deploy" / "one-node-slurm"
    with TemporaryDirectory(prefix="chopnod-slurm.") as folder:
        subprocess.run([script, "start", folder], check=True, stdout=subprocess.DEVNULL)
        os.environ["SLURM_CONF"] = f"{folder}/slurm.conf"
        try:
            yield
        finally:
            subprocess.run([script, "stop", folder], check=True)


def _reconstruct(folder: Path, frames: Sequence[Path], jobs: int, walltime: str) -> tuple[float, str]:
    """Make sky.fits in a new folder, and return the seconds that it took and the driver's log."""
    folder.mkdir()
    description = yaml.safe_load((ROOT / "deploy" / "clusters" / "one-node.yaml").read_text())
    description |= {"jobs": jobs, "walltime": walltime, "memory": "4GiB"}
    (folder / "cluster.yaml").write_text(yaml.safe_dump(description))
    flags = "--tile", 1024, "--cluster", "cluster.yaml", "--dashboard-address", 0, "--verbose"
    started = time.perf_counter()
    with (folder / "driver.log").open("w") as log:
        words = command("reconstruct", *frames, "-o", "sky.fits", *flags)
        status = subprocess.run(words, cwd=folder, stdout=log, stderr=log).returncode
    seconds = time.perf_counter() - started
    text = (folder / "driver.log").read_text()
    if status:
        raise SystemExit(text)
    return seconds, text


def measure(folder: Path, side: int, jobs: int) -> Iterator[Figure]:
    frames = write_frames(folder, cloudy_frames(side))
    work = f"Five throws of {side}² on {jobs} Slurm jobs"
    staying, _ = _reconstruct(folder / "staying", frames, jobs, "00:30:00")
    yield Figure(work, "seconds with workers that stay", staying)
    retiring, log = _reconstruct(folder / "retiring", frames, jobs, "00:01:00")
    skies = [fits.getdata(folder / name / "sky.fits") for name in ("staying", "retiring")]
    np.testing.assert_array_equal(*skies)
    logs = (folder / "retiring" / "chopnod-logs").glob("*/job*.log")
    joined = sum("Registered to" in path.read_text() for path in logs)
    yield Figure(work, "generations of retiring jobs", joined / jobs, least=_LEAST_GENERATIONS)
    yield Figure(work, "times that the fit went back", log.count("going back"))
    yield Figure(work, "time with retiring workers over that with staying ones", retiring / staying, most=1.3)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.retirement", description=__doc__)
    parser.add_argument("--side", type=int, default=3584, help="of the mosaic, in pixels")
    parser.add_argument("--jobs", type=int, default=2, help="of one core each")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="an empty one for the skies and logs")
    arguments = parser.parse_args()
    print("| Work | Measure | Result | Target |\n|---|---|---|---|")
    missed = False
    with TemporaryDirectory() as folder, _slurm():
        for figure in measure((arguments.keep or Path(folder)).absolute(), arguments.side, arguments.jobs):
            print(figure.row(), flush=True)
            missed |= not figure.met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
