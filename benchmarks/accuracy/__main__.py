"""`python -m benchmarks.accuracy` prints the tables of docs/accuracy.md and docs/throws.md."""

from __future__ import annotations

import argparse
import shutil
import subprocess
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np

from ..harness import ROOT, unpack_release
from . import joint

_SHARED = ROOT.parent / "shared" / "data"
_TUNING_SEED, _HELD_OUT_SEEDS = 1, [9501, 9502]


def figures(data: Path | None, only: list[str], seeds: list[int]) -> Iterator[tuple[str, float]]:
    """Those of the simulated cases are means over the seeds."""
    tuning = seeds == [_TUNING_SEED]
    runs = [joint.studies(None if k else data, seed, tuning=tuning) for k, seed in enumerate(seeds)]
    for cases in filter(lambda name: not only or name in only, runs[0]):
        for alike in zip(*(run[cases] for run in runs if cases in run), strict=True):
            yield f"{cases} | {alike[0][0]}", float(np.mean([value for _, value in alike]))


def run_with_release(commit: str, arguments: list[str]) -> int:
    """The same cases, with that commit's package in place of this one."""
    with TemporaryDirectory() as folder:
        if not unpack_release(commit, Path(folder)):
            raise SystemExit(f"{commit} is not in this checkout's history")
        shutil.copytree(ROOT / "benchmarks", Path(folder, "benchmarks"))
        command = sys.executable, "-m", "benchmarks.accuracy", "--part", "joint", *arguments
        return subprocess.run(command, cwd=folder).returncode


def sensitivity(data: Path | None, only: list[str], names: list[str]) -> Iterator[tuple[str, str]]:
    """For each constant, the figure that a change of 30% moves most."""
    # Here and in `main`, so that a release which lacks these modules can run the rest.
    from chopnod_dask.methods.joint.unchopped.model import MAP_TUNING
    from chopnod_dask.model.tuning import TUNING

    usual = dict(figures(data, only, [_TUNING_SEED]))
    fields = [(group, name) for group in (TUNING, MAP_TUNING) for name in vars(group)]
    unknown = set(names) - {name for _, name in fields}
    if unknown:
        raise SystemExit(f"there is no constant {min(unknown)}")
    for group, name in fields:
        if names and name not in names:
            continue
        value = getattr(group, name)
        for changed in (type(value)(factor * value) for factor in (0.7, 1.3)):
            # The set is changed in place, so that every module which has imported it sees the change.
            with mock.patch.dict(vars(group), {name: changed}):
                found = dict(figures(data, only, [_TUNING_SEED]))
            # Relative to 0.1 at least, so that a figure near zero does not always lead.
            worst = max(usual, key=lambda key: abs(found[key] - usual[key]) / max(usual[key], 0.1))
            yield (
                f"{type(group).__name__}.{name} = {changed:.3g}",
                f"{worst.replace(' |', ':')}: {usual[worst]:.2f} → {found[worst]:.2f}",
            )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy")
    parser.add_argument(
        "--data", type=Path, default=_SHARED, help="a folder with blank/, frames/, skies/ and throws/"
    )
    parser.add_argument("--part", choices=("joint", "throws"), help="(default: both)")
    parser.add_argument("--cases", action="append", default=[], help="only these rows, such as 'Real skies'")
    parser.add_argument("--tuning", action="store_true", help="the cases on which constants may be fitted")
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=_HELD_OUT_SEEDS, help="of the simulated cases"
    )
    parser.add_argument("--release", metavar="COMMIT", help="measure that commit's default method instead")
    parser.add_argument("--sensitivity", nargs="*", metavar="CONSTANT", help="change these, or all, by ±30%%")
    arguments = parser.parse_args()
    data, names = arguments.data if arguments.data.is_dir() else None, arguments.sensitivity
    warnings.simplefilter("ignore")
    seeds = [_TUNING_SEED] if arguments.tuning else arguments.seeds
    if arguments.release:
        same = "--data", str(arguments.data.absolute()), "--seeds", *map(str, seeds)
        sys.exit(
            run_with_release(arguments.release, [*same, *(f"--cases={each}" for each in arguments.cases)])
        )
    if arguments.part != "throws":
        rounded = ((what, f"{value:.2f}") for what, value in figures(data, arguments.cases, seeds))
        for row in rounded if names is None else sensitivity(data, arguments.cases, names):
            print("| {} | {} |".format(*row), flush=True)
    if arguments.part != "joint":
        from . import throws

        for row in throws.measure(data) if names is None else throws.sensitivity(data):
            print("| {} | {} |".format(*row), flush=True)


if __name__ == "__main__":
    main()
