"""`python -m benchmarks.accuracy` prints the tables of docs/accuracy.md and docs/throws.md."""

from __future__ import annotations

import argparse
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

from chopnod_dask.measure.constants import CONSTANTS

from . import joint, throws

_SHARED = Path(__file__).resolve().parents[3] / "shared" / "data"


def figures(data: Path | None, only: list[str], *, tuning: bool) -> Iterator[tuple[str, float]]:
    for cases, study in joint.studies(data, tuning=tuning).items():
        if not only or cases in only:
            yield from ((f"{cases} | {measure}", value) for measure, value in study)


def sensitivity(data: Path | None, only: list[str], names: list[str]) -> Iterator[tuple[str, str]]:
    """For each constant, the figure that a change of 30% moves most."""
    usual = dict(figures(data, only, tuning=True))
    for name in names or dataclasses.asdict(CONSTANTS):
        value = getattr(CONSTANTS, name)
        for changed in (type(value)(factor * value) for factor in (0.7, 1.3)):
            with mock.patch.object(CONSTANTS, name, changed):
                found = dict(figures(data, only, tuning=True))
            # Relative to 0.1 at least, so that a figure near zero does not always lead.
            worst = max(usual, key=lambda key: abs(found[key] - usual[key]) / max(usual[key], 0.1))
            yield (
                f"{name} = {changed:.3g}",
                f"{worst.replace(' |', ':')}: {usual[worst]:.2f} → {found[worst]:.2f}",
            )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy")
    parser.add_argument(
        "--data", type=Path, default=_SHARED, help="a folder with blank/, frames/, skies/ and throws/"
    )
    parser.add_argument("--part", choices=("joint", "throws"), help="(default: both)")
    parser.add_argument("--cases", action="append", default=[], help="only these rows, such as 'Made skies'")
    parser.add_argument("--tuning", action="store_true", help="the cases on which constants may be fitted")
    parser.add_argument("--sensitivity", nargs="*", metavar="CONSTANT", help="change these, or all, by ±30%%")
    arguments = parser.parse_args()
    data, names = arguments.data if arguments.data.is_dir() else None, arguments.sensitivity
    warnings.simplefilter("ignore")
    if arguments.part != "throws":
        rounded = (
            (what, f"{value:.2f}") for what, value in figures(data, arguments.cases, tuning=arguments.tuning)
        )
        for row in rounded if names is None else sensitivity(data, arguments.cases, names):
            print("| {} | {} |".format(*row), flush=True)
    if arguments.part != "joint":
        for row in throws.measure(data) if names is None else throws.sensitivity(data):
            print("| {} | {} |".format(*row), flush=True)


if __name__ == "__main__":
    main()
