"""`chopnod photometry`."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.errors import usage_error
from ..core.log import printable
from ..core.problems import Gravity, Problem
from ..options.apertures import Annulus, Apertures, positive
from ..options.declaration import AUTO, flag
from .flags import add_flags, from_flags

if TYPE_CHECKING:
    from ..catalogue.extras import ByImage, Extras
    from ..catalogue.targets.outlines import Outlines
    from ..catalogue.targets.positions import Positions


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
        help="a table with x and y, in pixels from 0, or with ra and dec, or l and b; "
        "and with radius or radius_arcsec if no flag gives one (default: find the sources)",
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
    section = parser.add_argument_group(
        "images",
        "NAME=VALUE is for the image of that file or field, and may be repeated. "
        "A list has an entry for each image, of which auto leaves it to the header.",
    )
    section.add_argument("--hdu", help="extension that holds the images: its number, NAME or NAME,VERSION")
    section.add_argument(
        "--plane", action="append", metavar="N|NAME=N", help="plane of a cube that holds the image, from 1"
    )
    section.add_argument(
        "--wavelength", action="append", metavar="W[,W…]|NAME=W", help="in µm (default: from the headers)"
    )
    section.add_argument(
        "--unit",
        action="append",
        metavar="U[,U…]|NAME=U",
        help="of the pixels, such as Jy/pixel or MJy/sr (default: from the headers)",
    )
    section = parser.add_argument_group("calibration")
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
    from ..catalogue.extras import Extras

    has_radius = (arguments.radius, arguments.radius_arcsec) != (None, None)
    if arguments.regions and has_radius:
        raise usage_error(f"{arguments.regions}: regions have their own sizes; give no radius")
    listed = arguments.positions or arguments.regions
    apertures: Annulus = from_flags(arguments, Apertures if has_radius or not listed else Annulus)
    extras = Extras(
        hdu=arguments.hdu,
        planes=_by_image("plane", arguments.plane, int),
        wavelengths=_by_image("wavelength", arguments.wavelength, float),
        units=_by_image("unit", arguments.unit, str),
        standards=arguments.standard,
        standard_fluxes=positive("standard_flux", arguments.standard_flux) if arguments.standard_flux else (),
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
        arguments.positions,
        arguments.overwrite,
        regions=arguments.regions,
        extras=extras,
        plot=plot,
    )
    return 0


def _by_image(name: str, texts: list[str] | None, parse: Callable[[str], Any]) -> ByImage:
    """Parse a flag that is a list with an entry for each image, or is repeated as NAME=VALUE."""

    def value(text: str) -> Any:
        try:
            return None if text.strip() == AUTO else parse(text.strip())
        except ValueError:
            raise usage_error(f"{flag(name)} must be a number, not {text!r}") from None

    entries = [text.rpartition("=") for text in texts or ()]
    if not any(equals for _, equals, _ in entries):
        return [value(part) for _, _, text in entries for part in text.split(",")]
    if not all(equals for _, equals, _ in entries):
        raise usage_error(f"give {flag(name)} either as a list for all images or as NAME=VALUE, not both")
    return {image: value(text) for image, _, text in entries}


def write_catalogue(
    sources: Sequence[Path],
    output: Path,
    apertures: Annulus,
    positions: Path | None,
    overwrite: bool,
    *,
    regions: Path | None = None,
    extras: Extras | None = None,
    plot: Path | None = None,
) -> None:
    """Measure the images, write their catalogue and say what was written."""
    from ..catalogue.extras import Extras
    from ..catalogue.make_catalogue import files_read, make_catalogue
    from ..catalogue.table.output import check_kind, write_table
    from ..catalogue.table.plot import Picture, check_picture
    from ..io.atomic import check_output
    from ..surveys.catalogue import with_survey_skies

    def warn(problem: Problem) -> None:
        kind = "note" if problem.gravity is Gravity.NOTE else "warning"
        print(printable(f"{kind}: {problem}"), file=sys.stderr)

    extras = extras or Extras()
    inputs = files_read([*sources, *extras.standards, *filter(None, [positions, regions])])
    check_kind(output)
    check_output(output, inputs, overwrite=overwrite)
    if plot:
        check_picture(plot, inputs, overwrite=overwrite)
    picture = Picture() if plot else None
    targets = _targets(positions, regions, apertures)
    table = make_catalogue(with_survey_skies(sources, warn), apertures, targets, warn, extras, picture)
    write_table(output, table)
    count, flagged = len(set(table["name"])), int((table["flag"] > 0).sum())
    sources_found = "1 source" if count == 1 else f"{count} sources"
    rows = "" if len(table) == count else f" in {len(table)} rows"
    print(printable(f"wrote {output}: {sources_found}{rows}, {flagged} flagged"))
    if picture and plot:
        picture.save(plot, table)
        print(printable(f"drew {plot}"))


def _targets(positions: Path | None, regions: Path | None, apertures: Annulus) -> Positions | Outlines | None:
    if positions:
        from ..catalogue.targets.position_files import read_positions

        return read_positions(positions, with_radii=not isinstance(apertures, Apertures))
    if regions:
        from ..catalogue.targets.ds9 import read_outlines

        return read_outlines(regions)
    return None
