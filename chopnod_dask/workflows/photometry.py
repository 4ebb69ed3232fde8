"""Photometry from the user's options to a table, with its file and its picture."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from astropy.table import Table

from ..catalogue.image_options import checked
from ..catalogue.make_catalogue import Warn, files_read, make_catalogue
from ..catalogue.per_image import LazyImage
from ..catalogue.table.growth import at_chosen_radii
from ..catalogue.table.output import check_kind, write_catalogue
from ..catalogue.table.plot import Picture, check_picture
from ..catalogue.targets.positions import Positions, positions_in
from ..catalogue.workers import Workers
from ..core.errors import usage_error
from ..io.files import check_output
from ..options.apertures import Annulus, Apertures
from ..options.outputs import Outputs
from ..options.photometry import ImageOptions, Rows, Targets
from ..surveys.catalogue import with_survey_skies

if TYPE_CHECKING:
    from ..catalogue.targets.outlines import Outlines


def run_photometry(
    images: Sequence[Path | LazyImage],
    apertures: Annulus,
    targets: Targets,
    known: ImageOptions,
    rows: Rows,
    outputs: Outputs,
    warn: Warn,
    output: Path | None = None,
    workers: Workers | None = None,
    *,
    resumes: bool = False,
) -> Table:
    """Measure the images, draw any picture, and write the table to `output` if that is given.

    The table that is returned has a row for each image, however the file lays it out.
    Outputs that may not be written are refused before anything is measured. With `resumes`, a survey's
    folder keeps each field's results, and an unchanged field is not measured again.
    """
    known = checked(known)
    check_outputs(files_named(images, targets, known), outputs, output)
    picture = Picture() if outputs.plot else None
    places = _read_targets(targets, apertures)
    skies = with_survey_skies(images, warn, resumes=resumes)
    if rows.choose_radius:
        if not isinstance(apertures, Apertures):
            raise usage_error(
                "--choose-radius needs --radius or --radius-arcsec, as the largest radius to try"
            )
        apertures = apertures.to_choose_from()
    curves = make_catalogue(skies, apertures, places, warn, known, picture, workers)
    table = curves
    if rows.choose_radius and isinstance(apertures, Apertures):
        table = at_chosen_radii(curves, len(apertures.radii.values))
    if output:
        write_catalogue(output, table, bands_side_by_side=rows.side_by_side)
    if picture and outputs.plot:
        picture.save(outputs.plot, curves)
    return table


def files_named(images: Sequence[Path | LazyImage], targets: Targets, known: ImageOptions) -> list[Path]:
    """Return the files and folders that photometry is told to read."""
    given = *images, *known.standard, *known.star.psf, targets.positions, targets.regions
    return [each for each in given if isinstance(each, Path)]


def check_outputs(inputs: Sequence[Path], outputs: Outputs, output: Path | None) -> None:
    """Refuse a table or a picture that has an unknown format, or that would replace what it may not."""
    files = files_read(inputs)
    if output:
        check_kind(output)
        check_output(output, files, overwrite=outputs.overwrite)
    if outputs.plot:
        check_picture(outputs.plot, files, overwrite=outputs.overwrite)


def _read_targets(targets: Targets, apertures: Annulus) -> Positions | Outlines | None:
    """Return the positions or regions to measure, or None if the sources are to be found."""
    # Each reader is slow to import, and most runs need none.
    with_radii = not isinstance(apertures, Apertures)
    if isinstance(targets.positions, Path):
        from ..catalogue.targets.position_files import read_positions

        return read_positions(targets.positions, with_radii=with_radii)
    if targets.positions is not None:
        return positions_in(targets.positions, "`positions`", with_radii=with_radii)
    if isinstance(targets.regions, Path):
        from ..catalogue.targets.ds9 import read_outlines

        return read_outlines(targets.regions, targets.background)
    if targets.regions is not None:
        from ..catalogue.targets.outlines import outlines_of

        return outlines_of(targets.regions, "`regions`", targets.background)
    return None
