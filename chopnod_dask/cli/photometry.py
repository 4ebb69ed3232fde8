"""`chopnod photometry`."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import UsageError
from ..core.log import printable
from ..options.apertures import Annulus, Apertures, numbers, positive
from .flags import add_flags, explained, from_flags

if TYPE_CHECKING:
    from ..catalogue.outlines import Outlines
    from ..catalogue.positions import Positions
    from ..catalogue.run import Extras


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "images",
        nargs="+",
        type=Path,
        metavar="IMAGE",
        help="an output of reconstruct, a survey's folder, or any FITS image",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FLUXES",
        help="a table: .ecsv, .csv, .fits, or .vot for a VOTable",
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--positions",
        type=Path,
        metavar="TABLE",
        help="a table with x and y, in pixels from 0, or with ra and dec (default: find the sources)",
    )
    where.add_argument("--regions", type=Path, metavar="FILE", help="DS9 regions, in place of circles")
    parser.add_argument(
        "--plot",
        nargs="?",
        const="",
        metavar="PNG",
        help="draw the apertures, curves of growth and spectra (default: the output's name with .png)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the outputs if they exist")
    add_flags(parser, "apertures", Apertures)
    section = parser.add_argument_group("calibration")
    section.add_argument(
        "--wavelength",
        type=explained(numbers),
        metavar="W[,W…]",
        help="of each image, in µm (default: from the headers)",
    )
    section.add_argument(
        "--standard",
        action="append",
        default=[],
        type=Path,
        metavar="FILE",
        help="a standard star's frame or image, once for each band; gives the aperture correction",
    )
    section.add_argument(
        "--standard-flux",
        action="append",
        type=float,
        metavar="JY",
        help="that star's flux, once for each --standard; gives the flux scale",
    )


def run(arguments: argparse.Namespace) -> int:
    from ..catalogue.run import Extras

    if arguments.regions and (arguments.radius, arguments.radius_arcsec) != (None, None):
        raise UsageError(f"{arguments.regions}: regions have their own sizes; give no radius")
    apertures: Annulus = from_flags(arguments, Annulus if arguments.regions else Apertures)
    wavelengths, fluxes = (
        () if (given := getattr(arguments, name)) is None else positive(name, given)
        for name in ("wavelength", "standard_flux")
    )
    plot = (
        None
        if arguments.plot is None
        else Path(arguments.plot or f"{arguments.output.parent / arguments.output.stem}.png")
    )
    write_catalogue(
        arguments.images,
        arguments.output,
        apertures,
        arguments.positions or arguments.regions,
        arguments.overwrite,
        Extras(wavelengths, arguments.standard, fluxes),
        plot,
    )
    return 0


def write_catalogue(
    sources: Sequence[Path],
    output: Path,
    apertures: Annulus,
    listed: Path | None,
    overwrite: bool,
    extras: Extras | None = None,
    plot: Path | None = None,
) -> None:
    """`listed` holds positions for `Apertures`, and regions for a bare `Annulus`."""
    from ..catalogue.output import check_kind, write_table
    from ..catalogue.plot import Picture, check_picture
    from ..catalogue.run import Extras
    from ..files.atomic import check_output
    from ..survey.catalogue import files_read, make_catalogue

    def warn(text: str) -> None:
        print(printable(f"warning: {text}"), file=sys.stderr)

    extras = extras or Extras()
    inputs = files_read([*sources, *extras.standards, *filter(None, [listed])])
    check_kind(output)
    check_output(output, inputs, overwrite=overwrite)
    if plot:
        check_picture(plot, inputs, overwrite=overwrite)
    picture = Picture() if plot else None
    table = make_catalogue(sources, apertures, _targets(listed, apertures), warn, extras, picture)
    write_table(output, table)
    count, flagged = len(set(table["name"])), int((table["flag"] > 0).sum())
    rows = f" in {len(table)} rows" * (len(table) != count)
    print(printable(f"wrote {output}: {count} source{'s' * (count != 1)}{rows}, {flagged} flagged"))
    if picture and plot:
        picture.save(plot, table)
        print(printable(f"drew {plot}"))


def _targets(path: Path | None, apertures: Annulus) -> Positions | Outlines | None:
    if path is None:
        return None
    if isinstance(apertures, Apertures):
        from ..catalogue.positions import read_positions

        return read_positions(path)
    from ..catalogue.outlines import read_outlines

    return read_outlines(path)
