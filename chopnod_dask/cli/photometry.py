"""`chopnod photometry`."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from ..core.log import printable
from ..options.apertures import Apertures
from .flags import add_flags, from_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sky", type=Path, metavar="SKY", help="an output of reconstruct, or a survey's folder"
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FLUXES", help="a table: .ecsv, .csv or .fits"
    )
    parser.add_argument(
        "--positions",
        type=Path,
        metavar="TABLE",
        help="CSV or ECSV with x and y, in pixels from 0, or with ra and dec (default: find the sources)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    add_flags(parser, "apertures", Apertures)


def run(arguments: argparse.Namespace) -> int:
    apertures = from_flags(arguments, Apertures)
    write_catalogue(arguments.sky, arguments.output, apertures, arguments.positions, arguments.overwrite)
    return 0


def write_catalogue(
    source: Path, output: Path, apertures: Apertures, listed: Path | None, overwrite: bool
) -> None:
    from ..catalogue.positions import read_positions
    from ..catalogue.tables import check_kind, write_table
    from ..files.atomic import check_output
    from ..survey.catalogue import make_catalogue

    def warn(text: str) -> None:
        print(printable(f"warning: {text}"), file=sys.stderr)

    check_kind(output)
    # A catalogue may go into its survey's folder, but not over a sky there.
    skies = list(source.glob("*_sky.fits")) or [source]
    check_output(output, [*skies, *filter(None, [listed])], overwrite=overwrite)
    table = make_catalogue(source, apertures, read_positions(listed) if listed else None, warn)
    write_table(output, table)
    flagged = int((table["flag"] > 0).sum())
    print(printable(f"wrote {output}: {len(table)} source{'s' * (len(table) != 1)}, {flagged} flagged"))
