"""`python -m benchmarks [--large] [GROUP…]` prints the table of docs/performance.md."""

from __future__ import annotations

import argparse
import os
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

GROUPS = (
    "scaling",
    "halos",
    "joint",
    "kernels",
    "commands",
    "tiles",
    "surveys",
    "photometry",
    "points",
    "resolution",
    "plans",
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of {', '.join(GROUPS)} (default: all)")
    parser.add_argument("--large", action="store_true", help="8192², 1,000 pointings and 2,000 fields")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"there is no group {min(unknown)}")
    # Before NumPy is imported, so that the peers get no more threads than we do.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print("| Work | Measure | Result | Target |\n|---|---|---|---|")
    missed = False
    for group in arguments.groups or GROUPS:
        with TemporaryDirectory() as folder:
            for figure in import_module(f"benchmarks.{group}").run(Path(folder), arguments.large):
                print(figure.row(), flush=True)
                missed |= not figure.met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
